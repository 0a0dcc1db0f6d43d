//! Long round trips, narrow lines, and a network that is too busy to answer.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use orthant_overlay::{Overlay, OverlayEvent, Privacy, Roll, SendSpec, card_hash};
use orthant_routing::{Env, Time};
use orthant_sim::{Population, Simulation};
use orthant_wire::view::{Card, Tag};
use orthant_wire::{FULL_DATAGRAM, Message};

use crate::support::*;

#[test]
fn relays_list_each_other_and_seldom_retry_however_long_a_round_trip_is() {
    const RELAYS: usize = 20;
    for round_trip in [600, 2400].map(Duration::from_millis) {
        let mut network = Simulation::new(Population::new(RELAYS, 1));
        network.set_latency(round_trip / 2);
        for host in 0..RELAYS {
            network.start_relay(host, relay(usual()));
            network.run_for(round_trip);
        }
        network.run_for(seconds(120));
        let client = start_client(&mut network, &[0, 1, 2]);
        // Long enough for most links to lapse.
        network.run_for(seconds(200));
        for (host, node) in network.nodes() {
            assert!(node.is_ready() && node.view().len() == RELAYS, "{host}");
        }

        let seen = watch(&mut network);
        for from in (0..RELAYS).chain([client]) {
            for privacy in [Privacy::Open, Privacy::Anonymous] {
                let spec = SendSpec {
                    exact: true,
                    acknowledge: true,
                    privacy,
                    ..SendSpec::new(id(&network, (from + 7) % RELAYS), 0)
                };
                network.with(from, |node, env| node.send(env, spec, Vec::new()).unwrap());
            }
        }
        let events = events(&mut network, 60 * round_trip);
        let is_acknowledged = |(_, event): &&(usize, OverlayEvent)| {
            matches!(event, OverlayEvent::SendDone { result: Ok(()), .. })
        };
        let acknowledged = events.iter().filter(is_acknowledged).count();
        assert_eq!(acknowledged, 2 * (RELAYS + 1), "{round_trip:?}");
        let seen = seen.borrow();
        let retried = seen.iter().filter(|it| it.forward.heading.attempt > 0);
        assert!(retried.count() * 4 < seen.len(), "{round_trip:?}");
    }
}

/// What sources list, and how they answer.
struct Sources {
    population: Population,
    cards: BTreeMap<Tag, Card>,
    roll: Roll,
}

impl Sources {
    fn listing(relays: usize) -> Self {
        let (population, mut roll) = (Population::new(relays, 1), Roll::default());
        let cards = (0..relays).map(|host| {
            let (card, tag) = (card(&population, host), Tag::of(&population.ids()[host]));
            roll.insert(card_hash(&card), tag);
            (tag, card)
        });
        Self {
            cards: cards.collect(),
            population,
            roll,
        }
    }

    /// Has a client read its first view from 7 sources, over a line that brings it `rate` bytes a second and
    /// queues so many cells. Returns the time that this takes, and the cells that the sources send.
    fn read_over(&self, round_trip: Duration, rate: u32, queue: u32) -> (Duration, usize) {
        let (env, network) = (&mut Env::seeded(1), self.population.network().clone());
        let mut client = Overlay::new(env, usual(), network, None);
        let file = (0..7).map(|host| self.population.contact(host).clone());
        client.join(env, file.collect());
        let cell_time = seconds(FULL_DATAGRAM as u64) / rate;
        let (mut line, mut free_at, mut sent) = (VecDeque::new(), Time::ZERO, 0);
        while !client.is_ready() {
            while let Some((source, Message::View(request))) = client.poll_message() {
                let card_of = |tag| self.cards.get(&tag).cloned();
                for answer in self.roll.answer(&request, card_of) {
                    sent += 1;
                    if free_at.since(env.now + round_trip) < cell_time * queue {
                        free_at = free_at.max(env.now + round_trip) + cell_time;
                        line.push_back((free_at, source.clone(), answer));
                    }
                }
            }
            let due = client.poll_timeout().unwrap();
            match line.pop_front_if(|(arrival, ..)| *arrival <= due) {
                Some((arrival, source, answer)) => {
                    env.advance_to(arrival);
                    client.handle_message(env, &source, Message::View(answer));
                }
                None => {
                    env.advance_to(due);
                    client.handle_timeout(env);
                }
            }
        }
        assert_eq!(client.view().len(), self.cards.len());
        (env.now.since(Time::ZERO), sent)
    }
}

#[test]
fn a_first_view_comes_about_as_fast_as_the_line_allows() {
    let (sources, round_trip) = (Sources::listing(2000), Duration::from_millis(100));
    let (took, needed) = sources.read_over(round_trip, 12_000_000, 100);
    println!("a fast line: {took:?}, {needed} cells");
    assert!(took < 9 * round_trip, "{took:?}");
    let (took, sent) = sources.read_over(Duration::from_millis(600), 12_000_000, 100);
    println!("a long line: {took:?}, {sent} cells");
    assert!(took < seconds(6) && sent == needed, "{took:?} {sent}");
    let least = seconds((needed * FULL_DATAGRAM) as u64) / 8000;
    for (queue, slowdown) in [(4, 3.5), (16, 1.4), (35, 1.2), (1000, 1.2)] {
        let (took, sent) = sources.read_over(round_trip, 8000, queue);
        println!("64 kbit/s, a queue of {queue}: {took:?} against {least:?}, {sent} cells");
        assert!(took < least.mul_f64(slowdown) && sent < needed * 4 / 3);
    }
}

#[test]
fn retries_slow_down_while_nothing_is_acknowledged() {
    const MESSAGES: usize = 1000;
    let mut network = build(10, usual());
    let spec = SendSpec {
        exact: true,
        acknowledge: true,
        ..SendSpec::new(id(&network, 1), 0)
    };
    network.with(1, |node, _| node.defer_acknowledgements());
    let seen = watch(&mut network);
    network.with(0, |node, env| {
        (0..MESSAGES).for_each(|_| _ = node.send(env, spec.clone(), Vec::new()).unwrap())
    });
    let sent = || seen.borrow().iter().filter(|it| it.from == 0).count();
    network.run_for(seconds(10));
    assert!(
        (MESSAGES + 256..MESSAGES + 500).contains(&sent()),
        "{}",
        sent()
    );
    // They are put off, and none is left out.
    network.run_for(seconds(150));
    assert_eq!(sent(), 4 * MESSAGES);
}
