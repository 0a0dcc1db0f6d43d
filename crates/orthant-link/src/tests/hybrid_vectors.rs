//! Checks `spec/vectors/link-hybrid.json`.
//!
//! ML-KEM takes no seed, so its key and the answer are read back from the file. With the file removed
//! and `ORTHANT_WRITE_VECTORS` set, they are drawn anew.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use orthant_crypto::{HandshakeKeys, HybridInitiator, KemSecret, Pattern, Secret, answer_offer};
use orthant_routing::Env;
use orthant_wire::Codec;
use orthant_wire::datagram::{
    Half, HandshakePacket, HybridPacket, Introduction, Observed, SignedIntroduction,
};
use serde_json::{Value, json};

use super::net::{ANSWER, COOKIE, Net, address};
use super::vectors::{INITIATOR_INDEX, RESPONDER_INDEX, hex, identity, network};
use crate::LinkConfig;
use crate::classical::Knock;
use crate::dial::{INTRODUCTION_CONTEXT, PROTOCOL};
use crate::mac::{MacKey, prologue};

const FILE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../spec/vectors/link-hybrid.json"
);

fn unhex(value: &Value) -> Vec<u8> {
    HEXLOWER.decode(value.as_str().unwrap().as_bytes()).unwrap()
}

fn vectors(recorded: Option<&Value>) -> Value {
    let (network, source) = (network(), ([192, 0, 2, 1], 7000).into());
    let (caller, callee) = (identity(0x33), identity(0x44));
    let contact = network.sign_contact(&caller, 1, vec![source]);
    let dialled = network.sign_contact(&callee, 1, vec![address(0, 1)]);
    let mac = MacKey::new(&network, &callee.public().0, &dialled.body().link_key);
    let rng = |seed| Env::seeded(seed).rng;
    let keys = HandshakeKeys {
        prologue: &prologue(&network, PROTOCOL, &callee.public().0),
        local: Some(&caller.link_secret()),
        remote: Some(&dialled.body().link_key),
        psk: network.psk(),
    };
    let kem_bytes = recorded.map_or_else(
        || KemSecret::generate().to_bytes().to_vec(),
        |file| unhex(&file["kem_secret_key"]),
    );
    let kem = || KemSecret::from_bytes(&kem_bytes).unwrap();
    let mut initiator = HybridInitiator::new(&mut rng(1), Pattern::XkPsk2, keys, kem()).unwrap();
    let (offer, observed) = (*initiator.offer(), Observed(source).encode());
    let answer = recorded
        .map(|file| unhex(&file["answer"]))
        .unwrap_or_else(|| {
            let keys = HandshakeKeys {
                local: Some(&callee.link_secret()),
                remote: None,
                ..keys
            };
            answer_offer(
                &mut rng(2),
                Pattern::XkPsk2,
                keys,
                &callee,
                &offer,
                &observed,
            )
            .unwrap()
            .1
        });
    assert_eq!(initiator.read(&callee.public(), &answer), Ok(observed));
    let mut handshake = initiator.into_noise();
    let payload = SignedIntroduction {
        introduction: Introduction(Some(contact.clone())),
        signature: caller.sign(INTRODUCTION_CONTEXT, &[handshake.transcript()]),
    };
    let noise = handshake
        .write(&payload.encode())
        .unwrap()
        .try_into()
        .unwrap();
    let split = handshake.finish().unwrap();

    let (sender, attempt, cookie) = (INITIATOR_INDEX, 0, [0; 16]);
    let offers = Half::split(&offer).map(|half| HybridPacket::Offer {
        sender,
        attempt,
        cookie,
        half,
    });
    let answers = Half::split(&answer).map(|half| HybridPacket::Answer {
        receiver: sender,
        sender: RESPONDER_INDEX,
        half,
    });
    let stamp = |packet: HybridPacket| hex(&mac.stamp(&packet));
    let knock = Knock::new(&mut rng(3), &network, &dialled, keys)
        .unwrap()
        .noise;
    let shared = kem().decapsulate(answer.first_chunk().unwrap()).unwrap();
    json!({
        "network_id": hex(network.id()),
        "psk": hex(network.psk().unwrap().expose()),
        "prologue": hex(keys.prologue),
        "initiator": {
            "identity_seed": hex(&[0x33; 32]),
            "ephemeral_secret": hex(Secret::random(&mut rng(1)).expose()),
            "index": INITIATOR_INDEX,
            "address": source,
            "contact": hex(&contact.encode()),
        },
        "responder": {
            "identity_seed": hex(&[0x44; 32]),
            "public_key": hex(&callee.public().0),
            "link_key": hex(&dialled.body().link_key),
            "index": RESPONDER_INDEX,
        },
        "kem_secret_key": hex(&kem_bytes),
        "kem_public_key": hex(&kem().public()),
        "kem_shared_secret": hex(shared.expose()),
        "answer": hex(&answer),
        "knock": hex(&mac.stamp(&HandshakePacket::Initiation { sender, attempt, noise: knock, cookie })),
        "offer_datagrams": offers.map(stamp).collect::<Value>(),
        "answer_datagrams": answers.map(stamp).collect::<Value>(),
        "confirm": stamp(HybridPacket::Confirm { receiver: RESPONDER_INDEX, noise }),
        "initiator_to_responder_key": hex(split.send.expose()),
        "responder_to_initiator_key": hex(split.receive.expose()),
    })
}

#[test]
fn the_published_hybrid_vectors_are_what_the_code_makes_and_takes() {
    let read = || serde_json::from_slice::<Value>(&std::fs::read(FILE).ok()?).ok();
    if std::env::var_os("ORTHANT_WRITE_VECTORS").is_some() {
        std::fs::write(FILE, format!("{:#}\n", vectors(read().as_ref()))).unwrap();
    }
    let published = read().unwrap();
    assert_eq!(published, vectors(Some(&published)));

    let mut net = Net::new(1);
    let mut config = LinkConfig::new(network());
    let contact = network().sign_contact(&identity(0x44), 1, vec![address(0, 1)]);
    config.relay = Some((Arc::new(identity(0x44)), contact));
    let relay = net.add(config, vec![address(0, 1)]);
    let offer = &published["offer_datagrams"];
    let replies = [&published["knock"], &offer[0], &offer[1]].map(|datagram| {
        let replies = net.inject(relay, address(1, 1), &unhex(datagram));
        Vec::from_iter(replies.iter().map(|reply| reply.payload[0]))
    });
    assert_eq!(replies, [vec![COOKIE], vec![], vec![ANSWER, ANSWER]]);
}
