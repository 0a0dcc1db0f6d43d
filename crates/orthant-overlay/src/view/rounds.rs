//! A relay's rounds: comparing its roll with a peer's, and feeding its secure tables from the view.
//!
//! A peer's word changes no view. It only decides who is greeted next.

use std::time::Duration;

use orthant_routing::{Env, Id, Slot, Table, Time};
use orthant_wire::{Contact, FULL_DATAGRAM};
use rand::RngExt;
use rand::seq::{IteratorRandom, SliceRandom};

use super::gather::MAX_FIRST_SOURCES;
use super::poll::{Poll, Rule};
use crate::Overlay;
use crate::membership::MembershipEvent;
use crate::overlay::Role;

/// The pause before the first round. It doubles until it is the usual one, so relays that start together meet.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause, so that a peer with a huge roll cannot keep us from asking others.
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// The most relays that one round has us greet because the peer does not list them.
const MAX_DOUBTS: usize = 4;
/// The view is offered to the secure tables again in this many parts, one each round.
const OFFER_PARTS: usize = 16;
/// How long emptied secure slots wait, so that one search of the view serves many.
const REFILL_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Rounds {
    has_joined: bool,
    count: usize,
    pause: Duration,
    next: Option<Time>,
    /// The slots that have lost a peer. The geometry caps their number.
    emptied: Vec<Slot>,
    refill_at: Option<Time>,
}

impl Rounds {
    pub(super) fn has_joined(&self) -> bool {
        self.has_joined
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.next.into_iter().chain(self.refill_at).min()
    }

    fn note_emptied(&mut self, now: Time, slot: Option<Slot>) {
        (self.emptied).extend(slot.filter(|slot| !self.emptied.contains(slot)));
        self.refill_at.get_or_insert(now + REFILL_DELAY);
    }
}

impl Overlay {
    pub(crate) fn follow_tables(&mut self, env: &mut Env, event: &MembershipEvent) {
        let Role::Relay(relay) = &mut self.role else {
            return;
        };
        let rounds = &mut self.rounds;
        match event {
            MembershipEvent::PeerAdded(peer) => {
                relay.greeter.meet(env.now, &self.view, peer);
                self.offer_secure(env, vec![peer.clone()]);
            }
            MembershipEvent::PeerRemoved(peer) if !self.view.is_off() => {
                rounds.note_emptied(env.now, Slot::of(&relay.own.id(), &peer.id()));
            }
            MembershipEvent::Joined if !self.view.is_off() => {
                (rounds.pause, rounds.next) = (FIRST_PAUSE, Some(env.now + FIRST_PAUSE));
                let mut peers: Vec<Contact> = relay.membership.peers().cloned().collect();
                if !std::mem::replace(&mut rounds.has_joined, true) && !peers.is_empty() {
                    self.gatherer.pass_over(&relay.own.id());
                    // The join has just shown that these live, unlike those of an earlier run.
                    peers.shuffle(&mut env.rng);
                    peers.truncate(MAX_FIRST_SOURCES);
                    self.gatherer.fallback = peers;
                    self.gatherer.start(env, &self.view);
                }
            }
            _ => {}
        }
    }

    pub(super) fn run_rounds(&mut self, env: &mut Env) {
        let rounds = &mut self.rounds;
        if rounds.refill_at.take_if(|due| *due <= env.now).is_some() {
            self.refill_secure_slots(env);
        }
        let rounds = &mut self.rounds;
        if rounds.next.is_none_or(|due| due > env.now) {
            return;
        }
        rounds.pause = (rounds.pause * 2).min(self.view.config.round);
        rounds.next = Some(env.now + rounds.pause.mul_f64(env.rng.random_range(1.0..1.2)));
        rounds.count = rounds.count.wrapping_add(1);
        let part = self.view.iter().skip(rounds.count % OFFER_PARTS);
        let part = part.step_by(OFFER_PARTS).cloned().collect();
        self.offer_secure(env, part);
        self.unseat_former_delegates(env.now);
        // Hostile relays can crowd the other tables, but not the secure ones.
        let membership = self.membership().filter(|it| it.is_ready());
        let peer = membership.and_then(|membership| {
            let secure = membership.table(Table::Secure).choose(&mut env.rng);
            secure.or_else(|| membership.peers().choose(&mut env.rng))
        });
        if let Some(peer) = peer.filter(|_| !self.gatherer.is_busy()).cloned() {
            self.gatherer.sample(env, &self.view, peer);
        }
    }

    /// Takes the end of a relay's first poll, or of a round.
    pub(super) fn conclude_at_relay(&mut self, env: &mut Env, poll: &Poll) {
        let Role::Relay(relay) = &mut self.role else {
            return;
        };
        if poll.rule == Rule::Sample {
            let budget = self.view.config.bytes_per_second.max(1);
            let cost = Duration::from_secs(FULL_DATAGRAM as u64) / budget * poll.cells;
            let next = &mut self.rounds.next;
            *next = (*next).max(Some(env.now + cost.min(LONGEST_PAUSE)));
        }
        match (poll.rule, poll.outcome(&self.view)) {
            (Rule::Sample, None) => {}
            (Rule::Sample, Some(outcome)) => {
                let doubts = outcome.denied.iter().sample(&mut env.rng, MAX_DOUBTS);
                let doubts = doubts.into_iter().filter_map(|&tag| self.view.tagged(tag));
                for card in outcome.agreed.iter().chain(doubts.map(|it| &it.card)) {
                    relay.greeter.check(env.now, &self.view, &card.contact);
                }
            }
            (_, None) => self.gatherer.ask_next(env, &self.view),
            (_, Some(outcome)) => {
                self.gatherer.finish_start();
                relay
                    .greeter
                    .start_with(env, &mut self.view, outcome.agreed);
                self.offer_secure(env, self.view.iter().cloned().collect());
            }
        }
    }

    fn refill_secure_slots(&mut self, env: &mut Env) {
        let Role::Relay(relay) = &mut self.role else {
            return;
        };
        let own = relay.own.id();
        let slot_of = |contact: &Contact| Slot::of(&own, &contact.id());
        let mut emptied = std::mem::take(&mut self.rounds.emptied);
        for slot in relay.membership.table(Table::Secure).filter_map(slot_of) {
            emptied.retain(|&other| other != slot);
        }
        if !emptied.is_empty() {
            let fits = |it: &&Contact| slot_of(it).is_some_and(|slot| emptied.contains(&slot));
            self.offer_secure(env, self.view.iter().filter(fits).cloned().collect());
        }
    }

    /// Or a host could seat its keys one after another, each while it was the delegate of its prefix.
    fn unseat_former_delegates(&mut self, now: Time) {
        let Role::Relay(relay) = &mut self.role else {
            return;
        };
        let seated = relay.membership.table(Table::Secure).map(Contact::id);
        let former: Vec<Id> = seated.filter(|id| !self.view.is_delegate(id)).collect();
        for id in former {
            relay.membership.unseat_secure(&id);
            (self.rounds).note_emptied(now, Slot::of(&relay.own.id(), &id));
        }
    }

    pub(super) fn offer_secure(&mut self, env: &mut Env, contacts: Vec<Contact>) {
        let Role::Relay(relay) = &mut self.role else {
            return;
        };
        for contact in contacts {
            if self.view.is_delegate(&contact.id()) {
                relay.membership.offer_secure(env, contact);
            }
        }
    }
}
