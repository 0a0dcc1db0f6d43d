//! What goes to the disk, and when a put is acknowledged.

use orthant_store::{Reach, Row, StoreError};
use orthant_wire::store::Refusal;

use crate::net::{Net, manual, put, seconds};

fn durable_relay() -> Net {
    let mut config = manual();
    config.durable = true;
    Net::with(1, config)
}

fn take_batch(net: &mut Net) -> Option<Vec<Row>> {
    net.with_node(0, |it| it.store.poll_write(&it.env).map(Vec::from_iter))
}

fn written(net: &mut Net, succeeded: bool) {
    net.with_node(0, |it| {
        it.store.written(&mut it.env, &mut it.overlay, succeeded)
    });
    net.run(seconds(1));
}

#[test]
fn a_put_is_acknowledged_only_once_its_own_batch_is_written() {
    let mut net = durable_relay();
    let start = |net: &mut Net, key| {
        let author = net.author(key);
        let entry = net.entry(&author, b"v", 1);
        let started = net.start(net.client(), put(&entry, None), Reach::Quorum);
        net.run(seconds(3));
        started
    };
    let first = start(&mut net, "first");
    assert_eq!(take_batch(&mut net).map(|rows| rows.len()), Some(1));
    let second = start(&mut net, "second");
    assert!(take_batch(&mut net).is_none() && !net.is_finished(first));
    written(&mut net, true);
    assert!(net.finish(first).is_ok() && !net.is_finished(second));

    let rows = take_batch(&mut net);
    written(&mut net, false);
    assert_eq!(net.finish(second), Err(StoreError::Refused(Refusal::Disk)));
    let keys = |rows: Option<Vec<Row>>| rows.map(|rows| rows[0].key.clone());
    assert_eq!(keys(take_batch(&mut net)), keys(rows), "it is tried again");
}

#[test]
fn a_row_comes_back_with_what_is_left_of_its_lifetime_unless_it_is_damaged() {
    let mut net = durable_relay();
    let author = net.author("kept");
    let entry = author
        .write(&mut net.env, b"value", &[], 1, seconds(100))
        .unwrap();
    net.start(0, put(&entry, None), Reach::Quorum);
    let Row { key, value } = take_batch(&mut net).unwrap().remove(0);
    let value = value.unwrap();
    net.wipe(0);
    net.run(seconds(60));

    let mut load = |value: &[u8]| net.with_node(0, |it| it.store.load(&it.env, &key, value));
    // The first sixteen bytes are times, which only the database's checksums cover.
    for index in 16..value.len() {
        let mut altered = value.clone();
        altered[index] ^= 1;
        assert!(!load(&altered) && !load(&value[..index]));
    }
    assert!(load(&value));
    assert_eq!(net.get(&author.query()), Ok(vec![entry]));
    net.run(seconds(41));
    assert_eq!(
        net.get(&author.query()),
        Err(StoreError::Expired { sequence: 1 })
    );
}
