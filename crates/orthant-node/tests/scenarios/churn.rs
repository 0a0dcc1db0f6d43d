//! Visits while relays die. Pinned relays and kept last relays must not cost them.

use std::time::Duration;

use orthant_node::Target;
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::apps::*;
use crate::harness::*;

struct Town {
    net: Net,
    services: Vec<(Handle, Target)>,
    clients: Vec<Handle>,
    visits: usize,
    failures: Vec<String>,
}

impl Town {
    async fn new(relay_count: usize, pairs: usize) -> Self {
        let mut net = relays(relay_count).await;
        net.bootstrap = net.relays.iter().take(5).map(Handle::contact).collect();
        sleep(MINUTE).await;
        let (mut services, mut clients) = (Vec::new(), Vec::new());
        for _ in 0..pairs {
            services.push(net.service().await);
            clients.push(net.client().await);
        }
        let mut town = Self {
            net,
            services,
            clients,
            visits: 0,
            failures: Vec::new(),
        };
        town.visit().await;
        assert_eq!(std::mem::take(&mut town.failures), [""; 0]);
        town.visits = 0;
        town
    }

    /// Has every client visit a service anew, with the default timeout.
    async fn visit(&mut self) {
        let mut visits = Vec::new();
        for (number, client) in self.clients.iter().enumerate() {
            let (_, service) =
                self.services[(number + self.visits / self.clients.len()) % self.services.len()];
            let client = client.with_isolation(now().as_micros().to_be_bytes());
            visits.push(task(async move { echo(&client, &service).await }));
        }
        for visit in visits {
            self.visits += 1;
            self.failures
                .extend(visit.await.err().map(|it| format!("{:?}: {it}", now())));
        }
    }

    fn served(&self) -> f64 {
        println!(
            "{} of {} visits failed: {:#?}",
            self.failures.len(),
            self.visits,
            self.failures
        );
        1.0 - self.failures.len() as f64 / self.visits as f64
    }
}

/// The first visits start at the moment of the deaths, and the rest each minute.
async fn with_a_third_killed(relay_count: usize, pairs: usize) -> f64 {
    let mut town = Town::new(relay_count, pairs).await;
    sleep(MINUTE).await;
    network(|network| town.net.relays.shuffle(&mut network.rng));
    town.net.relays[..relay_count / 3]
        .iter()
        .for_each(Handle::kill);
    for _ in 0..5 {
        join!(town.visit(), sleep(MINUTE));
    }
    town.served()
}

/// Each relay dies with the same chance in every minute, and a new one takes its place.
async fn with_relays_that_live_an_hour(relay_count: usize, pairs: usize, span: Duration) -> f64 {
    let mut town = Town::new(relay_count, pairs).await;
    for minute in 1..=span.as_secs() / 60 {
        let dies = |_: &mut Handle| network(|network| network.rng.random_bool(1.0 / 60.0));
        let dead: Vec<Handle> = town.net.relays.extract_if(.., dies).collect();
        dead.iter().for_each(Handle::kill);
        town.net.bootstrap = town
            .net
            .relays
            .iter()
            .take(5)
            .map(Handle::contact)
            .collect();
        for _ in dead {
            town.net.add_relay(Machine::new(V4), |_| {}).await;
        }
        match minute % 5 {
            0 => join!(town.visit(), sleep(MINUTE)).0,
            _ => sleep(MINUTE).await,
        }
    }
    town.served()
}

#[test]
fn visits_succeed_after_a_third_of_the_relays_die_at_once() {
    run(async { assert!(with_a_third_killed(30, 10).await >= 0.98) });
}

#[test]
fn visits_succeed_among_relays_that_live_an_hour() {
    run(async { assert!(with_relays_that_live_an_hour(24, 4, 2 * HOUR).await >= 0.98) });
}

#[test]
#[ignore = "takes minutes"]
fn so_do_99_in_100_of_many_after_a_third_die() {
    run(async { assert!(with_a_third_killed(60, 100).await >= 0.99) });
}

#[test]
#[ignore = "takes minutes"]
fn so_do_99_in_100_of_many_among_short_lived_relays() {
    run(async { assert!(with_relays_that_live_an_hour(60, 20, 4 * HOUR).await >= 0.99) });
}
