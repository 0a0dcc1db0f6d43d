//! Setting links up, and who each side takes the other for.

use std::net::SocketAddr;

use orthant_crypto::{Identity, NetworkParams, Secret};
use orthant_wire::{
    Codec, Contact, ContactBody, FULL_DATAGRAM, MAX_MESSAGE, MAX_SMALL_MESSAGE, Peer,
    SMALL_DATAGRAM,
};

use super::net::*;
use crate::{Class, DropCause, Families, LinkEvent};

fn v6(host: u16) -> SocketAddr {
    ([0x2a00, host, 0, 0, 0, 0, 0, 1], 7000).into()
}

#[test]
fn the_first_message_arrives_after_one_and_a_half_round_trips() {
    let mut net = Net::pair(1);
    net.send(0, 1, b"hello");
    net.run(LATENCY * 3);
    assert_eq!(net.nodes[1].inbox, [(net.peer(0), b"hello".to_vec())]);
    let info = net.info(0, &net.peer(1));
    assert_eq!(
        (info.observed, info.round_trip),
        (Some(net.address(0)), LATENCY * 2)
    );
}

#[test]
fn class_and_length_choose_the_datagram() {
    for (class, len, datagram) in [
        (Class::Control, 0, SMALL_DATAGRAM),
        (Class::Control, MAX_SMALL_MESSAGE, SMALL_DATAGRAM),
        (Class::Control, MAX_SMALL_MESSAGE + 1, FULL_DATAGRAM),
        (DATA, 1, FULL_DATAGRAM),
        (DATA, MAX_MESSAGE, FULL_DATAGRAM),
    ] {
        let mut net = Net::linked(2);
        net.send_to(0, &net.peer(1), &vec![9; MAX_MESSAGE + 1], class);
        net.send_to(0, &net.peer(1), &vec![9; len], class);
        net.run(secs(1));
        assert_eq!(net.capture()[0].payload.len(), datagram);
        assert_eq!(net.nodes[1].inbox, [(net.peer(0), vec![9; len])]);
        assert_eq!(net.drops(0, DropCause::TooLong), 1);
    }
}

#[test]
fn losing_any_handshake_datagram_loses_no_message() {
    for (kind, losses) in [INITIATION, OFFER, ANSWER, CONFIRM]
        .into_iter()
        .flat_map(|kind| [(kind, 1), (kind, 3)])
    {
        let mut net = Net::pair(3);
        let mut left = losses;
        net.lose(move |packet| {
            left -= i32::from(packet.payload[0] == kind);
            packet.payload[0] == kind && left >= 0
        });
        net.stream(0, &net.peer(1), 0..5, ms(0));
        net.run(ms(250 * losses as u64));
        assert_eq!(
            net.numbers(1),
            [0, 1, 2, 3, 4],
            "type {kind}, lost {losses} times"
        );
        assert_eq!(net.events(0), []);
    }
}

#[test]
fn a_slow_line_needs_one_handshake() {
    let mut net = Net::pair(4);
    net.wire.set_fate(|_, _| vec![ms(400)]);
    net.stream(0, &net.peer(1), 0..50, ms(100));
    net.run(secs(5));
    assert_eq!(net.numbers(1), Vec::from_iter(0..50));
    assert_eq!((net.captured(CONFIRM).len(), net.events(0)), (1, vec![]));
}

#[test]
fn simultaneous_dials_lose_nothing_and_settle() {
    for head_start in 0..4 {
        let mut net = Net::new(5);
        net.relay_at(vec![address(0, 1), v6(1)], |_| {});
        net.relay_at(vec![v6(2), address(1, 1)], |_| {});
        net.send(0, 1, &numbered(0));
        net.run(LATENCY * head_start);
        net.send(1, 0, &numbered(0));
        for number in 1..100 {
            net.send(0, 1, &numbered(number));
            net.send(1, 0, &numbered(number));
            net.run(secs(20));
        }
        for node in [0, 1] {
            assert_eq!(net.numbers(node), Vec::from_iter(0..100));
            assert_eq!((net.links(node), net.events(node)), (1, vec![]));
        }
        let cells = net.captured(TRANSPORT).len();
        assert!(
            cells <= 100 * 2 * 3 + 40,
            "{cells}: a message costs more than a ping and a pong"
        );
    }
}

#[test]
fn either_address_will_do_and_other_families_are_left_alone() {
    let mut net = Net::new(6);
    let relay = net.relay_at(vec![v6(1), address(0, 1)], |_| {});
    let v6_only = net.relay_at(vec![v6(2)], |_| {});
    let v4_only = net.relay(|config| {
        config.families = Families {
            v4: true,
            v6: false,
        }
    });
    net.send(v4_only, relay, b"over IPv4");
    net.send(v4_only, v6_only, b"out of reach");
    net.run(ms(10));
    assert!(net.capture().iter().all(|packet| packet.to.is_ipv4()));
    assert_eq!(
        net.events(v4_only),
        [LinkEvent::Unresponsive(net.peer(v6_only))]
    );

    let no_route = net.client();
    net.wire.hosts[no_route].addresses.push(v6(3));
    net.lose(|packet| packet.to.is_ipv6());
    net.send(no_route, relay, b"without delay");
    net.run(LATENCY * 3);
    assert_eq!(net.nodes[relay].inbox.len(), 2);
}

#[test]
fn a_relay_tries_ipv4_first_and_ipv6_soon_after() {
    for (ipv4_works, reached) in [(true, address(0, 1)), (false, v6(1))] {
        let mut net = Net::new(6);
        net.relay_at(vec![v6(1), address(0, 1)], |_| {});
        net.relay_at(vec![v6(2), address(1, 1)], |_| {});
        net.lose(move |packet| packet.to.is_ipv4() && !ipv4_works);
        net.send(1, 0, b"hello");
        net.run(ms(200) + LATENCY * 3);
        assert_eq!(
            (net.info(1, &net.peer(0)).address, net.nodes[0].inbox.len()),
            (reached, 1)
        );
    }
}

#[test]
fn forged_weak_private_and_own_contacts_are_not_dialled() {
    let mut net = Net::pair(7);
    let mut moved = net.contact(1).body().clone();
    moved.addresses = vec![address(9, 9)];
    let identity = net.network.generate_identity(&mut net.env.rng);
    let private = net
        .network
        .sign_contact(&identity, 1, vec![([127, 0, 0, 1], 7000).into()]);
    let weak = ContactBody {
        link_key: [0; 32],
        addresses: vec![address(9, 9)],
        ..private.body().clone()
    };
    let signature = identity.sign("orthant v1 contact", &[net.network.id(), &weak.encode()]);
    for contact in [
        Contact::new(weak, signature),
        Contact::new(moved, *net.contact(1).signature()),
        private,
        net.contact(0),
    ] {
        net.send_to(0, &Peer::Relay(contact), b"no", DATA);
    }
    net.run(secs(10));
    assert!(net.capture().is_empty());
    assert_eq!(net.drops(0, DropCause::Unreachable), 4);
}

#[test]
fn a_relay_is_believed_only_with_its_own_valid_contact_at_its_own_address() {
    let mut net = Net::pair(8);
    let elsewhere = net.relay(|_| {});
    net.wire.hosts[elsewhere].addresses = vec![address(99, 1)];

    let victim = net.relay(|_| {});
    net.wire.set_down(victim, true);
    let stolen = net.contact(victim);
    let impostor = net.relay_at(vec![net.address(victim)], |config| {
        config.relay.as_mut().unwrap().1 = stolen
    });

    let unsigned = net.relay(|config| {
        let contact = &mut config.relay.as_mut().unwrap().1;
        *contact = Contact::new(contact.body().clone(), [1; 64]);
    });
    let other_network = NetworkParams::new([8; 32], 0, false, None);
    let foreign = net.relay(|config| {
        let (identity, contact) = config.relay.as_mut().unwrap();
        *contact = other_network.sign_contact(identity, 1, contact.addresses().to_vec());
    });
    for liar in [elsewhere, impostor, unsigned, foreign] {
        assert!(
            matches!(net.connect(liar, 1), Peer::Client(_)),
            "node {liar}"
        );
    }
    assert_eq!(net.connect(0, 1), net.peer(0));
}

#[test]
fn a_finish_from_an_address_that_never_got_the_response_proves_nothing() {
    let mut net = Net::pair(9);
    let claimed = net.address(0);
    net.wire.hosts[0].addresses = vec![address(99, 1)];
    net.lose(|packet| packet.payload[0] == CONFIRM);
    net.send(0, 1, b"hello");
    net.run(ms(10));
    assert!(
        net.inject(1, claimed, &net.captured(CONFIRM)[0].payload)
            .is_empty()
    );
    assert_eq!(net.links(1), 0);
}

#[test]
fn a_newer_contact_counts_once_its_address_has_answered() {
    let mut net = Net::linked(11);
    let (identity, old) = net.nodes[1].config.relay.clone().unwrap();
    let newer = Peer::Relay(net.network.sign_contact(&identity, 2, vec![address(50, 1)]));
    net.send_to(0, &newer, b"to an address that is only claimed", DATA);
    assert_eq!(net.connect(1, 0), Peer::Relay(old));

    net.wire.hosts[1].addresses = vec![address(50, 1)];
    net.run(secs(2));
    assert_eq!(net.connect(1, 0), newer);
}

#[test]
fn a_client_shows_each_relay_another_key_and_answers_no_dial() {
    let (mut net, _) = Net::client_and_relay(12);
    let other = net.relay(|_| {});
    net.connect(0, other);
    let key_at = |relay: usize| {
        let table = &net.nodes[relay].links.table;
        table[table.slots()[0]].client_key.unwrap()
    };
    assert_ne!(key_at(1), key_at(other));

    net.send(other, 1, b"hello");
    net.run(ms(10));
    assert!(
        net.inject(0, net.address(other), &net.captured(INITIATION)[0].payload)
            .is_empty()
    );
}

#[test]
fn a_contact_that_borrows_anothers_link_key_gets_no_link() {
    let mut net = Net::linked(1);
    let borrower = Identity::from_seed(&Secret::new([9; 32]));
    let body = ContactBody {
        id: net.network.node_id(&borrower.public()),
        key: borrower.public().0,
        ..net.contact(1).body().clone()
    };
    let signature = borrower.sign("orthant v1 contact", &[net.network.id(), &body.encode()]);
    let borrowed = Contact::new(body, signature);
    assert!(net.network.verify(&borrowed));

    net.send_to(0, &Peer::Relay(borrowed), b"for the borrower", DATA);
    net.run(secs(1));
    net.send(1, 0, b"hello");
    net.run(secs(1));
    assert_eq!(net.nodes[0].inbox, [(net.peer(1), b"hello".to_vec())]);
    assert!(net.nodes[1].inbox.is_empty());
}
