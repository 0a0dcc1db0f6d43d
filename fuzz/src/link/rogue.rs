//! A peer that has the network file and keeps to no rule, written from `spec/link.md`.

use orthant_crypto::{CellKey, Handshake, HandshakeKeys, Pattern, Secret, TAG_LEN, hash};
use orthant_routing::Env;
use orthant_wire::datagram::{
    Frame, HALF_DATAGRAM, HandshakePacket, Introduction, MAC_LEN, TransportHeader,
};
use orthant_wire::{Codec, FULL_DATAGRAM, SMALL_DATAGRAM};

use super::{ROGUE, TARGET_RELAY};
use crate::draw::Draw;
use crate::world::{NETWORK, RELAYS};

struct KeySet {
    index: u32,
    send: CellKey,
    receive: CellKey,
    counter: u32,
}

#[derive(Default)]
pub(super) struct Rogue {
    handshake: Option<Handshake>,
    key_sets: Vec<KeySet>,
    cookie: [u8; 16],
}

fn prologue() -> Vec<u8> {
    let responder = &RELAYS[TARGET_RELAY].1.body().key;
    [&b"orthant link"[..], &[1], NETWORK.id(), responder].concat()
}

/// The datagram for `packet`, in a handshake whose responder is the relay under attack.
pub(super) fn stamp(packet: &HandshakePacket) -> Vec<u8> {
    let link_key = &RELAYS[TARGET_RELAY].1.body().link_key;
    let key = Secret::new(hash(
        "orthant v1 link mac",
        &[&prologue(), link_key, &[0; 32]],
    ));
    let body = packet.encode();
    [&body[..], &key.mac::<MAC_LEN>(&body)].concat()
}

impl Rogue {
    /// Opens a handshake, with a relay's link key or with a fresh one.
    pub(super) fn initiate(&mut self, env: &mut Env, draw: &mut Draw<'_>) -> Vec<u8> {
        let local = match draw.flag() {
            false => RELAYS[ROGUE].0.link_secret(),
            true => orthant_crypto::ExchangeSecret::random(&mut env.rng),
        };
        let keys = HandshakeKeys {
            prologue: &prologue(),
            local: Some(&local),
            remote: Some(&RELAYS[TARGET_RELAY].1.body().link_key),
            psk: None,
        };
        let handshake =
            self.handshake
                .insert(Handshake::initiator(&mut env.rng, Pattern::XkPsk3, keys));
        stamp(&HandshakePacket::Initiation {
            sender: draw.number() as u32,
            attempt: draw.byte(),
            noise: handshake.write(&[]).unwrap().try_into().unwrap(),
            cookie: self.cookie,
        })
    }

    /// Learns what it can from a datagram, and gives the end of the handshake if it was a response.
    pub(super) fn receive(&mut self, draw: &mut Draw<'_>, datagram: &[u8]) -> Option<Vec<u8>> {
        if let Some(header) = TransportHeader::parse(datagram) {
            let name = self
                .key_sets
                .iter()
                .find_map(|key_set| key_set.name_in(header, datagram));
            draw.known.numbers.extend(name);
            return None;
        }
        match HandshakePacket::decode(&datagram[..datagram.len().checked_sub(MAC_LEN)?]).ok()? {
            HandshakePacket::Cookie { cookie, .. } => self.cookie = cookie,
            HandshakePacket::Response { sender, noise, .. } => {
                return self.finish(draw, sender, &noise);
            }
            _ => {}
        }
        None
    }

    fn finish(&mut self, draw: &mut Draw<'_>, index: u32, response: &[u8]) -> Option<Vec<u8>> {
        self.handshake.as_mut()?.read(response).ok()?;
        let mut handshake = self.handshake.take()?;
        let claim = draw.maybe(|draw| {
            if draw.flag() {
                draw.contact()
            } else {
                RELAYS[ROGUE].1.clone()
            }
        });
        let noise = handshake.write(&Introduction(claim).encode()).unwrap();
        let keys = handshake.finish().unwrap();
        let (send, receive) = (CellKey::new(&keys.send), CellKey::new(&keys.receive));
        self.key_sets.insert(
            0,
            KeySet {
                index,
                send,
                receive,
                counter: 0,
            },
        );
        let noise = Box::new(noise.try_into().unwrap());
        Some(stamp(&HandshakePacket::Finish {
            receiver: index,
            noise,
        }))
    }

    /// Any frame, in any size of datagram that holds it, and under any counter.
    pub(super) fn seal(&mut self, draw: &mut Draw<'_>, message: &[u8]) -> Option<Vec<u8>> {
        let key_set = self.key_sets.get_mut(usize::from(draw.rarely()))?;
        key_set.counter = match draw.rarely() {
            false => key_set.counter.wrapping_add(1),
            true => draw.number() as u32,
        };
        let header = TransportHeader {
            receiver: key_set.index,
            counter: key_set.counter,
        }
        .to_bytes();
        let mut cell = Vec::new();
        draw.frame(message).append_to(&mut cell);
        let rooms = [SMALL_DATAGRAM, HALF_DATAGRAM, FULL_DATAGRAM]
            .map(|size| size - header.len() - TAG_LEN);
        let room = rooms
            .into_iter()
            .skip(draw.below(3))
            .find(|&room| room >= cell.len())?;
        cell.resize(room, 0);
        let tag = key_set
            .send
            .seal(key_set.counter.into(), &header, &mut cell);
        Some([&header[..], &cell, &tag].concat())
    }
}

impl KeySet {
    /// The serial number or token that an answer to this datagram has to repeat.
    fn name_in(&self, header: TransportHeader, datagram: &[u8]) -> Option<u64> {
        let mut sealed = datagram[TransportHeader::LEN..].to_vec();
        let (cell, tag) = sealed.split_last_chunk_mut::<TAG_LEN>()?;
        self.receive
            .open(header.counter.into(), &header.to_bytes(), cell, tag)
            .ok()?;
        match Frame::parse(cell).expect("a link sends a frame that none can read") {
            Frame::Ping(serial) => Some(serial.into()),
            Frame::Challenge(token) => Some(u64::from_be_bytes(token)),
            _ => None,
        }
    }
}
