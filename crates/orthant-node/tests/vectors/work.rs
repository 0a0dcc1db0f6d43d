use orthant_crypto::Puzzle;
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, HopNumber};
use orthant_wire::session::{Kind, hello_in};
use orthant_wire::store::{Answer, Envelope, Reply};
use orthant_wire::{Codec, HybridOffer, Message, Price};
use serde_json::json;

use super::*;

#[test]
fn the_work_vectors_are_what_the_code_makes() {
    let price = Price {
        seed: [0x33; 16],
        effort: 1000,
    };
    let first_proof = |subject: &[u8]| Puzzle::new(&price, subject).search(0, u64::MAX).unwrap();
    let (offer, payer): (HybridOffer, _) = ([0x44; _], [0x55; 32]);
    let hello = Kind::Hello.datagram(&[0x66; 97]);
    let paid = Kind::Paid.datagram(&[first_proof(&hello).encode(), hello.clone()].concat());
    assert_eq!(
        hello_in(&paid),
        Some((&hello[..], Some(first_proof(&hello))))
    );
    let (id, proof) = (CircuitId(7), first_proof(&offer));
    let circuit = |message| hex(Message::Circuit(message).encode());
    let stored_at = Reply {
        referrals: Vec::new(),
        answer: Answer::StoredAt(Env::SEEDED_UNIX_TIME),
    };
    check(
        "work",
        json!({
            "price": hex(price.encode()),
            "circuit_price": circuit(CircuitMessage::Price(id, price)),
            "circuit_paid_offer": circuit(CircuitMessage::PaidOffer(id, HopNumber::FIRST, offer.into(), proof)),
            "command_price": hex(Command::Price(price).encode()),
            "command_paid_offer": hex(Command::PaidOffer(offer.into(), proof).encode()),
            "session_price": hex(Kind::Price.datagram(&price.encode())),
            "session_paid_hello": hex(paid),
            "storage_price": hex(Envelope::Price(800, price).encode()),
            "storage_payment": hex(Envelope::Payment(payer, 800, first_proof(&payer)).encode()),
            "storage_stored_at": hex(stored_at.encode()),
        }),
    );
}
