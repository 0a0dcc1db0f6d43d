//! The relays that victims draw their paths from.
//!
//! Every victim's view holds them all, so its hostile share is the network's. `orthant sim eclipse`
//! measures how far real views stray from that.

use std::collections::HashMap;

use orthant_onion::Relays;
use orthant_routing::{Id, Random};
use orthant_wire::Contact;
use rand::RngExt;

use super::Tactic;
use crate::{Population, hostile};

pub(super) struct World<'a> {
    pub(super) population: &'a Population,
    pub(super) hostile: Vec<bool>,
    pub(super) share: f64,
    /// None if hostile relays only watch.
    pub(super) tactic: Option<Tactic>,
    hosts: HashMap<Id, usize>,
}

impl<'a> World<'a> {
    pub(super) fn new(population: &'a Population, share: f64, tactic: Option<Tactic>) -> Self {
        Self {
            population,
            hostile: hostile::choose(population, share),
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
