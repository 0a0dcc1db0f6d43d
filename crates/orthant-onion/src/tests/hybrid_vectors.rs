//! Checks `spec/vectors/circuits-hybrid.json`.
//!
//! ML-KEM takes no seed, so its key and the answer are read back from the file. With the file removed
//! and `ORTHANT_WRITE_VECTORS` set, they are drawn anew.

use data_encoding::HEXLOWER;
use orthant_crypto::{Identity, KemSecret, NetworkParams, Secret};
use orthant_routing::Env;
use orthant_wire::Codec;
use orthant_wire::circuit::{CircuitMessage, Command, Counts, HopAnswer, HopNumber};
use serde_json::{Value, json};

use super::vectors::{ID, encoded, hex, message};
use crate::{HopOffer, hop};

const FILE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../spec/vectors/circuits-hybrid.json"
);

fn vectors(recorded: Option<&Value>) -> Value {
    let recorded = |name: &str| HEXLOWER.decode(recorded?[name].as_str()?.as_bytes()).ok();
    let network = NetworkParams::new([0x11; 32], 0, true, None);
    let identity = Identity::from_seed(&Secret::new([1; 32]));
    let contact = network.sign_contact(&identity, 1, vec![([192, 0, 2, 1], 7000).into()]);
    let rng = |seed| Env::seeded(seed).rng;
    let kem_bytes =
        recorded("kem_secret_key").unwrap_or_else(|| KemSecret::generate().to_bytes().to_vec());
    let kem = || KemSecret::from_bytes(&kem_bytes).unwrap();
    let mut owner = HopOffer::new(&mut rng(1), &network, &contact, kem()).unwrap();
    let offer = owner.bytes();
    let (_, fresh) = hop::answer(&mut rng(2), &network, &identity, &offer).unwrap();
    let answer: Box<HopAnswer> =
        recorded("answer").map_or(fresh, |bytes| bytes.try_into().unwrap());
    assert!(owner.read(&answer));
    let keys = owner.finish().unwrap();
    json!({
        "network_id": hex(network.id()),
        "circuit_id": hex(ID.0.to_be_bytes()),
        "relay_seed": hex([1; 32]),
        "contact": hex(contact.encode()),
        "owner_ephemeral_secret": hex(Secret::random(&mut rng(1)).expose()),
        "kem_secret_key": hex(&kem_bytes),
        "kem_public_key": hex(kem().public()),
        "kem_shared_secret": hex(kem().decapsulate(answer.first_chunk().unwrap()).unwrap().expose()),
        "offer": hex(&offer[..]),
        "answer": hex(&answer[..]),
        "forward_key": hex(keys.send.expose()),
        "backward_key": hex(keys.receive.expose()),
        "messages": {
            "Offer": message(CircuitMessage::Offer(ID, HopNumber::FIRST, offer.clone())),
            "Answer": message(CircuitMessage::Answer(ID, answer.clone())),
        },
        "commands": {
            "NextHop": encoded(Command::NextHop(contact)),
            "Offer": encoded(Command::Offer(offer)),
            "Answer": encoded(Command::Answer(answer)),
            "Count": encoded(Command::Count(7)),
            "Counted": encoded(Command::Counted(Counts { asked: 7, received: 6, sent: 300 })),
        },
    })
}

#[test]
fn the_hybrid_circuit_vectors_are_what_the_code_makes() {
    let read = || serde_json::from_slice::<Value>(&std::fs::read(FILE).ok()?).ok();
    if std::env::var_os("ORTHANT_WRITE_VECTORS").is_some() {
        std::fs::write(FILE, format!("{:#}\n", vectors(read().as_ref()))).unwrap();
    }
    let published = read().unwrap();
    assert_eq!(published, vectors(Some(&published)));
}
