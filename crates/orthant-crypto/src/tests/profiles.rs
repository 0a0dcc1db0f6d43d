use orthant_wire::{
    Codec, Contact, MAX_PROFILE, ProfileBody, ProfileField, RelayProfile, WireError,
};

use super::*;

fn network(id: u8) -> NetworkParams {
    NetworkParams::new([id; 32], 0, true, None)
}

fn contact(byte: u8) -> Contact {
    network(1).sign_contact(&identity(byte), 1, vec![([127, 0, 0, 1], 7000).into()])
}

/// A body with one extension of each of these kinds and lengths.
fn body(extensions: &[(u8, usize)]) -> ProfileBody {
    let field = |&(kind, len)| ProfileField {
        kind,
        value: vec![7; len],
    };
    ProfileBody {
        sequence: 1,
        lifetime: 3600,
        protocols: 1..=2,
        capacity: 100,
        transports: Vec::new(),
        extensions: extensions.iter().map(field).collect(),
    }
}

#[test]
fn a_profile_holds_for_one_relay_in_one_network_at_any_floor() {
    let profile = network(1).sign_profile(&identity(1), &body(&[])).unwrap();
    let raised = network(1).with_min_protocol(2);
    assert!(raised.verify(&contact(1)) && raised.verify_profile(&contact(1), &profile));
    assert!(!network(1).verify_profile(&contact(2), &profile));
    assert!(!network(2).verify_profile(&contact(1), &profile));
}

#[test]
fn unknown_fields_are_passed_on_and_cannot_be_altered() {
    let (network, contact) = (network(1), contact(1));
    let signed = network.sign_profile(&identity(1), &body(&[(200, 9)]));
    let bytes = signed.unwrap().encode();
    let received = RelayProfile::decode(&bytes).unwrap();
    assert!(network.verify_profile(&contact, &received));
    assert_eq!(received.encode(), bytes);

    let parsed: Vec<_> = alterations(&bytes)
        .filter_map(|bytes| RelayProfile::decode(&bytes).ok())
        .collect();
    assert!(parsed.len() > 85);
    assert!(!parsed.iter().any(|it| network.verify_profile(&contact, it)));
}

#[test]
fn a_profile_that_is_too_long_or_out_of_order_is_refused() {
    let sign = |body| network(1).sign_profile(&identity(1), &body);
    let room = MAX_PROFILE - sign(body(&[(1, 0)])).unwrap().encode().len();
    assert!(sign(body(&[(1, room)])).is_ok());
    assert!(matches!(
        sign(body(&[(1, room + 1)])),
        Err(WireError::TooLong {
            field: "profile",
            ..
        })
    ));
    for kinds in [[(2, 0), (1, 0)], [(1, 0), (1, 0)]] {
        assert_eq!(
            sign(body(&kinds)),
            Err(WireError::Invalid {
                field: "extensions"
            })
        );
    }
    for (lowest, highest) in [(0, 2), (2, 1)] {
        let protocols = lowest..=highest;
        assert_eq!(
            sign(ProfileBody {
                protocols,
                ..body(&[])
            }),
            Err(WireError::Invalid { field: "protocols" })
        );
    }
}
