//! Checks `spec/vectors/link.json`. Set `ORTHANT_WRITE_VECTORS` to write it anew.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use orthant_crypto::{Handshake, HandshakeKeys, Identity, NetworkParams, Pattern, Secret};
use orthant_routing::{Env, Time};
use orthant_wire::datagram::{Frame, HALF_DATAGRAM, HandshakePacket, Introduction, Observed, Pong};
use orthant_wire::{Codec, FULL_DATAGRAM, SMALL_DATAGRAM};
use serde_json::{Value, json};

use super::net::{Net, RESPONSE, address};
use crate::LinkConfig;
use crate::key_set::KeySet;
use crate::mac::{MacKey, prologue};
use crate::reach::WANTS_COPY;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../spec/vectors/link.json");
pub const INITIATOR_INDEX: u32 = 0x0102_0304;
pub const RESPONDER_INDEX: u32 = 0x0a0b_0c0d;

pub fn hex(bytes: &[u8]) -> String {
    HEXLOWER.encode(bytes)
}

pub fn network() -> NetworkParams {
    NetworkParams::new([0x11; 32], 0, true, Some(Secret::new([0x22; 32])))
}

pub fn identity(seed: u8) -> Identity {
    Identity::from_seed(&Secret::new([seed; 32]))
}

fn transport(key_set: &mut KeySet, frames: &[(&str, Frame<'_>, usize)]) -> Value {
    let entry = |(name, frame, len): &(&str, Frame<'_>, usize)| {
        let (counter, mut plain, mut datagram) = (key_set.next_counter, Vec::new(), Vec::new());
        frame.append_to(&mut plain);
        key_set.seal(frame, *len, &mut datagram);
        json!({ "name": name, "counter": counter, "frame": hex(&plain), "datagram": hex(&datagram) })
    };
    frames.iter().map(entry).collect()
}

fn vectors() -> Value {
    let (network, source) = (network(), ([192, 0, 2, 1], 7000).into());
    let (caller, callee) = (identity(0x33).link_secret(), identity(0x44).link_secret());
    let contact = network.sign_contact(&identity(0x33), 1, vec![source]);
    let prologue = &prologue(&network, 1, &identity(0x44).public().0);
    let mac = MacKey::new(&network, &identity(0x44).public().0, callee.public());
    // A handshake's ephemeral key is the first that it draws.
    let ephemeral = |seed| hex(Secret::random(&mut Env::seeded(seed).rng).expose());
    let keys = HandshakeKeys {
        prologue,
        local: Some(&callee),
        remote: None,
        psk: network.psk(),
    };
    let mut responder = Handshake::responder(&mut Env::seeded(2).rng, Pattern::XkPsk3, keys);
    let keys = HandshakeKeys {
        local: Some(&caller),
        remote: Some(callee.public()),
        ..keys
    };
    let mut initiator = Handshake::initiator(&mut Env::seeded(1).rng, Pattern::XkPsk3, keys);

    let first = initiator.write(&[]).unwrap();
    responder.read(&first).unwrap();
    let second = responder.write(&Observed(source).encode()).unwrap();
    initiator.read(&second).unwrap();
    let third = initiator
        .write(&Introduction(Some(contact.clone())).encode())
        .unwrap();
    let keys = initiator.finish().unwrap();
    responder.read(&third).unwrap();
    let mut forward = KeySet::new(Time::ZERO, &keys, INITIATOR_INDEX, RESPONDER_INDEX);
    let mut back = KeySet::new(
        Time::ZERO,
        &responder.finish().unwrap(),
        RESPONDER_INDEX,
        INITIATOR_INDEX,
    );

    let stamp = |packet| hex(&mac.stamp(&packet));
    let (noise, cookie) = (first.try_into().unwrap(), [0x55; 16]);
    let pong = Pong {
        serial: 0,
        epoch: 0x6666_6666,
        full_received: 1,
        any_message: true,
    };
    json!({
        "network_id": hex(network.id()),
        "psk": hex(network.psk().unwrap().expose()),
        "prologue": hex(prologue),
        "initiator": {
            "identity_seed": hex(&[0x33; 32]),
            "link_key": hex(caller.public()),
            "ephemeral_secret": ephemeral(1),
            "index": INITIATOR_INDEX,
            "address": source,
            "contact": hex(&contact.encode()),
        },
        "responder": {
            "identity_seed": hex(&[0x44; 32]),
            "public_key": hex(&identity(0x44).public().0),
            "link_key": hex(callee.public()),
            "ephemeral_secret": ephemeral(2),
            "index": RESPONDER_INDEX,
        },
        "initiation": stamp(HandshakePacket::Initiation { sender: INITIATOR_INDEX, attempt: 0, noise, cookie: [0; 16] }),
        "initiation_asking_for_copy": stamp(HandshakePacket::Initiation { sender: INITIATOR_INDEX, attempt: WANTS_COPY, noise, cookie: [0; 16] }),
        "cookie": stamp(HandshakePacket::Cookie { receiver: INITIATOR_INDEX, cookie }),
        "initiation_with_cookie": stamp(HandshakePacket::Initiation { sender: INITIATOR_INDEX, attempt: 0, noise, cookie }),
        "response": stamp(HandshakePacket::Response {
            receiver: INITIATOR_INDEX,
            sender: RESPONDER_INDEX,
            noise: second.try_into().unwrap(),
        }),
        "finish": stamp(HandshakePacket::Finish { receiver: RESPONDER_INDEX, noise: Box::new(third.try_into().unwrap()) }),
        "initiator_to_responder_key": hex(keys.send.expose()),
        "responder_to_initiator_key": hex(keys.receive.expose()),
        "initiator_to_responder": transport(&mut forward, &[
            ("full message", Frame::Message(b"hello"), FULL_DATAGRAM),
            ("ping", Frame::Ping(0), SMALL_DATAGRAM),
            ("first half", Frame::FirstHalf(b"hello"), HALF_DATAGRAM),
            ("second half", Frame::SecondHalf(b""), HALF_DATAGRAM),
            ("probe", Frame::Probe, FULL_DATAGRAM),
            ("proof", Frame::Proof([0x77; 8]), SMALL_DATAGRAM),
        ]),
        "responder_to_initiator": transport(&mut back, &[
            ("pong", Frame::Pong(pong), SMALL_DATAGRAM),
            ("small message", Frame::Message(b"hello"), SMALL_DATAGRAM),
            ("challenge", Frame::Challenge([0x77; 8]), SMALL_DATAGRAM),
            ("close", Frame::Close { shutdown: true }, SMALL_DATAGRAM),
        ]),
    })
}

fn published() -> Value {
    serde_json::from_str(&std::fs::read_to_string(FILE).unwrap()).unwrap()
}

#[test]
fn the_published_vectors_are_what_the_code_makes_and_takes() {
    if std::env::var_os("ORTHANT_WRITE_VECTORS").is_some() {
        std::fs::write(FILE, format!("{:#}\n", vectors())).unwrap();
    }
    assert_eq!(published(), vectors());

    let mut net = Net::new(1);
    let mut config = LinkConfig::new(network());
    config.relay = Some((
        Arc::new(identity(0x44)),
        network().sign_contact(&identity(0x44), 1, vec![address(0, 1)]),
    ));
    let relay = net.add(config, vec![address(0, 1)]);
    let initiation = HEXLOWER
        .decode(published()["initiation"].as_str().unwrap().as_bytes())
        .unwrap();
    assert_eq!(
        net.inject(relay, address(1, 1), &initiation)[0].payload[..5],
        [RESPONSE, 1, 2, 3, 4]
    );
}
