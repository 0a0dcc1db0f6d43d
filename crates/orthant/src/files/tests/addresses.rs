use data_encoding::HEXLOWER;
use serde_json::Value;

use crate::{ErrorKind, Identity, Route, Target};
use orthant_node::Target as TargetKind;

fn vectors(list: &str) -> Vec<Value> {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../spec/vectors/addresses.json"
    );
    let all: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let vectors = all[list].as_array().unwrap().clone();
    assert!(!vectors.is_empty());
    vectors
}

fn text<'a>(vector: &'a Value, field: &str) -> &'a str {
    vector[field].as_str().unwrap()
}

#[test]
fn keys_have_the_specified_text() {
    for vector in vectors("keys") {
        let identity = Identity::parse(text(&vector, "key_file").as_bytes()).unwrap();
        let key = identity.public_key();
        assert_eq!(
            HEXLOWER.encode(identity.0.seed().expose()),
            text(&vector, "seed")
        );
        assert_eq!(HEXLOWER.encode(&key.0.0), text(&vector, "public_key"));
        assert!(
            key.to_string().len() <= 63,
            "a service's name must fit a DNS label"
        );

        for (target, field) in [
            (Target::service(key), "service"),
            (Target::node(key), "node"),
        ] {
            assert_eq!(target.to_string(), text(&vector, field));
            assert_eq!(
                text(&vector, field)
                    .to_uppercase()
                    .parse::<Target>()
                    .unwrap(),
                target
            );
            assert!(!format!("{target:?} {key:?} {identity:?}").contains(&key.to_string()[..8]));
        }
    }
}

#[test]
fn key_targets_have_the_specified_ids() {
    for vector in vectors("key_targets") {
        let target: Target = text(&vector, "target").parse().unwrap();
        let TargetKind::Key(id) = target.kind() else {
            panic!("{target:?}")
        };
        assert_eq!(HEXLOWER.encode(&id.to_bytes()), text(&vector, "id"));
        assert_eq!(target.to_string(), text(&vector, "target"));
        assert_eq!(format!("{target:?}"), "Target(key:<hidden>)");
    }
}

#[test]
fn a_mistyped_address_is_told_from_a_wrong_one() {
    for vector in vectors("rejected") {
        let expected = if vector["error"] == "mistyped" {
            ErrorKind::MistypedAddress
        } else {
            ErrorKind::InvalidTarget
        };
        assert_eq!(
            text(&vector, "target")
                .parse::<Target>()
                .unwrap_err()
                .kind(),
            expected,
            "{}",
            vector["why"]
        );
    }
}

#[test]
fn routes_read_back_from_their_text() {
    for route in [Route::Onion, Route::Anonymous, Route::Open] {
        assert_eq!(route.to_string().parse::<Route>().unwrap(), route);
    }
    assert_eq!(
        "direct".parse::<Route>().unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
}
