//! Links with the first release, and that no one else is given a classical link.

use orthant_crypto::{ExchangeSecret, Handshake, HandshakeKeys, Pattern};
use orthant_wire::datagram::{Frame, HandshakePacket, Introduction, Observed, TransportHeader};
use orthant_wire::{Codec, FULL_DATAGRAM};

use super::net::*;
use crate::key_set::KeySet;
use crate::mac::{MacKey, Stamped, prologue};
use crate::{DropCause, LinkEvent};

/// Relays 0 and 1, at this floor.
fn pair_at(floor: u8) -> Net {
    let mut net = Net::new(1);
    net.network = net.network.with_min_protocol(floor);
    net.relay(|_| {});
    net.relay(|_| {});
    net
}

fn mac_of(net: &Net, relay: usize) -> MacKey {
    let contact = net.contact(relay);
    MacKey::new(&net.network, &contact.body().key, &contact.body().link_key)
}

fn packet(datagram: &Packet) -> HandshakePacket {
    HandshakePacket::decode(Stamped::split(&datagram.payload).unwrap().body).unwrap()
}

/// Dials relay 1 as a client of the first release, and sends a message if that works.
fn dial_as_the_first_release(net: &mut Net) -> Option<()> {
    let (relay, mac, from) = (net.contact(1), mac_of(net, 1), address(9, 9));
    let keys = HandshakeKeys {
        prologue: &prologue(&net.network, 1, &relay.body().key),
        local: Some(&ExchangeSecret::random(&mut net.env.rng)),
        remote: Some(&relay.body().link_key),
        psk: None,
    };
    let mut handshake = Handshake::initiator(&mut net.env.rng, Pattern::XkPsk3, keys);
    let noise = handshake.write(&[]).unwrap().try_into().unwrap();
    let initiation = HandshakePacket::Initiation {
        sender: 1,
        attempt: 0,
        noise,
        cookie: [0; 16],
    };
    let reply = net.inject(1, from, &mac.stamp(&initiation)).pop()?;
    let HandshakePacket::Response { sender, noise, .. } = packet(&reply) else {
        panic!("no response");
    };
    handshake.read(&noise).unwrap();
    let noise = handshake.write(&Introduction(None).encode()).unwrap();
    let finish = HandshakePacket::Finish {
        receiver: sender,
        noise: noise.try_into().unwrap(),
    };
    net.inject(1, from, &mac.stamp(&finish));
    let mut key_set = KeySet::new(net.env.now, &handshake.finish().unwrap(), 1, sender);
    let mut datagram = Vec::new();
    key_set.seal(&Frame::Message(b"hello"), FULL_DATAGRAM, &mut datagram);
    net.inject(1, from, &datagram);
    Some(())
}

/// Has relay 0 dial relay 1, which responds as the first release does. Returns the message that it gets.
fn answer_as_the_first_release(net: &mut Net) -> Option<Vec<u8>> {
    net.wire.set_down(1, true);
    net.send(0, 1, b"hello");
    net.run(ms(10));
    let HandshakePacket::Initiation { sender, noise, .. } = packet(&net.captured(INITIATION)[0])
    else {
        panic!("no initiation");
    };
    let (identity, contact) = net.nodes[1].config.relay.clone().unwrap();
    let keys = HandshakeKeys {
        prologue: &prologue(&net.network, 1, &contact.body().key),
        local: Some(&identity.link_secret()),
        ..HandshakeKeys::default()
    };
    let mut handshake = Handshake::responder(&mut net.env.rng, Pattern::XkPsk3, keys);
    handshake.read(&noise).unwrap();
    let noise = handshake.write(&Observed(net.address(0)).encode()).unwrap();
    let response = HandshakePacket::Response {
        receiver: sender,
        sender: 1,
        noise: noise.try_into().unwrap(),
    };
    let mut sent = net.inject(0, net.address(1), &mac_of(net, 1).stamp(&response));
    let HandshakePacket::Finish { noise, .. } = packet(sent.first()?) else {
        panic!("no finish");
    };
    let introduction = Introduction::decode(&handshake.read(&noise[..]).unwrap());
    assert_eq!(introduction, Ok(Introduction(Some(net.contact(0)))));
    let mut key_set = KeySet::new(net.env.now, &handshake.finish().unwrap(), 1, sender);
    let header = TransportHeader::parse(&sent[1].payload).unwrap();
    let (cell, _) = key_set
        .open(net.env.now, header, &mut sent[1].payload)
        .unwrap();
    let Ok(Frame::Message(message)) = Frame::parse(cell) else {
        panic!("no message");
    };
    Some(message.to_vec())
}

#[test]
fn at_floor_1_the_first_release_is_linked_in_both_directions() {
    let mut net = pair_at(1);
    dial_as_the_first_release(&mut net).unwrap();
    let (client, message) = net.nodes[1].inbox.pop().unwrap();
    assert_eq!(
        (net.info(1, &client).protocol, &message[..]),
        (1, &b"hello"[..])
    );

    assert_eq!(answer_as_the_first_release(&mut net).unwrap(), b"hello");
    assert_eq!(net.info(0, &net.peer(1)).protocol, 1);
    assert_eq!(net.nodes[0].links.stats().outdated_relay_at, None);
}

#[test]
fn at_floor_2_the_first_release_is_refused_in_both_directions() {
    let mut net = pair_at(2);
    assert_eq!(dial_as_the_first_release(&mut net), None);
    assert_eq!(net.drops(1, DropCause::BelowFloor), 1);

    assert_eq!(answer_as_the_first_release(&mut net), None);
    assert_eq!(
        net.nodes[0].links.stats().outdated_relay_at,
        Some(net.env.now)
    );
    net.run(secs(10));
    assert_eq!(net.events(0), [LinkEvent::Unresponsive(net.peer(1))]);
    assert!(net.captured(TRANSPORT).is_empty());
}

#[test]
fn upgraded_nodes_link_by_protocol_2_whatever_their_floors() {
    for floors in [[1, 1], [1, 2], [2, 1], [2, 2]] {
        let mut net = Net::new(2);
        for floor in floors {
            net.relay(|config| config.network = config.network.with_min_protocol(floor));
        }
        net.connect(0, 1);
        assert_eq!(
            [0, 1].map(|node| net.info(node, &net.peer(1 - node)).protocol),
            [2, 2]
        );
    }
}

#[test]
fn dropping_offers_or_removing_the_mark_forces_no_classical_link() {
    let mut net = pair_at(1);
    net.lose(|packet| packet.payload[0] == OFFER);
    net.send(0, 1, b"hello");
    net.run(secs(10));

    // Whoever has the network file can alter a knock and give it a valid MAC.
    let HandshakePacket::Initiation {
        sender,
        mut noise,
        cookie,
        ..
    } = packet(&net.captured(INITIATION)[0])
    else {
        panic!("no initiation");
    };
    noise[31] &= 0x7f;
    let unmarked = HandshakePacket::Initiation {
        sender,
        attempt: 0,
        noise,
        cookie,
    };
    net.inject(1, net.address(0), &mac_of(&net, 1).stamp(&unmarked));
    assert_eq!(net.drops(1, DropCause::Invalid), 1);
    assert!(net.captured(RESPONSE).is_empty() && net.captured(TRANSPORT).is_empty());
}
