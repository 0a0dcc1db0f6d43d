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
    database.write(&[row(1, Some(1)), row(2, Some(2))]).unwrap();
    database.write(&[row(1, None), row(2, Some(3))]).unwrap();
    drop(database);
    let database = Database::open(folder.path()).unwrap();
    assert_eq!(rows(&database), [(vec![2], vec![3])]);
}

// GENERATOR
#[test]
fn aaa_generate() {
    use orthant_overlay::*;
    use orthant_store::*;
    let (mut env, network) = (Env::seeded(1), NetworkParams::new([0; 32], 0, true, None));
    let identity = Arc::new(Identity::generate(&mut env.rng));
    let contact = network.sign_contact(&identity, 1, vec![([127, 0, 0, 1], 1).into()]);
    let mut config = StoreConfig::for_profile(Profile::Default);
    config.durable = true;
    let mut overlay = Overlay::new(
        &mut env,
        OverlayConfig::for_profile(Profile::Default),
        network.clone(),
        Some((identity.clone(), contact.clone())),
    );
    overlay.join(&mut env, vec![]);
    let mut store = Store::new(&mut env, config, network, Some((identity, contact)));
    let a = Author::shared(&Identity::generate(&mut env.rng), key_id(b"fixture"));
    let b = Author::shared(&Identity::generate(&mut env.rng), key_id(b"fixture"));
    let attr = [orthant_wire::store::Attribute {
        name: "lang".into(),
        value: "en".into(),
    }];
    for entry in [
        a.write(&mut env, b"fixture value", &attr, 7, MAX_LIFETIME)
            .unwrap(),
        b.tombstone(&env, 8),
    ] {
        store.start(
            &mut env,
            &mut overlay,
            Operation::Put {
                entry,
                expected: None,
            },
            orthant_store::Path {
                privacy: Privacy::Open,
                via: None,
            },
        );
        while let Some(e) = overlay.poll_event() {
            store.handle_overlay_event(&mut env, &mut overlay, e);
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let mut db = Database::open(folder.path()).unwrap();
    db.write(&store.poll_write(&env).unwrap()).unwrap();
    db.0.compact(redb::CompactionMode::default()).unwrap();
    drop(db);
    fs::copy(
        folder.path().join(FILE),
        concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/fixtures/v1/records.redb"
        ),
    )
    .unwrap();
}
