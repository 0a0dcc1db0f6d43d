//! The relays that victims draw their paths from.
//!
//! Every victim's view holds them all, so its hostile share is the network's. `orthant sim eclipse`
//! measures how far real views stray from that.

use std::collections::HashMap;

use orthant_onion::Relays;
use orthant_overlay::capacity_floor;
use orthant_routing::{Id, Random};
use orthant_wire::Contact;
use rand::RngExt;

use super::{Capacities, Tactic};
use crate::visits::lines::mixed_mbit;
use crate::{Population, hostile};

pub(super) struct World<'a> {
    pub(super) population: &'a Population,
    pub(super) hostile: Vec<bool>,
    pub(super) share: f64,
    /// None if hostile relays only watch.
    pub(super) tactic: Option<Tactic>,
    hosts: HashMap<Id, usize>,
    /// Which hosts state too little capacity to be drawn.
    slow: Vec<bool>,
}

impl<'a> World<'a> {
    pub(super) fn new(
        population: &'a Population,
        share: f64,
        tactic: Option<Tactic>,
        capacities: Capacities,
    ) -> Self {
        let hostile = hostile::choose(population, share);
        let mixed = mixed_mbit();
        let stated = |host: usize| match capacities {
            _ if hostile[host] && tactic.is_some() => u32::MAX,
            Capacities::Even => 40,
            Capacities::Mixed => mixed[host % mixed.len()] as u32,
        };
        let hosts = 0..population.len();
        let floor = capacity_floor(hosts.clone().map(|it| (stated(it), 1.0)).collect());
        Self {
            population,
            slow: hosts.map(|it| stated(it) <= floor).collect(),
            hostile,
            share,
            tactic,
            hosts: population.ids().iter().copied().zip(0..).collect(),
        }
    }

    pub(super) fn host_of(&self, relay: &Contact) -> usize {
        self.hosts[&relay.id()]
    }

    pub(super) fn is_hostile(&self, relay: &Contact) -> bool {
        self.hostile[self.host_of(relay)]
    }

    pub(super) fn uses(&self, part: fn(Tactic) -> bool) -> bool {
        self.tactic.is_some_and(part)
    }
}

impl Relays for World<'_> {
    fn count(&self) -> usize {
        self.population.len()
    }

    fn sample(&self, rng: &mut Random) -> Option<Contact> {
        let host = rng.random_range(0..self.count());
        Some(self.population.contact(host).clone())
    }

    fn get(&self, id: &Id) -> Option<Contact> {
        Some(self.population.contact(*self.hosts.get(id)?).clone())
    }

    fn all(&self) -> Vec<Contact> {
        let hosts = 0..self.count();
        hosts
            .map(|it| self.population.contact(it).clone())
            .collect()
    }
}

/// A view that these hosts have left.
pub(super) struct Without<'a>(pub(super) &'a World<'a>, pub(super) &'a [usize]);

impl Without<'_> {
    fn lists(&self, relay: &Contact) -> bool {
        self.1.is_empty() || !self.1.contains(&self.0.host_of(relay))
    }
}

impl Relays for Without<'_> {
    fn count(&self) -> usize {
        self.0.count() - self.1.len()
    }

    fn sample(&self, rng: &mut Random) -> Option<Contact> {
        self.0.sample(rng).filter(|it| self.lists(it))
    }

    fn get(&self, id: &Id) -> Option<Contact> {
        self.0.get(id).filter(|it| self.lists(it))
    }

    fn all(&self) -> Vec<Contact> {
        self.0
            .all()
            .into_iter()
            .filter(|it| self.lists(it))
            .collect()
    }

    fn is_slow(&self, relay: &Contact) -> bool {
        self.0.slow[self.0.host_of(relay)]
    }
}
