//! Ties the view to the rest of the node: whom to ask, and feeding the secure tables.

use std::time::Duration;

use orthant_routing::{Env, Slot, Table, Time};
use orthant_wire::view::ViewMessage;
use orthant_wire::{Contact, Message, Peer};
use rand::seq::{IteratorRandom, SliceRandom};

use super::{MAX_VIEW, ViewConfig};
use crate::membership::MembershipEvent;
use crate::overlay::Role;
use crate::{DropCause, Overlay};

/// A new relay greets every other if it knows no more than this many. In a network so small, each relay matters.
const MAX_GREETED: usize = 128;
/// The most bootstrap relays, and the most remembered ones, that are kept as sources of the first view.
const MAX_SOURCES: usize = 64;
/// How long emptied secure slots wait, so that one search of the view serves many.
const REFILL_DELAY: Duration = Duration::from_secs(1);
/// How often the view is told that the table peers live.
const WITNESS_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Upkeep {
    bootstrap: Vec<Contact>,
    remembered: Vec<Contact>,
    /// A relay's first view is being read, after which it greets the others.
    must_greet: bool,
    has_rounds: bool,
    witnessed: Option<Time>,
    /// The slots that have lost a peer. The geometry caps their number.
    emptied: Vec<Slot>,
    refill_at: Option<Time>,
}

impl Upkeep {
    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.refill_at
    }
}

impl Overlay {
    /// Reads the whole view of `via`: a tunnel, so that no relay sees whose view it fills.
    pub fn refresh_view(&mut self, env: &mut Env, via: Peer) {
        if !self.view.is_off() {
            self.gatherer.refresh(env, via);
        }
    }

    /// Gathers the view at the pace of `config` from now on. The capacity stays.
    pub fn set_view_pace(&mut self, config: &ViewConfig) {
        self.view.config = ViewConfig {
            capacity: self.view.config.capacity,
            ..*config
        };
    }

    pub(crate) fn set_bootstrap(&mut self, env: &mut Env, mut bootstrap: Vec<Contact>) {
        bootstrap.shuffle(&mut env.rng);
        self.upkeep.bootstrap = bootstrap
            .into_iter()
            .filter(|contact| self.network.verify(contact))
            .take(MAX_SOURCES)
            .collect();
        if let Role::Client(_) = self.role {
            let sources = [&self.upkeep.bootstrap[..], &self.upkeep.remembered].concat();
            self.gatherer.start(env, &self.view, sources);
        }
    }

    pub(crate) fn recall(&mut self, env: &mut Env, contacts: &[Contact]) {
        // As old as can be, so that they are not passed on, and go unless someone mentions them.
        for contact in contacts.iter().take(MAX_VIEW) {
            self.view.learn(env.now, contact, u16::MAX);
        }
        if let Role::Client(_) = self.role {
            let known = contacts
                .iter()
                .filter(|contact| self.view.get(&contact.id()) == Some(contact));
            self.upkeep.remembered = known.cloned().sample(&mut env.rng, MAX_SOURCES);
            self.gatherer.add_sources(self.upkeep.remembered.clone());
        }
    }

    pub(crate) fn handle_view(&mut self, env: &mut Env, from: &Peer, message: ViewMessage) {
        let serves = matches!(self.role, Role::Relay(_)) && !matches!(from, Peer::Tunnel(_));
        let mut news = Vec::new();
        match message {
            ViewMessage::Hello if serves => {}
            ViewMessage::List { from: tag } if serves => {
                self.witness_tables_if_stale(env);
                self.outbox
                    .push_back((from.clone(), Message::View(self.view.listing(env.now, tag))));
            }
            ViewMessage::Fetch { tags } if serves => {
                self.outbox.extend(
                    self.view
                        .contacts(&tags)
                        .into_iter()
                        .map(|part| (from.clone(), Message::View(part))),
                );
            }
            ViewMessage::Listing {
                from: tag,
                more,
                mentions,
            } => {
                if !self.gatherer.handle_listing(
                    env,
                    &mut self.view,
                    from.key(),
                    (tag, more),
                    &mentions,
                ) {
                    return self.drops.count(DropCause::Unexpected);
                }
                if let (Role::Client(client), Peer::Relay(source)) = (&mut self.role, from) {
                    client.first_hops.add_source(source);
                }
            }
            ViewMessage::Contacts { last, contacts } => {
                news =
                    self.gatherer
                        .handle_contacts(env, &mut self.view, from.key(), last, contacts);
            }
            _ => return self.drops.count(DropCause::Unexpected),
        }
        news.extend(
            from.contact()
                .filter(|contact| self.view.witness(env.now, contact))
                .cloned(),
        );
        self.offer_secure(env, news);
        self.greet_if_due();
    }

    pub(crate) fn follow_tables(&mut self, env: &mut Env, event: &MembershipEvent) {
        let Role::Relay(relay) = &mut self.role else {
            return;
        };
        match event {
            MembershipEvent::PeerAdded(peer) => {
                self.view.witness(env.now, peer);
                relay.membership.offer_secure(env, peer.clone());
            }
            MembershipEvent::PeerRemoved(peer) if !self.view.is_off() => {
                let slot = Slot::of(&relay.own.id(), &peer.id());
                self.upkeep
                    .emptied
                    .extend(slot.filter(|slot| !self.upkeep.emptied.contains(slot)));
                self.upkeep.refill_at.get_or_insert(env.now + REFILL_DELAY);
            }
            MembershipEvent::Joined if !self.view.is_off() => {
                // The join has just tried the bootstrap relays, so only those in the tables surely live.
                let mut sources: Vec<Contact> = relay.membership.peers().cloned().collect();
                sources.shuffle(&mut env.rng);
                sources.sort_by_key(|source| {
                    self.upkeep
                        .bootstrap
                        .iter()
                        .all(|known| known.id() != source.id())
                });
                self.gatherer.start(env, &self.view, sources);
                self.upkeep.must_greet = true;
                if !std::mem::replace(&mut self.upkeep.has_rounds, true) {
                    self.gatherer.schedule_round(env, &self.view, 0);
                }
            }
            _ => {}
        }
    }

    pub(crate) fn run_view(&mut self, env: &mut Env) {
        self.gatherer.handle_timeout(env, &self.view);
        self.greet_if_due();
        if self.gatherer.is_round_due(env.now) {
            self.witness_tables_if_stale(env);
            // Hostile relays can crowd the other tables, but not the secure ones.
            let peer = self
                .membership()
                .filter(|membership| membership.is_ready())
                .and_then(|membership| {
                    let secure = membership.table(Table::Secure).choose(&mut env.rng);
                    secure
                        .or_else(|| membership.peers().choose(&mut env.rng))
                        .cloned()
                });
            let page = self.gatherer.round(env, &mut self.view, peer);
            self.offer_secure(env, page);
        }
        if self
            .upkeep
            .refill_at
            .take_if(|due| *due <= env.now)
            .is_some()
        {
            self.refill_secure_slots(env);
        }
    }

    fn refill_secure_slots(&mut self, env: &mut Env) {
        let Role::Relay(relay) = &mut self.role else {
            return;
        };
        let own = relay.own.id();
        let slot_of = |contact: &Contact| Slot::of(&own, &contact.id());
        let mut emptied = std::mem::take(&mut self.upkeep.emptied);
        for slot in relay.membership.table(Table::Secure).filter_map(slot_of) {
            emptied.retain(|&other| other != slot);
        }
        if !emptied.is_empty() {
            for contact in self
                .view
                .iter()
                .filter(|contact| slot_of(contact).is_some_and(|slot| emptied.contains(&slot)))
            {
                relay.membership.offer_secure(env, contact.clone());
            }
        }
    }

    fn offer_secure(&mut self, env: &mut Env, contacts: Vec<Contact>) {
        if let Some(membership) = self.membership_mut() {
            contacts
                .into_iter()
                .for_each(|contact| membership.offer_secure(env, contact));
        }
    }

    /// All news of living relays starts here: with those whom the tables keep alive.
    fn witness_tables_if_stale(&mut self, env: &mut Env) {
        let Role::Relay(relay) = &self.role else {
            return;
        };
        if self
            .upkeep
            .witnessed
            .is_some_and(|last| env.now.since(last) < WITNESS_INTERVAL)
        {
            return;
        }
        self.upkeep.witnessed = Some(env.now);
        for contact in relay.membership.peers().chain([&relay.own]) {
            self.view.witness(env.now, contact);
        }
    }

    fn greet_if_due(&mut self) {
        let Role::Relay(relay) = &self.role else {
            return;
        };
        if !self.gatherer.is_starting()
            && std::mem::take(&mut self.upkeep.must_greet)
            && self.view.len() <= MAX_GREETED
            && self.view.room() > 0
        {
            let others = self
                .view
                .iter()
                .filter(|contact| contact.id() != relay.own.id());
            self.outbox.extend(others.map(|contact| {
                (
                    Peer::Relay(contact.clone()),
                    Message::View(ViewMessage::Hello),
                )
            }));
        }
    }
}
