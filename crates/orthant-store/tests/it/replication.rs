//! How copies spread, heal and stay within their budget.

use orthant_store::{HOLDERS, Policy, Reach, StoreError};
use orthant_wire::store::Location;
use orthant_wire::{FULL_DATAGRAM, Message};

use crate::net::{Net, manual, seconds};

fn round(net: &mut Net) {
    for relay in net.relays().collect::<Vec<_>>() {
        net.with_node(relay, |it| it.store.replicate(&mut it.env, &mut it.overlay));
    }
    net.run(seconds(1));
}

#[test]
fn a_put_spreads_to_the_nearest_nineteen_and_follows_joins_and_deaths() {
    let mut net = Net::new(30);
    let author = net.author("spread");
    let entry = net.entry(&author, &[7; 3000], 1);
    let location = entry.header().location;
    net.put(&entry).unwrap();
    net.run(seconds(1));
    assert_eq!(net.holders(&entry), net.nearest(&location)[..19]);

    let newcomer = net.add_relay_near(&location.key, 200);
    net.run(seconds(2));
    assert!(net.holders(&entry).contains(&newcomer));

    for relay in &net.nearest(&location)[..15] {
        net.wire.set_down(*relay, true);
    }
    net.run(seconds(240));
    assert_eq!(net.holders(&entry), net.nearest(&location));
}

#[test]
fn a_relay_that_lost_its_store_gets_it_back_and_idle_offers_stay_small() {
    let mut net = Net::new(6);
    let entries: Vec<_> = (0..150)
        .map(|i| {
            let author = net.author(&i.to_string());
            net.entry(&author, b"v", 1)
        })
        .collect();
    entries
        .iter()
        .for_each(|entry| drop(net.put(entry).unwrap()));
    net.run(seconds(10));
    net.wipe(2);
    net.run(seconds(250));
    assert!(entries.iter().all(|entry| net.holders(entry).len() == 6));

    net.wire.capture = Some(Vec::new());
    net.run(seconds(100));
    let storage = |it: &Message| matches!(it, Message::Store(_) | Message::Routed(_));
    let cells = net.sent().filter(|it| storage(it));
    let bytes_per_second = cells.count() * FULL_DATAGRAM / 6 / 100;
    assert!((100..200).contains(&bytes_per_second), "{bytes_per_second}");
}

#[test]
fn a_holder_that_missed_a_deletion_cannot_bring_the_value_back() {
    let mut net = Net::with(8, manual());
    let author = net.author("gone");
    let (entry, tombstone) = (net.entry(&author, b"v", 1), author.tombstone(&net.env, 2));
    let nearest = net.nearest(&entry.header().location);
    net.put_at(&nearest, &entry).unwrap();
    net.put_at(&nearest[3..], &tombstone).unwrap();
    let deleted = Err(StoreError::Deleted { sequence: 2 });
    assert_eq!(net.get(&author.query()), deleted);
    round(&mut net);
    assert_eq!(net.holders(&tombstone), nearest);
    assert_eq!(net.put(&entry), Err(StoreError::Conflict { sequence: 2 }));
    assert_eq!(net.get(&author.query()), deleted);
}

#[test]
fn holders_split_between_two_writers_settle_on_what_readers_already_saw() {
    let mut net = Net::with(8, manual());
    let author = net.author("split");
    let rivals = [b"left", b"rite"].map(|value| net.entry(&author, value, 1));
    net.put_at(&[0, 1, 2, 3], &rivals[0]).unwrap();
    net.put_at(&[4, 5, 6, 7], &rivals[1]).unwrap();
    let seen = net.get(&author.query()).unwrap();
    round(&mut net);
    assert_eq!(net.holders(&seen[0]).len(), 8);
}

#[test]
fn replication_does_not_lengthen_a_lifetime() {
    let mut net = Net::with(3, manual());
    let author = net.author("brief");
    let entry = author
        .write(&mut net.env, b"v", &[], 1, seconds(60))
        .unwrap();
    net.put_at(&[0], &entry).unwrap();
    net.run(seconds(50));
    round(&mut net);
    assert_eq!(net.holders(&entry).len(), 3);
    net.run(seconds(11));
    assert!(net.holders(&entry).is_empty());
}

#[test]
fn a_popular_key_spreads_further() {
    struct Eager;
    impl Policy for Eager {
        fn spread(&mut self, _: &Location, _: u32) -> u8 {
            3
        }
    }
    let mut config = manual();
    config.copies = HOLDERS;
    let mut net = Net::with(30, config);
    let author = net.author("popular");
    let entry = net.entry(&author, b"v", 1);
    net.put(&entry).unwrap();
    round(&mut net);
    assert_eq!(net.holders(&entry).len(), HOLDERS);

    let holder = net.holders(&entry)[0];
    for _ in 0..600 {
        let reach = Reach::Direct(vec![net.contact(holder)]);
        net.get_from(holder, &author.query(), reach).unwrap();
    }
    round(&mut net);
    assert_eq!(net.holders(&entry).len(), 2 * HOLDERS);
    net.nodes[holder].store.set_policy(Box::new(Eager));
    round(&mut net);
    assert_eq!(net.holders(&entry).len(), 3 * HOLDERS);
}

#[test]
fn anonymous_replication_spreads_each_version_with_no_open_offer() {
    let mut config = manual();
    (config.offer_interval, config.anonymous_replication) = (Some(seconds(10)), true);
    let mut net = Net::with(24, config);
    net.wire.capture = Some(Vec::new());
    let author = net.author("unnamed");
    for sequence in [1, 2] {
        let entry = net.entry(&author, &[sequence; 3000], sequence.into());
        net.put(&entry).unwrap();
        net.run(seconds(5));
        assert_eq!(
            net.holders(&entry),
            net.nearest(&entry.header().location)[..19]
        );
    }
    assert!(!net.sent().any(|it| matches!(it, Message::Store(_))));
}
