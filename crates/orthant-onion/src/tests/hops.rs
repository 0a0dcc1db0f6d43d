//! Which handshake each hop gets, who can answer it, and how many hops there can be.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use orthant_crypto::KemSecret;
use orthant_wire::circuit::HopNumber;
use orthant_wire::{Codec, ContactBody, ProfileBody};

use super::*;
use crate::classical::ClassicalOffer;

/// Each relay that was asked to be a hop, and the protocol that it was asked in.
type Asked = Rc<RefCell<Vec<(usize, u8)>>>;

/// Notes the requests for hops. The relays in `old` drop the messages of protocol 2, as the first release does.
fn watch(net: &mut Net, old: &'static [usize]) -> Asked {
    let asked = Asked::default();
    let note = asked.clone();
    net.filter(move |from, to, message| {
        match message {
            CircuitMessage::Create(..) => note.borrow_mut().push((to, 1)),
            CircuitMessage::Offer(..) if old.contains(&from) || old.contains(&to) => return false,
            CircuitMessage::Offer(..) => note.borrow_mut().push((to, 2)),
            _ => {}
        }
        true
    });
    asked
}

/// Puts a profile for `relay` in the view. The onion layer leaves its signature to the view.
fn state(net: &mut Net, relay: usize, highest: u8) {
    let body = ProfileBody {
        sequence: 1,
        lifetime: 1,
        protocols: 1..=highest,
        capacity: 0,
        transports: Vec::new(),
        extensions: Vec::new(),
    };
    net.profiles
        .insert(net.view[relay].id(), RelayProfile::new(body, [0; 64]));
}

fn client_with(net: &mut Net, hops: usize) -> usize {
    net.add_client(OnionConfig {
        hops,
        ..OnionConfig::default()
    })
}

fn offer_to(net: &mut Net, relay: &Contact) -> HopOffer {
    HopOffer::new(&mut net.env.rng, &net.network, relay, KemSecret::generate()).unwrap()
}

#[test]
fn at_floor_1_a_hop_is_hybrid_unless_its_relay_or_the_one_before_is_old() {
    const OLD: &[usize] = &[0, 1, 2];
    let mut net = Net::at_floor(1, 8, 8);
    (OLD.len()..8).for_each(|relay| state(&mut net, relay, 2));
    let (asked, mut mixes) = (watch(&mut net, OLD), BTreeSet::new());
    for _ in 0..60 {
        let client = client_with(&mut net, 3);
        let (tunnel, path) = net.tunnel(client, Purpose::Overlay);
        let [first, second, third] = [0, 1, 2].map(|hop| OLD.contains(&path[hop]));
        let protocols =
            [first, first || second, second || third].map(|is_old| 2 - u8::from(is_old));
        assert_eq!(
            asked.take(),
            Vec::from_iter(path.into_iter().zip(protocols))
        );
        mixes.insert(protocols);

        net.nodes[client].send_tunnelled(&mut net.env, &Peer::Tunnel(tunnel), vec![7]);
        net.settle();
        let carried =
            net.take_events(|event| matches!(event, OnionEvent::Tunnelled(..)).then_some(()));
        assert_eq!(carried.len(), 1);
    }
    assert_eq!(mixes.len(), 5, "{mixes:?}");
}

#[test]
fn at_floor_2_no_missing_or_stale_profile_and_no_silence_makes_a_hop_classical() {
    let mut net = Net::new(8, 8);
    (0..4).for_each(|relay| state(&mut net, relay, 1));
    let asked = watch(&mut net, &[3, 7]);
    for _ in 0..10 {
        let client = client_with(&mut net, 3);
        net.tunnel(client, Purpose::Overlay);
    }
    assert!(asked.take().iter().all(|&(_, protocol)| protocol == 2));
}

#[test]
fn at_floor_2_a_relay_neither_takes_nor_passes_on_a_classical_offer() {
    for floor in [1, 2] {
        let mut net = Net::at_floor(floor, 2, 2);
        let client = client_with(&mut net, 1);
        let (tunnel, path) = net.tunnel(client, Purpose::Overlay);
        let other = 1 - path[0];
        let offer = ClassicalOffer::new(&mut net.env.rng, &net.network, &net.view[other]);
        let (offer, from) = (offer.unwrap().bytes(), net.peer(client));
        net.nodes[other].handle_message(
            &mut net.env,
            &from,
            CircuitMessage::Create(CircuitId(1), offer),
        );
        assert_eq!(net.nodes[other].circuits(), usize::from(floor == 1));

        let asked = watch(&mut net, &[]);
        let extend = Command::Extend(net.view[other].clone(), offer);
        net.nodes[client].command_as_owner(&mut net.env, tunnel, extend);
        net.settle();
        assert_eq!(asked.take().len(), usize::from(floor == 1));
    }
}

#[test]
fn the_third_relay_refuses_to_add_a_fourth_for_a_client_or_a_relay() {
    for (hops, owner_is_relay) in [(2, false), (3, false), (2, true), (3, true)] {
        let mut net = Net::new(6, 6);
        let config = OnionConfig {
            hops,
            ..OnionConfig::default()
        };
        let identity = Identity::generate(&mut net.env.rng);
        let contact = net
            .network
            .sign_contact(&identity, 1, vec![([12, 0, 0, 1], 1).into()]);
        let owner = net.add(config, owner_is_relay.then_some((&identity, &contact)));
        let (tunnel, path) = net.tunnel(owner, Purpose::Overlay);
        let extra = (0..6).find(|relay| !path.contains(relay)).unwrap();
        let (asked, relay) = (watch(&mut net, &[]), net.view[extra].clone());
        let offer = Command::Offer(offer_to(&mut net, &relay).bytes());
        // The offer goes first, as when cells are reordered.
        for command in [offer, Command::NextHop(relay)] {
            net.nodes[owner].command_as_owner(&mut net.env, tunnel, command);
        }
        net.settle();
        assert_eq!(
            asked.take(),
            Vec::from_iter((hops < 3).then_some((extra, 2)))
        );
    }
    assert!(HopNumber::decode(&[0]).is_err() && HopNumber::decode(&[4]).is_err());
}

#[test]
fn only_the_relay_that_is_named_can_read_and_answer_an_offer() {
    let mut net = Net::new(0, 1);
    let [named, other] = [(); 2].map(|()| Identity::generate(&mut net.env.rng));
    let contact = net
        .network
        .sign_contact(&named, 1, vec![([12, 0, 0, 1], 1).into()]);
    // The other relay has even its link key.
    let body = ContactBody {
        link_key: *other.link_secret().public(),
        ..contact.body().clone()
    };
    let mut offer = offer_to(&mut net, &Contact::new(body, [0; 64]));
    let mut answer =
        |identity| hop::answer(&mut net.env.rng, &net.network, identity, &offer.bytes());
    assert!(answer(&other).is_err());
    let (_, right) = answer(&named).unwrap();
    let mut unsigned = right.clone();
    *unsigned.last_chunk_mut().unwrap() = other.sign("orthant v2 answer", &[]);
    assert!(!offer.read(&unsigned) && offer.read(&right));
}

#[test]
fn a_repeated_offer_gets_the_same_answer_and_another_gets_none() {
    let mut net = Net::new(1, 1);
    let (client, relay) = (client_with(&mut net, 1), net.view[0].clone());
    let [first, second] = [(); 2].map(|()| offer_to(&mut net, &relay).bytes());
    let from = net.peer(client);
    let answers = [first.clone(), first, second].map(|offer| {
        let offer = CircuitMessage::Offer(CircuitId(1), HopNumber::FIRST, offer);
        net.nodes[0].handle_message(&mut net.env, &from, offer);
        net.nodes[0].poll_message().map(|sent| sent.message)
    });
    assert!(answers[0].is_some() && answers[0] == answers[1] && answers[2].is_none());
}
