//! Seeded properties of every format: values read back, and no other bytes stand for them.

use orthant_fuzz::draw::Draw;
use orthant_routing::Env;
use orthant_wire::circuit::{BODY_LEN, Command};
use orthant_wire::datagram::{Frame, Introduction, Observed, TransportHeader};
use orthant_wire::{Codec, MAX_MESSAGE, Message, WireError, Writer};

const SEEDS: u64 = 400;

fn for_each_seed(check: impl Fn(u64, &mut Draw<'_>)) {
    for seed in 0..SEEDS {
        check(
            seed,
            &mut Draw::new(&Env::seeded(seed).random_bytes::<1024>()),
        );
    }
}

fn has_one_encoding<T: Codec + PartialEq>(value: impl Fn(&mut Draw<'_>) -> T) {
    for_each_seed(|seed, draw| {
        let value = value(draw);
        let bytes = value.encode();
        assert!(T::decode(&bytes) == Ok(value), "seed {seed}");

        let mut others = vec![[&bytes[..], &[draw.byte()]].concat()];
        for _ in 0..16 {
            // Kinds, flags and counts are mostly near the start.
            let reach = if draw.flag() {
                bytes.len().min(40)
            } else {
                bytes.len()
            };
            let place = draw.below(reach);
            let mut altered = bytes.clone();
            altered[place] ^= 1 << draw.below(8);
            others.extend([altered, bytes[..place].to_vec()]);
        }
        for other in others {
            if let Ok(value) = T::decode(&other) {
                assert_eq!(value.encode(), other, "seed {seed}");
            }
        }
    });
}

#[test]
fn messages_have_one_encoding() {
    has_one_encoding(|draw| Message::Membership(draw.membership()));
    has_one_encoding(|draw| Message::Routed(draw.routed()));
    has_one_encoding(|draw| Message::View(draw.view()));
    has_one_encoding(|draw| Message::Store(draw.offer()));
    has_one_encoding(|draw| Message::Circuit(draw.circuit()));
}

#[test]
fn handshakes_have_one_encoding() {
    has_one_encoding(|draw| draw.handshake_packet());
    has_one_encoding(|draw| draw.hybrid_packet());
    has_one_encoding(|draw| draw.signed_introduction());
    has_one_encoding(|draw| Introduction(draw.maybe(Draw::contact)));
    has_one_encoding(|draw| Observed(draw.address()));
}

#[test]
fn session_envelopes_have_one_encoding() {
    has_one_encoding(|draw| draw.session_header());
    has_one_encoding(|draw| draw.hello());
    has_one_encoding(|draw| draw.welcome());
    has_one_encoding(|draw| draw.report());
}

#[test]
fn storage_exchanges_have_one_encoding() {
    has_one_encoding(|draw| draw.envelope());
    has_one_encoding(|draw| draw.request());
    has_one_encoding(|draw| draw.reply());
}

#[test]
fn commands_and_descriptors_have_one_encoding() {
    has_one_encoding(|draw| draw.command());
    has_one_encoding(|draw| draw.descriptor());
}

#[test]
fn profiles_have_one_encoding() {
    has_one_encoding(|draw| draw.profile());
}

#[test]
fn a_contact_knows_its_length() {
    for_each_seed(|seed, draw| {
        let contact = draw.contact();
        assert_eq!(contact.encoded_len(), contact.encode().len(), "seed {seed}");
    });
}

#[test]
fn every_command_fits_a_cell_whose_padding_is_checked() {
    for_each_seed(|seed, draw| {
        let command = draw.command();
        let is_padded = 2 + command.encode().len() < BODY_LEN;
        let mut cell = command.to_cell(&mut Writer::default()).expect("it fits");
        assert_eq!(Command::from_cell(&cell), Ok(command), "seed {seed}");
        cell.body[BODY_LEN - 1] ^= 1;
        let refused = Command::from_cell(&cell) == Err(WireError::Invalid { field: "padding" });
        assert_eq!(refused, is_padded, "seed {seed}");
    });
}

#[test]
fn frames_read_back_whatever_pads_them() {
    for_each_seed(|seed, draw| {
        let message = draw.bytes(MAX_MESSAGE);
        let (frame, mut cell) = (draw.frame(&message), Vec::new());
        frame.append_to(&mut cell);
        assert!(
            Frame::parse(&cell[..cell.len() - 1]).is_err(),
            "seed {seed}"
        );
        cell.extend(draw.bytes(64));
        assert_eq!(Frame::parse(&cell), Ok(frame), "seed {seed}");

        let header = TransportHeader {
            receiver: draw.number() as u32,
            counter: draw.number() as u32,
        };
        assert_eq!(TransportHeader::parse(&header.to_bytes()), Some(header));
    });
}
