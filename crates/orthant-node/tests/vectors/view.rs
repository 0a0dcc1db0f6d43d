use orthant_overlay::{Roll, card_hash};
use orthant_wire::view::{Card, CardHash, Greeting, RollRange, Tag, ViewMessage};
use orthant_wire::{Codec, Message, ProfileBody};
use serde_json::json;

use super::*;

/// One more than fits a page.
const FILLERS: u8 = 78;

#[test]
fn the_view_vectors_are_what_the_code_makes() {
    let body = ProfileBody {
        sequence: 1,
        lifetime: 604_800,
        protocols: 2..=2,
        capacity: 0,
        transports: Vec::new(),
        extensions: Vec::new(),
    };
    let profile = network().sign_profile(&identity(1), &body).unwrap();
    let card = Card {
        contact: contact(1),
        address: 0,
        profile: Some(profile.clone()),
    };
    let (hash, mut roll) = (card_hash(&card), Roll::default());
    roll.insert(hash, Tag::of(&card.contact.id()));
    let of = |message| messages::encoded(Message::View(message));
    let answer = |roll: &Roll, request| of(roll.answer(&request, |_| Some(card.clone())).remove(0));
    let short = answer(&roll, ViewMessage::AskSummary);
    (0..FILLERS).for_each(|byte| roll.insert(CardHash([byte; 16]), Tag(0)));
    let greeting = |step, holds, profile| {
        of(ViewMessage::Greeting(Greeting {
            step,
            holds,
            profile,
        }))
    };
    let range = RollRange {
        buckets: 0b110,
        from: 6 << 56,
    };
    check(
        "view",
        json!({
            "contact": hex(card.contact.encode()),
            "profile": hex(profile.encode()),
            "card": hex(card.encode()),
            "card_hash": hex(hash.0),
            "long_roll": "that hash, and each byte from 0 to 77 repeated 16 times",
            "messages": {
                "Greeting, to a stranger": greeting(0, [0; 8], Some(profile.clone())),
                "Greeting, answering that": greeting(1, profile.signature().as_chunks().0[0], None),
                "AskSummary": of(ViewMessage::AskSummary),
                "Roll, of that card alone": short,
                "Summary, of the long roll": answer(&roll, ViewMessage::AskSummary),
                "AskRoll, buckets 1 and 2": of(ViewMessage::AskRoll(range)),
                "Roll, answering that": answer(&roll, ViewMessage::AskRoll(range)),
                "Roll, first page of the long roll": answer(&roll, ViewMessage::AskRoll(RollRange::ALL)),
                "AskCards": of(ViewMessage::AskCards(vec![hash])),
                "Cards, last": answer(&roll, ViewMessage::AskCards(vec![hash])),
            },
        }),
    );
}
