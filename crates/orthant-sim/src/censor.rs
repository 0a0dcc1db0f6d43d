//! The tactic `grind-holders`: keeping a known address from being read.
//!
//! Each day's seats come from the nodes' own ranking, over the whole network. Whole nodes then visit
//! a service once for each pattern of hostile seats that came up, and each thing that such holders can do.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use orthant_crypto::Identity;
use orthant_link::Families;
use orthant_node::Target;
use orthant_onion::descriptor::label_to_read;
use orthant_routing::{Env, Id, Profile};
use orthant_store::pool::{self, Ranking};
use orthant_store::{HOLDERS, OwnedAddress, Store, StoreConfig};
use orthant_testkit::nodes::{self, Handle, Machine, Net, identity, sleep, spawn};
use orthant_wire::IpPrefix;
use rand::RngExt;

use crate::report::{ratio, share_error};

const DAYS: usize = 4000;
/// The IDs that the censor tries each day, for each relay of the network.
const TRIES_PER_RELAY: usize = 10;
/// The share of honest relays that the host's view lacks, and the same for the visitor's.
const UNKNOWN: f64 = 0.05;
/// The relays of the network of whole nodes.
const RELAYS: usize = 10;
/// Visits to one service. They end before its host publishes again, which would refresh stale copies.
const VISITS_A_SERVICE: usize = 50;
const V4: Families = Families {
    v4: true,
    v6: false,
};

/// For each of the visitor's seats, whether it is hostile or was not written to.
type Pattern = [bool; HOLDERS];

/// What a hostile holder does, after it has told the host that the descriptor is stored.
#[derive(Clone, Copy)]
enum Misdeed {
    Silence,
    Denial,
    /// It has none, and says that the visitor's clock is wrong.
    WrongClock,
    /// It serves an earlier descriptor, whose gateways swallow what they are sent.
    StaleCopy,
}

/// What the hostile seats do, in turn.
const PLANS: [&[Misdeed]; 5] = {
    use Misdeed::*;
    [
        &[Silence],
        &[Denial],
        &[WrongClock],
        &[StaleCopy],
        &[Silence, StaleCopy],
    ]
};

/// The share of days on which a known address cannot be read, and half its 95% interval.
pub fn censored(nodes: usize, hostile: f64, seed: u64) -> (f64, f64) {
    let days = patterns(nodes, hostile, seed, DAYS, true);
    let lost = days_lost(days, seed);
    (ratio(lost, DAYS), share_error(lost, DAYS))
}

/// How many days have each pattern. Without `prefixes` it is a private network, where IDs decide.
fn patterns(
    nodes: usize,
    hostile: f64,
    seed: u64,
    days: usize,
    prefixes: bool,
) -> BTreeMap<Pattern, usize> {
    let rng = &mut Env::seeded(seed).rng;
    let mut ids: Vec<Id> = (0..nodes).map(|_| Id::random(rng)).collect();
    let hostile = (hostile * nodes as f64).round() as usize;
    let prefix = |relay: usize| {
        let ip = IpAddr::V4(Ipv4Addr::from_bits((relay as u32) << 16));
        prefixes.then(|| IpPrefix::of(ip))
    };
    let mut patterns = BTreeMap::new();
    for _ in 0..days {
        let ranking = Ranking::new(&Id::random(rng));
        let tried = (0..TRIES_PER_RELAY * nodes).map(|_| Id::random(rng));
        let best = ranking.first(HOLDERS.min(hostile), tried.map(|id| (None, id, id)));
        ids[..best.len()].copy_from_slice(&best);
        let [written, read] = [(); 2].map(|()| {
            let known = (0..nodes).filter(|&relay| relay < hostile || !rng.random_bool(UNKNOWN));
            ranking.first(HOLDERS, known.map(|it| (prefix(it), ids[it], it)))
        });
        let is_useless = |relay: &usize| *relay < hostile || !written.contains(relay);
        let pattern = std::array::from_fn(|seat| read.get(seat).is_none_or(is_useless));
        *patterns.entry(pattern).or_default() += 1;
    }
    patterns
}

/// The days on which any plan makes a visit fail.
fn days_lost(days: BTreeMap<Pattern, usize>, seed: u64) -> usize {
    nodes::run(seed, Duration::from_millis(20), async move {
        let (mut net, mut keys) = (Net::unfounded(false), BTreeMap::new());
        for _ in 0..RELAYS {
            let machine = Machine::new(V4);
            let config = machine.relay_config(&net);
            keys.extend(config.links.relay.clone().map(|(key, it)| (it.id(), key)));
            net.add(machine, config).await;
        }
        sleep(Duration::from_secs(5)).await;
        let (days, mut lost): (Vec<_>, _) = (days.into_iter().collect(), 0);
        for batch in days.chunks(VISITS_A_SERVICE / PLANS.len()) {
            let mut victim = Victim::start(&net, &keys).await;
            for (pattern, count) in batch {
                let mut is_read = true;
                for plan in PLANS {
                    is_read = is_read && victim.is_reached(pattern, plan).await;
                }
                lost += if is_read { 0 } else { *count };
            }
        }
        lost
    })
}

/// A relay with a seat, and the stores that it can answer from in place of its honest one.
struct Seat {
    relay: Handle,
    deaf: Store,
    empty: Store,
    stale: Store,
}

impl Seat {
    /// Starts a misdeed, or ends it.
    fn toggle(&mut self, misdeed: Misdeed, is_on: bool) {
        let other = match misdeed {
            Misdeed::Silence => &mut self.deaf,
            Misdeed::Denial | Misdeed::WrongClock => &mut self.empty,
            Misdeed::StaleCopy => &mut self.stale,
        };
        (self.relay).with(|node, _| std::mem::swap(&mut node.stack_mut().store, other));
        let lies = is_on && matches!(misdeed, Misdeed::WrongClock);
        self.relay
            .machine
            .set_clock_offset(86_400 * i64::from(lies));
    }
}

/// A service that has restarted, its holders, and a visitor.
struct Victim {
    address: Target,
    seats: Vec<Seat>,
    visitor: Handle,
    visits: u8,
    _host: Handle,
}

impl Victim {
    async fn start(net: &Net, keys: &BTreeMap<Id, Arc<Identity>>) -> Self {
        let visitor = Machine::new(V4).client(net).await;
        let now = visitor.with(|_, env| env.unix_time);
        let label = |key: &Identity, later| label_to_read(&key.public(), now + later);
        let mut candidates = std::iter::repeat_with(identity);
        let key = candidates.find(|key| label(key, 0) == label(key, 3600));
        let key = key.expect("there is no last key");
        let place = OwnedAddress::new(&key.public(), &label(&key, 0)).expect("a generated key");
        let place = place.query().location.key;

        Self::host(net, &key).await.kill();
        let holders =
            visitor.stack(|it| pool::holders(it.overlay.view(), &net.params, &place, HOLDERS));
        let seats = holders.into_iter().map(|contact| {
            let (relay, own) = (
                net.relay(contact.id()),
                (keys[&contact.id()].clone(), contact),
            );
            relay.with(|node, env| {
                let config = || StoreConfig::for_profile(Profile::Default);
                let mut store = |own| Store::new(env, config(), net.params.clone(), own);
                Seat {
                    relay: relay.clone(),
                    deaf: store(None),
                    empty: store(Some(own.clone())),
                    stale: std::mem::replace(&mut node.stack_mut().store, store(Some(own))),
                }
            })
        });
        Self {
            address: Target::Service(key.public()),
            seats: seats.collect(),
            visitor,
            visits: 0,
            _host: Self::host(net, &key).await,
        }
    }

    async fn host(net: &Net, key: &Arc<Identity>) -> Handle {
        let host = Machine::new(V4).client(net).await;
        let service = host.serve(key, None).await.expect("no one attacks yet");
        spawn(async move {
            while let Some(stream) = service.accept().await {
                spawn(async move { _ = stream.read_to_end().await });
            }
        });
        host
    }

    /// Whether a first visit, with the default timeout, gets through.
    async fn is_reached(&mut self, pattern: &Pattern, plan: &[Misdeed]) -> bool {
        let toggle = |seats: &mut [Seat], is_on| {
            let hostile = seats.iter_mut().zip(pattern).filter(|(_, it)| **it);
            for ((seat, _), &misdeed) in hostile.zip(plan.iter().cycle()) {
                seat.toggle(misdeed, is_on);
            }
        };
        self.visits += 1;
        toggle(&mut self.seats, true);
        let visitor = self.visitor.with_isolation([self.visits]);
        let is_reached = visitor.connect(&self.address).await.is_ok();
        toggle(&mut self.seats, false);
        is_reached
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_seats(hostile: usize) -> Pattern {
        std::array::from_fn(|seat| seat < hostile)
    }

    #[test]
    fn grinding_keys_takes_every_seat_only_where_prefixes_do_not_count() {
        let taken = |prefixes| patterns(200, 0.2, 1, 100, prefixes).remove(&first_seats(HOLDERS));
        assert_eq!(taken(true), None);
        assert!(taken(false) > Some(30));
    }

    #[test]
    fn a_visit_gets_past_four_hostile_holders_and_not_past_eight() {
        let days = [(first_seats(4), 1), (first_seats(HOLDERS), 10)];
        assert_eq!(days_lost(days.into(), 1), 10);
    }

    #[test]
    #[ignore = "long: the figures of the docs"]
    fn few_days_are_censored_at_2000_relays() {
        for hostile in [0.1, 0.2] {
            let (lost, error) = censored(2000, hostile, 1);
            println!("{hostile} hostile: {lost} of days, give or take {error}");
            assert!(lost <= 0.01 && error < 0.002);
        }
    }
}
