//! What colluding relays put in their answers about the relay view.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use orthant_crypto::{Identity, NetworkParams};
use orthant_overlay::{RelayView, Roll, card_hash};
use orthant_wire::Contact;
use orthant_wire::view::{Card, Tag, ViewMessage};

use crate::Population;
use crate::names::named_enum;

named_enum! {
    /// How hostile relays shape views. Each tactic also leaves out honest relays.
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

/// A subtle lie changes one card in this many. At one in eight, a client would see that its sources are split.
const SUBTLE: usize = 9;

/// How far the coalition's sources go with a client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    /// They list the coalition's cards and no others.
    Bold,
    /// They list what honest relays do, but for as many changes as go unnoticed.
    Subtle,
}

impl Manner {
    /// With fewer of a client's sources than this, nothing that they say changes its view.
    pub(crate) const LEAST_TO_SWAY: usize = 3;

    /// Five sources decide alone. Four do so only unnoticed. Three can void the poll, for a new draw.
    pub(crate) fn best_with(sources: usize) -> Self {
        if sources == 4 {
            Self::Subtle
        } else {
            Self::Bold
        }
    }
}

/// Cards, and their roll.
#[derive(Clone, Default)]
struct Listed {
    cards: BTreeMap<Tag, Card>,
    roll: Roll,
}

impl Listed {
    fn insert(&mut self, card: Card) {
        let tag = Tag::of(&card.contact.id());
        self.remove(tag);
        self.roll.insert(card_hash(&card), tag);
        self.cards.insert(tag, card);
    }

    fn remove(&mut self, tag: Tag) {
        if let Some(card) = self.cards.remove(&tag) {
            self.roll.remove(&card_hash(&card));
        }
    }
}

/// The views that the coalition presents.
pub(crate) struct FalseView {
    network: NetworkParams,
    bold: Listed,
    subtle: Listed,
    /// The cards that no honest relay would list: made up, or placed in a prefix that they only claim.
    unproven: Vec<Card>,
    markers: Vec<(Arc<Identity>, Contact)>,
    /// By the client's host.
    manners: BTreeMap<usize, Manner>,
    marked: BTreeMap<usize, Listed>,
    /// The client whose circuit each member is about to get.
    expected: BTreeMap<Tag, usize>,
}

impl FalseView {
    pub(super) fn new(population: &Population) -> Self {
        Self {
            network: population.network().clone(),
            bold: Listed::default(),
            subtle: Listed::default(),
            unproven: Vec::new(),
            markers: Vec::new(),
            manners: BTreeMap::new(),
            marked: BTreeMap::new(),
            expected: BTreeMap::new(),
        }
    }

    pub(super) fn list(&mut self, card: Card, is_unproven: bool) {
        self.unproven.extend(is_unproven.then(|| card.clone()));
        self.bold.insert(card);
    }

    /// Lists a host that does not run, with a profile like the members'.
    pub(super) fn make_up(&mut self, population: &Population, host: usize) {
        let model = self.bold.cards.values().find_map(|it| it.profile.clone());
        let sign = |body| self.network.sign_profile(&population.identity(host), body);
        let card = Card {
            contact: population.contact(host).clone(),
            address: 0,
            profile: model.as_ref().and_then(|model| sign(model.body()).ok()),
        };
        self.list(card, true);
    }

    /// From now on some of the `members` have another contact for each client.
    pub(super) fn mark_with(&mut self, population: &Population, members: &[usize]) {
        let markers = members.iter().take(MARKERS);
        self.markers = markers.filter_map(|&host| population.relay(host)).collect();
    }

    /// Builds the subtle lie on an honest relay's view. Adding a card gains more than hiding one.
    pub(crate) fn copy(&mut self, honest: &RelayView) {
        // A variant changes two cards: it is listed, and the true one is not.
        self.markers.truncate(honest.len() / SUBTLE / 2);
        let changes = honest.len() / SUBTLE - 2 * self.markers.len();
        let is_honest = |card: &&Card| !self.bold.cards.contains_key(&Tag::of(&card.contact.id()));
        let is_unheld = |card: &&Card| honest.get(&card.contact.id()).is_none();
        let added: Vec<&Card> = self
            .unproven
            .iter()
            .filter(is_unheld)
            .take(changes)
            .collect();
        let hidden = honest.cards().filter(is_honest).take(changes - added.len());
        for card in honest.cards().chain(added) {
            self.subtle.insert(card.clone());
        }
        hidden.for_each(|card| self.subtle.remove(Tag::of(&card.contact.id())));
    }

    pub(crate) fn treat(&mut self, client: usize, manner: Manner) {
        self.manners.insert(client, manner);
        self.marked.remove(&client);
    }

    pub(crate) fn expect(&mut self, clients: BTreeMap<Tag, usize>) {
        self.expected = clients;
    }

    pub(super) fn expected(&self, member: Tag) -> Option<usize> {
        self.expected.get(&member).copied()
    }

    /// The answer to a request for the view, or `None` if the message is no such request.
    pub(super) fn answer(
        &mut self,
        client: Option<usize>,
        request: &ViewMessage,
    ) -> Option<Vec<ViewMessage>> {
        let mut listed = match client.and_then(|client| self.manners.get(&client)) {
            _ if !request.is_request() => return None,
            Some(Manner::Subtle) => &self.subtle,
            Some(Manner::Bold) | None => &self.bold,
        };
        if let Some(client) = client.filter(|_| !self.markers.is_empty()) {
            let mark = || with_variants(&self.network, listed.clone(), &self.markers, client);
            listed = self.marked.entry(client).or_insert_with(mark);
        }
        let card_of = |tag| listed.cards.get(&tag).cloned();
        Some(listed.roll.answer(request, card_of))
    }
}

/// Puts in contacts that outrank the true ones, and whose port tells which client dials them.
fn with_variants(
    network: &NetworkParams,
    mut listed: Listed,
    markers: &[(Arc<Identity>, Contact)],
    client: usize,
) -> Listed {
    for (identity, contact) in markers {
        let port = 5000 + (client % 60_000) as u16;
        let address = SocketAddr::new(contact.addresses()[0].ip(), port);
        if let Some(card) = listed.cards.get(&Tag::of(&contact.id())).cloned() {
            let contact = network.sign_contact(identity, 2, vec![address]);
            listed.insert(Card { contact, ..card });
        }
    }
    listed
}
