use orthant_wire::PROTOCOL_VERSION;

use super::{NETWORK, assert_refused};
use crate::files::os_random;
use crate::{Config, Network};

#[test]
fn version_1_is_read_and_written_back_unchanged() {
    let network: Network = NETWORK.parse().unwrap();
    let params = network.params();
    assert_eq!(
        (
            params.id(),
            params.psk().unwrap().expose(),
            params.puzzle_bits()
        ),
        (&[0x11; 32], &[0x22; 32], 8)
    );
    assert_eq!(
        network.contacts()[0].addresses(),
        ["127.0.0.1:7100".parse().unwrap()]
    );
    assert_eq!(network.to_toml(), NETWORK);
}

fn with_floor(floor: impl std::fmt::Display) -> String {
    NETWORK.replace(
        "puzzle_bits = 8\n",
        &format!("puzzle_bits = 8\nmin_protocol = {floor}\n"),
    )
}

#[test]
fn a_floor_of_1_is_the_default_and_is_not_written() {
    assert_eq!(
        NETWORK.parse::<Network>().unwrap().params().min_protocol(),
        1
    );
    assert_eq!(with_floor(1).parse::<Network>().unwrap().to_toml(), NETWORK);
}

#[test]
fn raising_the_floor_changes_nothing_else_and_a_new_network_starts_there() {
    let [old, raised] = [1, 2].map(|floor| with_floor(floor).parse::<Network>().unwrap());
    assert_eq!(
        (raised.params().id(), raised.contacts()),
        (old.params().id(), old.contacts())
    );
    assert_eq!(
        (raised.params().min_protocol(), raised.to_toml()),
        (2, with_floor(2))
    );
    assert!(
        Network::found(true)
            .to_toml()
            .contains("\nmin_protocol = 2\n")
    );
}

#[test]
fn a_floor_that_this_release_cannot_meet_is_refused() {
    assert_refused(
        with_floor(PROTOCOL_VERSION + 1).parse::<Network>(),
        &["line 6", "min_protocol", "upgrade Orthant"],
    );
    for floor in ["0", "256", "\"2\""] {
        assert_refused(
            with_floor(floor).parse::<Network>(),
            &["min_protocol", "whole number"],
        );
    }
}

#[test]
fn a_file_cut_anywhere_is_refused() {
    for length in 0..NETWORK.trim_end().len() {
        assert_refused(NETWORK[..length].parse::<Network>(), &["network file"]);
    }
}

#[test]
fn a_contact_must_be_signed_for_this_network() {
    let contact = NETWORK.split('"').nth(5).unwrap();
    let forged = format!("{}AAAA{}", &contact[..180], &contact[184..]);
    let other = Network::found(true)
        .to_toml()
        .replace("contacts = [", &format!("contacts = [\"{contact}\""));
    for file in [
        NETWORK.replace(contact, &forged),
        NETWORK.replace("private = true", "private = false"),
        NETWORK.replace("puzzle_bits = 8", "puzzle_bits = 24"),
        other,
    ] {
        assert_refused(file.parse::<Network>(), &["line", "not of this network"]);
    }
    assert_refused(
        NETWORK
            .replace(contact, "127.0.0.1:7100")
            .parse::<Network>(),
        &["line 9", "not a signed contact"],
    );
    assert_refused(
        NETWORK
            .replace("version = 1", "version = 2")
            .parse::<Network>(),
        &["reads version 1"],
    );
}

#[test]
fn of_two_contacts_of_one_relay_the_newer_counts() {
    let network = Network::found(true);
    let identity = network.params().generate_identity(&mut os_random());
    let [older, newer] = [1, 2].map(|sequence| {
        let contact = network.params().sign_contact(
            &identity,
            sequence,
            vec!["127.0.0.1:1".parse().unwrap()],
        );
        network.with_contacts([contact])
    });
    let older_line = older.to_toml().lines().rev().nth(1).unwrap().to_owned();
    let merged = newer
        .to_toml()
        .replace("contacts = [", &format!("contacts = [\n{older_line}"));
    assert_eq!(
        merged.parse::<Network>().unwrap().contacts(),
        newer.contacts()
    );
}

#[test]
fn a_new_network_is_public_only_if_its_first_relay_is() {
    let is_private = |config: &Config, listen: &str| {
        Network::found_with(config, listen.parse().unwrap())
            .unwrap()
            .is_private()
    };
    let usual = Config::default();
    assert!(is_private(&usual, "127.0.0.1:0") && is_private(&usual, "192.168.1.2:7100"));
    assert!(!is_private(&usual, "11.2.3.4:0"));
    assert!(!is_private(
        &usual
            .clone()
            .with_advertise(["11.2.3.4:7100".parse().unwrap()]),
        "0.0.0.0:7100"
    ));
    assert!(is_private(&usual.with_private(true), "11.2.3.4:0"));
}

#[cfg(unix)]
#[test]
fn the_file_of_a_closed_network_is_for_its_owner_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("network.toml");
    Network::found(true).save(&path).unwrap();

    let closed = Network::found_with(
        &Config::default().with_closed(true),
        "127.0.0.1:0".parse().unwrap(),
    )
    .unwrap();
    closed.save(&path).unwrap();
    assert_eq!(super::mode(&path), 0o600);
    assert!(Network::load(&path).unwrap().is_closed());
}
