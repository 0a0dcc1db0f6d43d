//! The hosts of a simulation. Every scenario draws them alike, so one seed gives all the same
//! IDs, latencies, failures and routes.

use std::f64::consts::{PI, TAU};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use orthant_crypto::{Identity, NetworkParams, hash};
use orthant_routing::{Id, Random};
use orthant_wire::Contact;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

/// The one-way delay between opposite points of the globe, in milliseconds.
const ANTIPODAL_DELAY: f64 = 100.0;

/// Where a host is: a point on the globe, and the delay of its access line.
#[derive(Clone, Copy)]
struct Location {
    point: [f32; 3],
    access_delay: f32,
    /// The only address at which it receives, whatever its contact claims.
    address: SocketAddr,
}

/// Hosts, numbered from 0, each with an identity, a public address and a place on the globe.
#[derive(Clone)]
pub struct Population {
    seed: u64,
    network: NetworkParams,
    ids: Vec<Id>,
    contacts: Vec<Contact>,
    locations: Vec<Location>,
}

impl Population {
    /// The first `count` hosts of `seed`, in a public network with no puzzle, whose floor is protocol 2.
    pub fn new(count: usize, seed: u64) -> Self {
        let network = NetworkParams::new(
            hash("orthant simulated network", &[&seed.to_be_bytes()]),
            0,
            false,
            None,
        )
        .with_min_protocol(2);
        let mut population = Self {
            seed,
            network,
            ids: Vec::new(),
            contacts: Vec::new(),
            locations: Vec::new(),
        };
        for _ in 0..count {
            population.add_host();
        }
        population
    }

    /// The same hosts in a network with another floor.
    pub fn with_min_protocol(mut self, min_protocol: u8) -> Self {
        self.network = self.network.with_min_protocol(min_protocol);
        self
    }

    /// Adds the next host, and returns its number.
    pub fn add_host(&mut self) -> usize {
        let host = self.len();
        let mut rng = self.rng("host", host);
        // Every block from 11 to 99 is global, which gives some 23,000 prefixes.
        let address = SocketAddr::from((
            [
                rng.random_range(11..100),
                rng.random(),
                rng.random(),
                rng.random(),
            ],
            4000,
        ));
        let contact = self
            .network
            .sign_contact(&self.identity(host), 1, vec![address]);
        let (height, angle): (f64, f64) = (rng.random_range(-1.0..1.0), rng.random_range(0.0..TAU));
        let radius = (1.0 - height * height).sqrt();
        let point = [radius * angle.cos(), radius * angle.sin(), height].map(|axis| axis as f32);
        self.locations.push(Location {
            point,
            access_delay: rng.random_range(1.0..10.0),
            address,
        });
        self.ids.push(contact.id());
        self.contacts.push(contact);
        host
    }

    /// Adds a host that is one more key on the machine of `owner`, and returns its number.
    /// Its contact first claims an address elsewhere.
    pub fn add_key(&mut self, owner: usize) -> usize {
        let host = self.add_host();
        let claimed = self.address(host);
        let address = SocketAddr::new(self.address(owner).ip(), 1024 + (host % 60_000) as u16);
        self.locations[host] = Location {
            address,
            ..self.locations[owner]
        };
        self.contacts[host] =
            self.network
                .sign_contact(&self.identity(host), 1, vec![claimed, address]);
        host
    }

    /// Where a host really receives.
    pub fn address(&self, host: usize) -> SocketAddr {
        self.locations[host].address
    }

    /// A generator that depends on the seed, `purpose` and `index` alone.
    pub fn rng(&self, purpose: &str, index: usize) -> Random {
        let parts: [&[u8]; 3] = [
            &self.seed.to_be_bytes(),
            purpose.as_bytes(),
            &(index as u64).to_be_bytes(),
        ];
        Random::from_seed(hash("orthant simulation", &parts))
    }

    /// How many hosts there are.
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// The network that they share.
    pub fn network(&self) -> &NetworkParams {
        &self.network
    }

    /// Every host's ID.
    pub fn ids(&self) -> &[Id] {
        &self.ids
    }

    /// A host's signed contact.
    pub fn contact(&self, host: usize) -> &Contact {
        &self.contacts[host]
    }

    /// A host's secret key.
    pub fn identity(&self, host: usize) -> Arc<Identity> {
        Arc::new(Identity::generate(&mut self.rng("identity", host)))
    }

    /// What the layers take to run `host` as a relay.
    pub fn relay(&self, host: usize) -> Option<(Arc<Identity>, Contact)> {
        Some((self.identity(host), self.contact(host).clone()))
    }

    /// The one-way delay between two hosts in whole milliseconds: the great circle and both access lines.
    pub fn latency(&self, from: usize, to: usize) -> Duration {
        if from == to {
            return Duration::ZERO;
        }
        let (a, b) = (self.locations[from], self.locations[to]);
        let cosine: f32 = a.point.iter().zip(b.point).map(|(a, b)| a * b).sum();
        let arc = f64::from(cosine.clamp(-1.0, 1.0)).acos() / PI;
        Duration::from_millis(
            (arc * ANTIPODAL_DELAY + f64::from(a.access_delay + b.access_delay)).round() as u64,
        )
    }

    /// Marks a random `share` of the hosts for `purpose`. A greater share marks all that a smaller one does.
    pub fn choose(&self, purpose: &str, share: f64) -> Vec<bool> {
        let mut order: Vec<usize> = (0..self.len()).collect();
        order.shuffle(&mut self.rng(purpose, 0));
        let mut chosen = vec![false; self.len()];
        for &host in order
            .iter()
            .take((share * self.len() as f64).round() as usize)
        {
            chosen[host] = true;
        }
        chosen
    }

    /// Which hosts are alive once the share `failed` has failed.
    pub fn survivors(&self, failed: f64) -> Vec<bool> {
        self.choose("failures", failed)
            .into_iter()
            .map(|failed| !failed)
            .collect()
    }

    /// `count` random pairs of different hosts among those marked; none if fewer than two are.
    pub fn pairs(&self, among: &[bool], count: usize) -> Vec<(usize, usize)> {
        let hosts = marked(among);
        let mut rng = self.rng("pairs", hosts.len());
        (0..count)
            .filter_map(|_| hosts.sample_array(&mut rng).map(|[from, to]| (from, to)))
            .collect()
    }

    /// How many of the marked hosts are nearer to `key` than `id` is.
    pub fn count_nearer(&self, among: &[bool], key: &Id, id: &Id) -> usize {
        let distance = id.distance_squared(key);
        self.ids
            .iter()
            .zip(among)
            .filter(|&(other, &counts)| counts & (other.distance_squared(key) < distance))
            .count()
    }
}

/// The numbers of the marked hosts.
pub fn marked(marks: &[bool]) -> Vec<usize> {
    (0..marks.len()).filter(|&host| marks[host]).collect()
}
