//! Protocol 1's view messages, which are sent and answered only while the network's floor is 1.
//!
//! They name a relay by its tag and not by a hash, and a relay of protocol 1 lists what it has merely heard
//! of. So such a source is one more voter, but a less careful one.

mod reading;

use orthant_routing::{Env, Time};
use orthant_wire::Contact;
use orthant_wire::view::legacy::{LegacyMessage, Mention, PAGE};
use orthant_wire::view::{Card, Tag, ViewMessage};

use super::members::seconds;
use super::roll::pack;
use super::{Greeter, RelayView};
pub(super) use reading::{Reading, Seen};

/// The highest age that we state. Protocol 1 passes on no news that is older than 30 minutes.
const MAX_AGE: u32 = 600;

pub(super) fn is_spoken(view: &RelayView) -> bool {
    view.network.min_protocol() <= 1
}

fn revision(contact: &Contact) -> u16 {
    contact.body().sequence as u16
}

/// The card of a relay of which only the contact is known.
pub(super) fn bare_card(contact: Contact) -> Card {
    Card {
        contact,
        address: 0,
        profile: None,
    }
}

/// What stands in for a greeting: a request that protocol 1 answers with one empty list.
pub(super) fn knock(view: &RelayView) -> Option<ViewMessage> {
    is_spoken(view).then(|| ViewMessage::Legacy(LegacyMessage::Fetch { tags: Vec::new() }))
}

/// Takes what a message shows of the relay that sent it. Returns whether that is new to the view.
pub(super) fn note_sender(
    env: &mut Env,
    view: &mut RelayView,
    greeter: &mut Greeter,
    from: &Contact,
    message: &LegacyMessage,
) -> bool {
    let tries = greeter.tries(&from.id());
    let is_proof = match message {
        // Only protocol 1 sends this.
        LegacyMessage::Hello => true,
        // A relay loses its profile only if it has gone back to ignoring greetings.
        LegacyMessage::Contacts { contacts, .. } if contacts.is_empty() => {
            tries == super::greet::TRIES || (tries > 0 && view.profile(&from.id()).is_none())
        }
        LegacyMessage::List { .. } => {
            greeter.meet(env.now, view, from);
            false
        }
        _ => false,
    };
    is_proof && greeter.prove(env, view, from, None)
}

/// The answer to a request, from the relays that we list.
pub(super) fn answer(now: Time, view: &RelayView, request: &LegacyMessage) -> Vec<LegacyMessage> {
    match request {
        &LegacyMessage::List { from } => vec![listing(now, view, from)],
        LegacyMessage::Fetch { tags } => {
            let members = tags.iter().filter_map(|&tag| view.tagged(tag));
            let listed = members.filter(|member| member.is_listed());
            let parts = pack(listed.map(|member| member.card.contact.clone()));
            let part = |(last, contacts)| LegacyMessage::Contacts { last, contacts };
            parts.map(part).collect()
        }
        _ => Vec::new(),
    }
}

fn listing(now: Time, view: &RelayView, from: Tag) -> LegacyMessage {
    let (Ok(start) | Err(start)) = view.find(from);
    let (before, after) = view.members.split_at(start);
    let listed = after.iter().chain(before).filter(|it| it.is_listed());
    let mut mentions = listed.map(|member| Mention {
        tag: member.tag,
        revision: revision(&member.card.contact),
        age: seconds(now).saturating_sub(member.greeted).min(MAX_AGE) as u16,
    });
    LegacyMessage::Listing {
        from,
        mentions: mentions.by_ref().take(PAGE).collect(),
        more: mentions.next().is_some(),
    }
}
