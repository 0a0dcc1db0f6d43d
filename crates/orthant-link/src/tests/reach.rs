//! A relay tells no one its contact until a stranger's datagram has reached it.

use orthant_wire::Peer;

use super::net::{ANSWER, INITIATION, Net, OFFER, OTHER_PORT, address, ms};
use crate::LinkEvent;

/// Node 0 is unproven; 1 and 2 are not.
fn net(seed: u64) -> Net {
    let mut net = Net::new(seed);
    net.relay(|config| config.announce = false);
    net.relay(|_| {});
    net.relay(|_| {});
    net
}

#[test]
fn an_open_port_is_proved_within_the_first_handshake() {
    let mut net = net(1);
    // One proof is enough, so the second handshake has no copy.
    for (peer, halves_so_far) in [(1, 3), (2, 5)] {
        net.send(0, peer, b"hello");
        net.run(ms(100));
        assert_eq!(net.nodes[peer].inbox[0].0, net.peer(0));
        assert_eq!(net.captured(INITIATION).len(), peer);
        assert_eq!(net.captured(ANSWER).len(), halves_so_far);
    }
}

#[test]
fn behind_a_firewall_a_relay_is_a_client_until_a_copy_gets_through() {
    let mut net = net(2);
    net.lose(|packet| packet.from.port() == OTHER_PORT);
    net.send(0, 1, b"hello");
    net.run(ms(100));
    let (as_client, _) = net.nodes[1].inbox.pop().unwrap();
    assert!(matches!(as_client, Peer::Client(_)));

    net.lose(|_| false);
    assert_eq!(net.connect(0, 2), net.peer(0));
    assert_eq!(net.connect(0, 1), net.peer(0));
    assert_eq!(net.events(1), [LinkEvent::Closed(as_client)]);
    assert_eq!((net.links(1), net.events(0)), (1, vec![]));
}

#[test]
fn two_lost_copies_do_not_hide_a_relay() {
    let (mut net, mut copies) = (net(3), 0);
    net.lose(move |packet| {
        copies += u32::from(packet.from.port() == OTHER_PORT);
        packet.from.port() == OTHER_PORT && copies <= 2
    });
    net.send(0, 1, b"hello");
    net.run(ms(100));
    assert_eq!(net.nodes[1].inbox[0].0, net.peer(0));
}

#[test]
fn the_copy_goes_only_to_the_asker_and_stays_under_three_times_its_bytes() {
    let mut net = net(4);
    net.lose(|_| true);
    net.send(0, 1, b"hello");
    net.run(ms(1));
    let (offer, source) = (net.captured(OFFER), address(9, 9));
    let replies: Vec<_> = offer
        .iter()
        .flat_map(|half| net.inject(1, source, &half.payload))
        .collect();
    assert_eq!(replies.len(), 3);
    assert!(replies.iter().all(|reply| reply.to == source));
    let sent: usize = replies.iter().map(|reply| reply.payload.len()).sum();
    assert!(sent <= 3 * offer[0].payload.len());
}
