//! A peer that has the network file and keeps to no rule, written from `spec/link.md`.

use orthant_crypto::{
    CellKey, Handshake, HandshakeKeys, HybridInitiator, KemSecret, Pattern, PublicKey, Secret,
    TAG_LEN, hash,
};
use orthant_routing::Env;
use orthant_wire::datagram::{
    ANSWER_HALF, Frame, HALF_DATAGRAM, Half, HandshakePacket, HybridPacket, Introduction, MAC_LEN,
    SignedIntroduction, TransportHeader,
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
    hybrid: Option<HybridInitiator>,
    half: Option<Half<ANSWER_HALF>>,
    key_sets: Vec<KeySet>,
    cookie: [u8; 16],
}

fn prologue(protocol: u8) -> Vec<u8> {
    let responder = &RELAYS[TARGET_RELAY].1.body().key;
    [&b"orthant link"[..], &[protocol], NETWORK.id(), responder].concat()
}

/// The datagram for `packet`, in a handshake whose responder is the relay under attack.
pub(super) fn stamp(packet: &impl Codec) -> Vec<u8> {
    let link_key = &RELAYS[TARGET_RELAY].1.body().link_key;
    let key = Secret::new(hash(
        "orthant v1 link mac",
        &[&prologue(1), link_key, &[0; 32]],
    ));
    let body = packet.encode();
    [&body[..], &key.mac::<MAC_LEN>(&body)].concat()
}

impl Rogue {
    /// Opens a handshake of either protocol, with a relay's link key or with a fresh one.
    pub(super) fn initiate(&mut self, env: &mut Env, draw: &mut Draw<'_>) -> Vec<Vec<u8>> {
        let choice = draw.byte();
        let protocol = 1 + (choice >> 1 & 1);
        let local = match choice & 1 == 1 {
            false => RELAYS[ROGUE].0.link_secret(),
            true => orthant_crypto::ExchangeSecret::random(&mut env.rng),
        };
        let keys = HandshakeKeys {
            prologue: &prologue(protocol),
            local: Some(&local),
            remote: Some(&RELAYS[TARGET_RELAY].1.body().link_key),
            psk: None,
        };
        let (sender, attempt, cookie) = (draw.number() as u32, draw.byte(), self.cookie);
        if protocol == 2 {
            let hybrid =
                HybridInitiator::new(&mut env.rng, Pattern::XkPsk2, keys, KemSecret::generate());
            let halves = Half::split(self.hybrid.insert(hybrid.unwrap()).offer());
            return halves
                .map(|half| {
                    stamp(&HybridPacket::Offer {
                        sender,
                        attempt,
                        cookie,
                        half,
                    })
                })
                .collect();
        }
        let handshake = Handshake::initiator(&mut env.rng, Pattern::XkPsk3, keys);
        let noise = self
            .handshake
            .insert(handshake)
            .write(&[])
            .unwrap()
            .try_into()
            .unwrap();
        vec![stamp(&HandshakePacket::Initiation {
            sender,
            attempt,
            noise,
            cookie,
        })]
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
        let body = &datagram[..datagram.len().checked_sub(MAC_LEN)?];
        if let Ok(HybridPacket::Answer { sender, half, .. }) = HybridPacket::decode(body) {
            let answer = self.half.replace(half.clone())?.join(&half)?;
            return self.confirm(draw, sender, &answer);
        }
        match HandshakePacket::decode(body).ok()? {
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
        let noise = handshake
            .write(&claim(draw).encode())
            .unwrap()
            .try_into()
            .unwrap();
        self.keep(index, handshake);
        Some(stamp(&HandshakePacket::Finish {
            receiver: index,
            noise,
        }))
    }

    fn confirm(&mut self, draw: &mut Draw<'_>, index: u32, answer: &[u8]) -> Option<Vec<u8>> {
        let responder = PublicKey(RELAYS[TARGET_RELAY].1.body().key);
        self.hybrid.as_mut()?.read(&responder, answer).ok()?;
        let mut handshake = self.hybrid.take()?.into_noise();
        let payload = SignedIntroduction {
            introduction: claim(draw),
            signature: RELAYS[ROGUE]
                .0
                .sign("orthant v2 introduction", &[handshake.transcript()]),
        };
        let noise = handshake
            .write(&payload.encode())
            .unwrap()
            .try_into()
            .unwrap();
        self.keep(index, handshake);
        Some(stamp(&HybridPacket::Confirm {
            receiver: index,
            noise,
        }))
    }

    fn keep(&mut self, index: u32, handshake: Handshake) {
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

/// A client's introduction, the rogue's own contact, or anyone's.
fn claim(draw: &mut Draw<'_>) -> Introduction {
    Introduction(draw.maybe(|draw| match draw.flag() {
        true => draw.contact(),
        false => RELAYS[ROGUE].1.clone(),
    }))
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
