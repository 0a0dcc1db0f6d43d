//! Reading the view of a relay of protocol 1.

use std::collections::{BTreeMap, BTreeSet};

use orthant_routing::Env;
use orthant_wire::Contact;
use orthant_wire::view::Tag;
use orthant_wire::view::legacy::{LegacyMessage, PAGE};
use rand::RngExt;

use super::revision;
use crate::view::{MAX_VIEW, RelayView};

/// The most pages read from one source.
const MAX_PAGES: usize = MAX_VIEW / PAGE + 2;
/// The whole circle of tags.
const CIRCLE: u128 = 1 << 64;

/// The contacts that the readings of one poll have come by, so that each is fetched once.
pub(in crate::view) type Seen = BTreeMap<(Tag, u16), Contact>;

pub(in crate::view) struct Reading {
    at: Tag,
    travelled: u128,
    pages_left: usize,
    /// The contacts being fetched. While it is empty, a listing is awaited.
    wanted: BTreeSet<Tag>,
    /// The revision of each relay that it has listed.
    listed: BTreeMap<Tag, u16>,
}

impl Reading {
    /// Starts anywhere, so that readings side by side share the fetching.
    pub(in crate::view) fn new(env: &mut Env, is_whole: bool) -> Self {
        Self {
            at: Tag(env.rng.random()),
            travelled: 0,
            pages_left: if is_whole { MAX_PAGES } else { 1 },
            wanted: BTreeSet::new(),
            listed: BTreeMap::new(),
        }
    }

    /// What to ask next, or `None` at the end.
    pub(in crate::view) fn request(&self) -> Option<LegacyMessage> {
        if !self.wanted.is_empty() {
            let tags = self.wanted.iter().copied().collect();
            return Some(LegacyMessage::Fetch { tags });
        }
        (self.travelled < CIRCLE && self.pages_left > 0)
            .then_some(LegacyMessage::List { from: self.at })
    }

    pub(in crate::view) fn lists(&self, contact: &Contact) -> bool {
        self.listed.get(&Tag::of(&contact.id())) == Some(&revision(contact))
    }

    /// Takes an answer. Returns whether it ends the request.
    pub(in crate::view) fn handle(
        &mut self,
        view: &RelayView,
        seen: &mut Seen,
        answer: &LegacyMessage,
    ) -> bool {
        match answer {
            LegacyMessage::Listing {
                from,
                more,
                mentions,
            } if self.request() == Some(LegacyMessage::List { from: *from }) => {
                let end = mentions.last().filter(|_| *more);
                let span = end.map_or(CIRCLE, |end| u128::from(end.tag.0.wrapping_sub(from.0)) + 1);
                self.at = Tag(from.0.wrapping_add(span as u64));
                self.travelled += span;
                self.pages_left -= 1;
                for mention in mentions {
                    self.listed.insert(mention.tag, mention.revision);
                    let held = view.tagged(mention.tag).filter(|held| held.is_listed());
                    if held.is_none_or(|held| revision(&held.card.contact) != mention.revision)
                        && !seen.contains_key(&(mention.tag, mention.revision))
                    {
                        self.wanted.insert(mention.tag);
                    }
                }
                true
            }
            LegacyMessage::Contacts { last, contacts } if !self.wanted.is_empty() => {
                let before = self.wanted.len();
                for contact in contacts {
                    let tag = Tag::of(&contact.id());
                    if self.wanted.remove(&tag) && view.network.verify(contact) {
                        seen.entry((tag, revision(contact)))
                            .or_insert_with(|| contact.clone());
                    }
                }
                // After progress, what is missing was lost on the way, and is asked for again.
                if *last && self.wanted.len() == before {
                    self.wanted.clear();
                }
                *last || self.wanted.is_empty()
            }
            _ => false,
        }
    }
}
