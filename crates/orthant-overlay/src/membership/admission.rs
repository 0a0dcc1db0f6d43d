//! How a relay enters the tables: only after it has answered at its address.

use std::collections::VecDeque;
use std::time::Duration;

use orthant_routing::{Admission, Env, Id, Slot, Time};
use orthant_wire::Contact;
use orthant_wire::membership::{Digest, MembershipMessage};
use rand::RngExt;

use super::keepalive::Watched;
use super::{Membership, MembershipEvent};

/// The most candidates that are being pinged at once.
const MAX_PROBES: usize = 256;
/// The most silent relays that are remembered.
const MAX_FAILURES: usize = 128;
/// How long a silent relay is not dialled again on another's word (Olszak §4.5).
const FAILURE_MEMORY: Duration = Duration::from_secs(60);

/// Why a relay outside the tables is pinged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It would enter the regular tables or the neighbourhood set.
    Regular,
    /// Its link is open now, so a second ping shows its true round-trip time.
    #[cfg(feature = "thesis")]
    Measure,
    /// It would take this secure slot with this score.
    Secure(Slot, u64),
    /// It was lost, and may be on the far side of a partition.
    Heal,
}

struct Probe {
    id: Id,
    #[cfg(feature = "thesis")]
    contact: Contact,
    purpose: Purpose,
    nonce: u32,
    sent: Time,
    deadline: Time,
}

#[derive(Default)]
pub(super) struct Probes {
    /// Oldest first.
    pending: VecDeque<Probe>,
    /// The best bid for each secure slot since the last timer, so that a batch costs one ping a slot.
    bids: Vec<(Slot, u64, Contact)>,
    bids_due: Option<Time>,
    /// Oldest first, with when each is forgotten.
    failures: VecDeque<(Digest, Time)>,
}

impl Probes {
    pub(super) fn next_timeout(&self) -> Option<Time> {
        self.bids_due
            .or(self.pending.front().map(|probe| probe.deadline))
    }

    pub(super) fn note_failure(&mut self, now: Time, id: &Id) {
        if self.failures.len() == MAX_FAILURES {
            self.failures.pop_front();
        }
        self.failures
            .push_back((Digest::of(id), now + FAILURE_MEMORY));
    }

    pub(super) fn failures(&self) -> impl Iterator<Item = Digest> {
        self.failures.iter().map(|(digest, _)| *digest)
    }

    fn has_failed(&self, id: &Id) -> bool {
        let digest = Digest::of(id);
        self.failures().any(|failed| failed == digest)
    }
}

impl Membership {
    /// Offers a relay to the secure tables. It is verified and pinged before it enters.
    pub fn offer_secure(&mut self, env: &mut Env, contact: Contact) {
        let id = contact.id();
        let Some((slot, score)) = self.tables.secure_bid(env, &id) else {
            return;
        };
        let outbid = |probe: &Probe| matches!(probe.purpose, Purpose::Secure(other, bid) if other == slot && bid <= score);
        let earlier = self.probes.bids.iter().position(|bid| bid.0 == slot);
        if earlier.is_some_and(|index| self.probes.bids[index].1 <= score)
            || self.probes.pending.iter().any(outbid)
            || (self.probes.has_failed(&id) && !self.tables.is_active(&id))
            || !self
                .tables
                .allows_secure(slot, &Watched::new(contact.clone(), env.now))
            || !self.network.verify(&contact)
        {
            return;
        }
        match earlier {
            Some(index) => self.probes.bids[index] = (slot, score, contact),
            None => self.probes.bids.push((slot, score, contact)),
        }
        self.probes.bids_due.get_or_insert(env.now);
    }

    /// Takes a relay out of the secure tables.
    pub(crate) fn unseat_secure(&mut self, id: &Id) {
        let evicted = self.tables.unseat_secure(id);
        self.report_evicted(evicted);
    }

    /// Treats any message from a relay as a sign of life, and as an offer if the settings say so.
    pub(super) fn note_sender(
        &mut self,
        env: &mut Env,
        relay: &Contact,
        message: &MembershipMessage,
    ) {
        if let Some(peer) = self.hear(env.now, &relay.id()) {
            if peer.contact == *relay || relay.body().sequence <= peer.contact.body().sequence {
                return;
            }
            if peer.contact.prefixes().eq(relay.prefixes()) {
                peer.contact = relay.clone();
                return self
                    .events
                    .push_back(MembershipEvent::PeerAdded(relay.clone()));
            }
            // The relay has changed address, so it enters anew, under the limit on its new IP prefix.
            let moved = self.tables.remove(&relay.id());
            self.report_evicted(moved.into_iter().collect());
            return self.admit(env, relay, None);
        }
        let is_offer = match message {
            MembershipMessage::Notify | MembershipMessage::ListPeers => true,
            MembershipMessage::Ping { .. } | MembershipMessage::Find(_) => {
                self.config.adopt_callers
            }
            _ => false,
        };
        if is_offer {
            self.admit(env, relay, None);
        }
    }

    /// Offers a relay that has just answered at its address.
    pub(super) fn admit(&mut self, env: &mut Env, relay: &Contact, round_trip: Option<Duration>) {
        if round_trip.is_some() || self.tables.wants(&relay.id()) {
            let admission =
                self.tables
                    .offer(relay.id(), Watched::new(relay.clone(), env.now), round_trip);
            self.report(relay, admission);
        }
    }

    /// Pings a relay that someone else has named, if it would enter the tables.
    pub(super) fn consider(&mut self, env: &mut Env, contact: Contact) {
        let id = contact.id();
        if self.tables.get(&id).is_none() && self.tables.wants(&id) && !self.probes.has_failed(&id)
        {
            self.probe(env, contact, Purpose::Regular);
        }
    }

    pub(super) fn probe(&mut self, env: &mut Env, contact: Contact, purpose: Purpose) {
        let (id, pending) = (contact.id(), &self.probes.pending);
        let is_repeat = pending
            .iter()
            .any(|probe| probe.id == id && probe.purpose == purpose);
        if is_repeat
            || pending.len() >= MAX_PROBES
            || id == self.own.id()
            || !self.network.verify(&contact)
        {
            return;
        }
        let nonce = env.rng.random();
        self.send(&contact, MembershipMessage::Ping { nonce });
        let deadline = env.now + self.answer_timeout();
        self.probes.pending.push_back(Probe {
            id,
            #[cfg(feature = "thesis")]
            contact,
            purpose,
            nonce,
            sent: env.now,
            deadline,
        });
    }

    /// Returns whether the pong was asked for.
    pub(super) fn finish_probe(&mut self, env: &mut Env, relay: &Contact, nonce: u32) -> bool {
        let id = relay.id();
        let index = self
            .probes
            .pending
            .iter()
            .position(|probe| probe.nonce == nonce && probe.id == id);
        let Some(probe) = index.and_then(|index| self.probes.pending.remove(index)) else {
            return false;
        };
        let round_trip = env.now.since(probe.sent);
        match probe.purpose {
            Purpose::Secure(_, score) => self.seat_secure(env, relay, score),
            _ => self.admit(env, relay, Some(round_trip)),
        }
        match probe.purpose {
            #[cfg(feature = "thesis")]
            Purpose::Regular if self.selects_by_round_trip() && self.tables.get(&id).is_none() => {
                self.probe(env, probe.contact, Purpose::Measure)
            }
            // The limit on its IP prefix kept it out. Noting it as failed makes the next recovery try another relay.
            Purpose::Regular if self.tables.get(&id).is_none() && self.tables.wants(&id) => {
                self.probes.note_failure(env.now, &id)
            }
            Purpose::Heal => self.rejoin_through(env, relay.clone()),
            _ => {}
        }
        true
    }

    pub(super) fn fail_probe(&mut self, env: &mut Env, id: &Id) {
        // The probe itself stays until its deadline, since a slow relay may still answer.
        if self.probes.pending.iter().any(|probe| probe.id == *id) && !self.probes.has_failed(id) {
            self.probes.note_failure(env.now, id);
        }
    }

    pub(super) fn run_probes(&mut self, env: &mut Env) {
        while self
            .probes
            .failures
            .pop_front_if(|(_, until)| *until <= env.now)
            .is_some()
        {}
        while let Some(probe) = self
            .probes
            .pending
            .pop_front_if(|probe| probe.deadline <= env.now)
        {
            if !self.probes.has_failed(&probe.id) {
                self.probes.note_failure(env.now, &probe.id);
            }
        }
        self.probes.bids_due = None;
        for (slot, score, contact) in std::mem::take(&mut self.probes.bids) {
            if self.tables.is_active(&contact.id()) {
                self.seat_secure(env, &contact, score);
            } else {
                self.probe(env, contact, Purpose::Secure(slot, score));
            }
        }
        // These buffers are shrunk, since a join or a recovery grows them far beyond a quiet relay's needs.
        if self.probes.pending.is_empty() {
            self.probes.pending.shrink_to_fit();
        }
        self.outbox.shrink_to(8);
        self.events.shrink_to(8);
    }

    fn seat_secure(&mut self, env: &mut Env, relay: &Contact, score: u64) {
        let admission =
            self.tables
                .offer_secure(relay.id(), Watched::new(relay.clone(), env.now), score);
        self.report(relay, admission);
    }

    fn report(&mut self, relay: &Contact, admission: Admission<Watched>) {
        self.report_evicted(admission.evicted);
        if admission.added {
            self.events
                .push_back(MembershipEvent::PeerAdded(relay.clone()));
        }
    }

    pub(super) fn report_evicted(&mut self, evicted: Vec<Watched>) {
        self.events.extend(
            evicted
                .into_iter()
                .map(|peer| MembershipEvent::PeerRemoved(peer.contact)),
        );
    }
}
