use orthant_wire::{Codec, Contact};

use super::*;

fn network(id: u8, puzzle_bits: u8, private: bool) -> NetworkParams {
    NetworkParams::new([id; 32], puzzle_bits, private, None)
}

fn contact(network: &NetworkParams, address: &str) -> Contact {
    let identity = network.generate_identity(&mut rng());
    network.sign_contact(&identity, 1, vec![address.parse().unwrap()])
}

#[test]
fn no_altered_contact_verifies() {
    let network = network(1, 2, false);
    let contact = contact(&network, "11.2.3.4:7000");
    assert!(network.verify(&contact));
    let parsed: Vec<Contact> = alterations(&contact.encode())
        .filter_map(|bytes| Contact::decode(&bytes).ok())
        .collect();
    assert!(parsed.len() > 150);
    assert!(parsed.iter().all(|contact| !network.verify(contact)));
}

#[test]
fn a_remembered_pass_holds_in_no_other_network() {
    let home = network(1, 0, true);
    let contact = contact(&home, "127.0.0.1:7000");
    for other in [
        network(2, 0, true),
        network(1, 20, true),
        network(1, 0, false),
    ] {
        assert!(home.verify(&contact));
        assert!(!other.verify(&contact));
    }
}

#[test]
fn each_puzzle_bit_halves_the_keys_and_leaves_their_ids_uniform() {
    let network = network(1, 3, false);
    let keys = (0..8000_u32).map(|number| PublicKey(hash("keys", &[&number.to_be_bytes()])));
    let ids: Vec<_> = keys
        .filter(|key| network.meets_puzzle(key))
        .map(|key| network.node_id(&key))
        .collect();
    let high = ids.iter().filter(|id| id.to_bytes()[0] >= 0x80).count();
    assert!((900..1100).contains(&ids.len()), "{}", ids.len());
    assert!((430..570).contains(&high), "{high}");
}
