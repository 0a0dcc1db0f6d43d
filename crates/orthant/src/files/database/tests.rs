use std::fs;
use std::sync::Arc;

use orthant_crypto::{Identity, NetworkParams, key_id};
use orthant_routing::{Env, Profile};
use orthant_store::{Store, StoreConfig};
use orthant_wire::store::Location;

use super::*;

/// Written by the first release: one shared entry under `key:fixture`, and a tombstone beside it.
fn version_1() -> Vec<u8> {
    fs::read(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/v1/records.redb"
    ))
    .unwrap()
}

fn rows(database: &Database) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut rows = Vec::new();
    let collect = |key: &[u8], value: &[u8]| rows.push((key.to_vec(), value.to_vec()));
    database.for_each(collect).unwrap();
    rows
}

fn folder_with(bytes: &[u8]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(FILE), bytes).unwrap();
    folder
}

#[test]
fn a_version_1_database_still_loads() {
    let folder = folder_with(&version_1());
    let (mut env, network) = (Env::seeded(1), NetworkParams::new([0; 32], 0, true, None));
    let identity = Arc::new(Identity::generate(&mut env.rng));
    let contact = network.sign_contact(&identity, 1, vec![([127, 0, 0, 1], 1).into()]);
    let config = StoreConfig::for_profile(Profile::Default);
    let mut store = Store::new(&mut env, config, network, Some((identity, contact)));
    for (key, value) in rows(&Database::open(folder.path()).unwrap()) {
        assert!(store.load(&env, &key, &value));
    }
    let (key, shared) = (key_id(b"fixture"), true);
    let location = Location { key, shared };
    let mut held: Vec<_> = store
        .held(env.now, &location)
        .map(|it| (it.sequence, it.deleted))
        .collect();
    held.sort_unstable();
    assert_eq!(held, [(7, false), (8, true)]);
}

#[test]
fn a_damaged_database_is_kept_beside_a_new_one() {
    let whole = version_1();
    let value_at = whole.windows(13).position(|it| it == b"fixture value");
    let mut flipped = whole.clone();
    flipped[value_at.unwrap()] ^= 1;
    let cut = [0, 100, whole.len() / 2].map(|len| whole[..len].to_vec());
    for damaged in cut.into_iter().chain([flipped, vec![0x55; 9000]]) {
        let folder = folder_with(&damaged);
        assert_eq!(rows(&Database::open(folder.path()).unwrap()), []);
        let files = fs::read_dir(folder.path())
            .unwrap()
            .map(|it| it.unwrap().path());
        let kept: Vec<_> = files.filter(|path| !path.ends_with(FILE)).collect();
        assert_eq!(kept.len(), 1, "{} bytes", damaged.len());
        assert_eq!(fs::read(&kept[0]).unwrap().len(), damaged.len());
    }
}

#[test]
fn a_later_version_stops_the_start_and_keeps_its_rows() {
    let folder = folder_with(&version_1());
    let set_version = |version| {
        let database = redb::Database::open(folder.path().join(FILE)).unwrap();
        let transaction = database.begin_write().unwrap();
        transaction
            .open_table(META)
            .unwrap()
            .insert("version", version)
            .unwrap();
        transaction.commit().unwrap();
    };
    set_version(2);
    let error = Database::open(folder.path()).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::InvalidFile);
    assert!(error.to_string().contains("version 2"));
    set_version(1);
    assert_eq!(rows(&Database::open(folder.path()).unwrap()).len(), 2);
}

#[test]
fn rows_are_written_and_removed() {
    let folder = tempfile::tempdir().unwrap();
    let row = |key: u8, value: Option<u8>| Row {
        key: vec![key],
        value: value.map(|byte| vec![byte]),
    };
    let database = Database::open(folder.path()).unwrap();
    database.write([row(1, Some(1)), row(2, Some(2))]).unwrap();
    database.write([row(1, None), row(2, Some(3))]).unwrap();
    drop(database);
    let database = Database::open(folder.path()).unwrap();
    assert_eq!(rows(&database), [(vec![2], vec![3])]);
}

/// The runtime has one thread, so a write that waited on it, or under the node's lock, would hang this.
#[tokio::test]
async fn a_stalled_disk_holds_back_acknowledgements_but_not_circuits() {
    use tokio::io::AsyncWriteExt;

    use crate::{Config, Identity, Network, Node};

    let (folder, loopback) = (tempfile::tempdir().unwrap(), ([127, 0, 0, 1], 0).into());
    let relay = Node::builder(Network::found(true)).relay(loopback);
    let relay = relay
        .state_dir(folder.path().join("relay"))
        .start()
        .await
        .unwrap();
    let mut service = relay.listen().unwrap();
    tokio::spawn(async move {
        let mut stream = service.accept().await.unwrap();
        stream.write_all(b"served").await.unwrap();
        stream.shutdown().await.unwrap();
    });
    let client = Node::builder(relay.network()).config(Config::default().with_circuit_length(1));
    let client = client.start().await.unwrap();

    let database = relay.driver().access(|state| state.database.clone());
    let database = database.unwrap().unwrap();
    let stall = database.0.begin_write().unwrap();
    let record = client.record(&Identity::generate(), "note");
    let put = tokio::spawn(async move { record.put(b"waits").await });
    let is_writing = |state: &mut crate::driver::State| {
        let store = &state.node.stack().store;
        store.bytes_held() > 0 && !store.has_batch()
    };
    while !relay.driver().access(is_writing).unwrap() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }

    let reply = client.request(&relay.address().unwrap(), b"").await;
    assert_eq!(reply.unwrap(), b"served");
    assert!(!put.is_finished());
    drop(stall);
    put.await.unwrap().unwrap();
}
