//! What colluding relays put in their answers about the relay view.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use orthant_crypto::{Identity, NetworkParams};
use orthant_wire::Contact;
use orthant_wire::view::{MAX_CONTACTS, Mention, PAGE, Tag, ViewMessage};

use crate::Population;
use crate::names::named_enum;

named_enum! {
    /// How hostile relays shape views. Each tactic also leaves out every honest relay.
    Tactic {
        /// They list contacts whose keys they hold, at addresses where no one answers.
        FakeContacts = "fake-contacts",
        /// They give each client contacts of their own that no one else gets.
        MarkContact = "mark-contact",
        /// They do no more than that.
        HideHonest = "hide-honest",
        /// Each host answers under many keys, which also claim an address in another IP prefix.
        ManyKeys = "many-keys",
    }
}

/// How many members sign a variant for each client. One would mark it.
const MARKERS: usize = 16;

/// A client, as far as the coalition can tell them apart.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Victim {
    /// It asked from this host.
    Host(u64),
    /// It asked the member with this tag through this circuit.
    Circuit(Tag, u64),
}

type Listed = BTreeMap<Tag, Contact>;

/// The view that the coalition presents.
pub(super) struct FalseView {
    network: NetworkParams,
    listed: Listed,
    markers: Vec<(Arc<Identity>, Contact)>,
    variants: BTreeMap<Victim, Listed>,
}

impl FalseView {
    pub(super) fn new(population: &Population) -> Self {
        Self {
            network: population.network().clone(),
            listed: Listed::new(),
            markers: Vec::new(),
            variants: BTreeMap::new(),
        }
    }

    pub(super) fn list(&mut self, contact: &Contact) {
        self.listed.insert(Tag::of(&contact.id()), contact.clone());
    }

    /// From now on some of the `members` have another contact for each client.
    pub(super) fn mark_with(&mut self, population: &Population, members: &[usize]) {
        let markers = members.iter().take(MARKERS);
        self.markers = markers.filter_map(|&host| population.relay(host)).collect();
    }

    /// The answer to a request for the view, or `None` if the message is no such request.
    pub(super) fn answer(
        &mut self,
        victim: Option<Victim>,
        request: &ViewMessage,
    ) -> Option<Vec<ViewMessage>> {
        if let Some(victim) = victim.filter(|victim| !self.variants.contains_key(victim)) {
            let variants = self.sign_variants(self.variants.len());
            self.variants.insert(victim, variants);
        }
        let variants = victim.and_then(|victim| self.variants.get(&victim));
        let shown = |tag: &Tag| {
            let variant = variants.and_then(|variants| variants.get(tag));
            variant.or_else(|| self.listed.get(tag))
        };
        Some(match request {
            &ViewMessage::List { from } => {
                let tags = self.listed.range(from..).chain(self.listed.range(..from));
                let mentions = tags.take(PAGE).filter_map(|(tag, _)| {
                    Some(Mention {
                        tag: *tag,
                        revision: shown(tag)?.body().sequence as u16,
                        age: 0,
                    })
                });
                vec![ViewMessage::Listing {
                    from,
                    more: self.listed.len() > PAGE,
                    mentions: mentions.collect(),
                }]
            }
            ViewMessage::Fetch { tags } => {
                let count = tags.len().div_ceil(MAX_CONTACTS);
                let part = |(tags, part): (&[Tag], usize)| ViewMessage::Contacts {
                    last: part == count,
                    contacts: tags.iter().filter_map(shown).cloned().collect(),
                };
                tags.chunks(MAX_CONTACTS).zip(1..).map(part).collect()
            }
            _ => return None,
        })
    }

    /// Contacts that outrank the true ones, and whose port tells which client dials them.
    fn sign_variants(&self, number: usize) -> Listed {
        let variant = |(identity, contact): &(Arc<Identity>, Contact)| {
            let address = SocketAddr::new(contact.addresses()[0].ip(), 5000 + number as u16);
            let variant = self
                .network
                .sign_contact(identity, 2 + number as u64, vec![address]);
            (Tag::of(&contact.id()), variant)
        };
        self.markers.iter().map(variant).collect()
    }
}
