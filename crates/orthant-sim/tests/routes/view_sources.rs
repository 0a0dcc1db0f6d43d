//! What a client makes of sources that lie, dawdle or fall silent.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use orthant_overlay::{Overlay, Roll, card_hash};
use orthant_routing::{Env, Id};
use orthant_sim::Population;
use orthant_wire::view::{Card, Tag, ViewMessage};
use orthant_wire::{Contact, Message, Peer, ProfileBody, TunnelId, WireError};

use crate::support::*;

/// Enough for a roll of several pages.
const RELAYS: usize = 200;

/// A client whose sources the test plays.
struct Client {
    node: Overlay,
    env: Env,
    /// The cells that it has been sent.
    cells: usize,
    /// One message in this many is lost, unless it is 0.
    lose_every: usize,
}

/// The hosts from `RELAYS` on are made up.
fn world() -> (Population, Vec<Card>, Vec<Card>) {
    let population = Population::new(2 * RELAYS, 1);
    let mut honest: Vec<Card> = (0..2 * RELAYS).map(|it| card(&population, it)).collect();
    let made_up = honest.split_off(RELAYS);
    (population, honest, made_up)
}

fn ids(cards: &[Card]) -> BTreeSet<Id> {
    cards.iter().map(|card| card.contact.id()).collect()
}

fn answers(cards: &[Card], request: &ViewMessage) -> Vec<ViewMessage> {
    let (mut roll, tag) = (Roll::default(), |card: &Card| Tag::of(&card.contact.id()));
    cards
        .iter()
        .for_each(|it| roll.insert(card_hash(it), tag(it)));
    roll.answer(request, |it| {
        cards.iter().find(|card| tag(card) == it).cloned()
    })
}

impl Client {
    fn new(population: &Population) -> Self {
        let mut env = Env::seeded(1);
        Self {
            node: Overlay::new(&mut env, usual(), population.network().clone(), None),
            env,
            cells: 0,
            lose_every: 0,
        }
    }

    /// Joins by the first hosts, of which each lists one of `views`.
    fn joined(population: &Population, views: &[&[Card]]) -> Self {
        let mut client = Self::new(population);
        client.join(population, views);
        client
    }

    fn join(&mut self, population: &Population, views: &[&[Card]]) {
        let file: Vec<Contact> = (0..views.len())
            .map(|it| population.contact(it).clone())
            .collect();
        self.node.join(&mut self.env, file.clone());
        self.serve(|peer, request| {
            let host = file.iter().position(|it| Some(it) == peer.contact());
            answers(views[host.unwrap_or(0)], request)
        });
    }

    /// Polls the pinned sources through tunnels. Those beyond `views` are silent.
    fn refresh(&mut self, views: &[&[Card]]) {
        let mut tunnels = (0..).map(|it| Peer::Tunnel(TunnelId(it)));
        self.node
            .refresh_view(&mut self.env, |_| tunnels.next().unwrap());
        self.serve(|peer, request| {
            let &Peer::Tunnel(TunnelId(source)) = peer else {
                panic!("a source is asked directly");
            };
            let view = views.get(source as usize);
            view.map_or(Vec::new(), |view| answers(view, request))
        });
    }

    /// Answers until the client has finished, or for two minutes.
    fn serve(&mut self, answer: impl Fn(&Peer, &ViewMessage) -> Vec<ViewMessage>) {
        let end = self.env.now + seconds(120);
        while self.node.is_refreshing_view() && self.env.now < end {
            let Some((peer, Message::View(request))) = self.node.poll_message() else {
                self.env.advance_to(self.node.poll_timeout().unwrap());
                self.node.handle_timeout(&mut self.env);
                continue;
            };
            for part in answer(&peer, &request) {
                self.cells += 1;
                if !self.cells.is_multiple_of(self.lose_every) {
                    self.node
                        .handle_message(&mut self.env, &peer, Message::View(part));
                }
            }
        }
    }

    fn holds(&self, cards: &[Card]) -> bool {
        let view = self.node.view();
        view.len() == cards.len() && view.cards().all(|card| cards.contains(card))
    }
}

#[test]
fn a_first_view_is_what_most_bootstrap_relays_list() {
    let (population, honest, made_up) = world();
    let mut marking = honest.clone();
    let port = SocketAddr::new(population.address(5).ip(), 5000);
    marking[5] = card_at(&population, 5, vec![port]);
    for lie in [&made_up[..], &marking, &honest[..20]] {
        assert!(Client::joined(&population, &[lie, &honest, &honest]).holds(&honest));
        assert!(Client::joined(&population, &[&honest, lie, lie]).holds(lie));
    }
}

#[test]
fn the_first_source_to_answer_cannot_crowd_out_what_the_others_know() {
    let population = Population::new(90, 1);
    let honest: Vec<Card> = (0..10).map(|host| card(&population, host)).collect();
    let made_up = (10..90).map(|it| card_at(&population, it, vec![population.address(it % 10)]));
    let made_up: Vec<Card> = made_up.collect();
    // First the prefixes of the honest relays would be full, and then the view itself.
    for capacity in [1000, 20] {
        let (mut client, mut config) = (Client::new(&population), usual());
        config.view.capacity = capacity;
        client.node = Overlay::new(&mut client.env, config, population.network().clone(), None);
        client.join(&population, &[&made_up, &honest, &honest]);
        assert!(client.holds(&honest), "{capacity}");
    }
}

#[test]
fn forged_unasked_private_and_crowded_contacts_stay_out() {
    let (population, honest, _) = world();
    let all = &honest[..20];
    let held = |cards: &[Card]| Client::joined(&population, &[cards]).node.view().len();
    let at = |ip: fn(u8) -> [u8; 4]| -> Vec<Card> {
        let card = |host| card_at(&population, host, vec![(ip(host as u8), 4000).into()]);
        (0..20).map(card).collect()
    };
    assert_eq!(held(all), 20);
    assert_eq!(held(&at(|host| [10, host, 0, 1])), 0);
    assert_eq!(held(&at(|host| [50, 1, host, 1])), 8);
    let mut forged = all.to_vec();
    for card in &mut forged {
        card.contact = Contact::new(card.contact.body().clone(), [1; 64]);
    }
    assert_eq!(held(&forged), 0);

    let mut client = Client::new(&population);
    client
        .node
        .join(&mut client.env, vec![all[0].contact.clone()]);
    client.serve(|_, request| match request {
        ViewMessage::AskCards(_) => answers(
            all,
            &ViewMessage::AskCards(all.iter().map(card_hash).collect()),
        ),
        _ => answers(&all[..5], request),
    });
    assert!(client.holds(&all[..5]));
}

#[test]
fn a_withheld_stale_or_borrowed_profile_brings_in_no_relay_below_the_floor() {
    let (population, honest, _) = world();
    let stale = ProfileBody {
        protocols: 1..=1,
        ..profile_body()
    };
    let mut cards = honest[..5].to_vec();
    cards[2].profile = None;
    cards[3].profile = population
        .network()
        .sign_profile(&population.identity(3), &stale)
        .ok();
    cards[4].profile = cards[0].profile.clone();
    assert!(Client::joined(&population, &[&cards]).holds(&cards[..2]));
    let at_floor_1 = population.with_min_protocol(1);
    assert!(Client::joined(&at_floor_1, &[&cards]).holds(&cards[..4]));
}

#[test]
fn three_pinned_sources_change_nothing_even_if_the_others_are_silenced() {
    let (population, honest, made_up) = world();
    let mut client = Client::joined(&population, &[&honest]);
    let lie = &[&honest[5..], &made_up[..5]].concat()[..];
    for honest_answers in 0..=4 {
        client.refresh(&[&[lie; 3][..], &vec![&honest[..]; honest_answers]].concat());
        assert!(client.holds(&honest), "{honest_answers}");
    }
    client.refresh(&[lie, lie, lie, lie, &honest, &honest, &honest]);
    assert!(client.holds(lie));
}

#[test]
fn four_pinned_sources_that_change_much_lose_their_places() {
    let (population, honest, made_up) = world();
    let mut client = Client::joined(&population, &[&honest]);
    let sources = client.node.view_sources().to_vec();
    let (lie, truth) = (&made_up[..], &honest[..]);
    client.refresh(&[lie, lie, lie, lie, truth, truth, truth]);
    assert!(client.holds(truth) && !client.node.is_view_confirmed());
    // A guard can void a poll through circuits, so that alone buys no new draw.
    assert_eq!(client.node.view_sources(), sources);

    client
        .node
        .refresh_view(&mut client.env, |it| Peer::Relay(it.clone()));
    client.serve(|peer, request| {
        let is_hostile = sources[..4].iter().any(|it| Some(it) == peer.contact());
        answers(if is_hostile { lie } else { truth }, request)
    });
    assert!(client.holds(truth));
    assert_ne!(client.node.view_sources(), sources);
    client.refresh(&[lie, lie, lie, lie, lie, truth, truth]);
    assert!(client.holds(lie));
}

#[test]
fn sources_are_drawn_anew_all_together_once_two_have_left() {
    let (population, honest, _) = world();
    let mut client = Client::joined(&population, &[&honest]);
    let sources = client.node.view_sources().to_vec();
    for (gone, kept) in [(1, 7..=7), (2, 0..=2)] {
        let mut living = honest.clone();
        living.retain(|card| !sources[7 - gone..].contains(&card.contact));
        client.refresh(&vec![&living[..]; 7 - gone]);
        let still = client
            .node
            .view_sources()
            .iter()
            .filter(|it| sources.contains(it));
        assert!(
            client.holds(&living) && kept.contains(&still.count()),
            "{gone}"
        );
    }
}

#[test]
fn a_view_arrives_whole_when_messages_are_lost() {
    let (population, honest, _) = world();
    for lose_every in [3, 4, 7, 20] {
        let mut client = Client::new(&population);
        client.lose_every = lose_every;
        client.join(&population, &[&honest]);
        assert!(client.holds(&honest), "{lose_every}");
    }
}

#[test]
fn a_source_that_withholds_cards_delays_the_start_only_briefly() {
    let (population, honest, _) = world();
    let mut client = Client::new(&population);
    let file: Vec<Contact> = honest[..3].iter().map(|it| it.contact.clone()).collect();
    let start = client.env.now;
    client.node.join(&mut client.env, file.clone());
    client.serve(|peer, request| match request {
        ViewMessage::AskCards(_) if peer.contact() == Some(&file[0]) => Vec::new(),
        _ => answers(&honest, request),
    });
    assert!(client.holds(&honest));
    assert!(client.env.now.since(start) < seconds(10));
}

#[test]
fn a_restart_keeps_its_sources_and_fetches_only_what_has_changed() {
    let (population, honest, made_up) = world();
    let first = Client::joined(&population, &[&honest]);
    let (stored, later) = (
        first.node.save_view(),
        [&honest[1..], &made_up[..1]].concat(),
    );
    let mut client = Client::new(&population);
    client.node.restore_view(&mut client.env, &stored).unwrap();
    assert_eq!(client.node.save_view(), stored);
    client.join(&population, &[&later]);
    assert_eq!(
        ids(&client.node.view().cards().cloned().collect::<Vec<_>>()),
        ids(&later)
    );
    assert_eq!(client.node.view_sources(), first.node.view_sources());
    assert!(
        client.cells <= 7 + 2 && first.cells > 40,
        "{}",
        client.cells
    );

    let mut client = Client::new(&population);
    let mut restore = |stored: &[u8]| client.node.restore_view(&mut client.env, stored);
    assert!(restore(&stored[..stored.len() - 1]).is_err());
    let newer = [&[2], &stored[1..]].concat();
    assert_eq!(
        restore(&newer),
        Err(WireError::Invalid { field: "version" })
    );
    assert!(client.node.view().is_empty());
}
