//! A node whose floor is above what its relays speak. `scripts/upgrade.py` runs the real first release.

use orthant_crypto::{Handshake, HandshakeKeys, Identity, NetworkParams, Pattern, Secret, hash};
use orthant_node::{Command, ErrorKind, Node};
use orthant_testkit::Packet;
use orthant_wire::Codec;
use orthant_wire::datagram::{HandshakePacket, MAC_LEN, Observed};

use crate::harness::*;

/// What a relay of the first release replies to a datagram, if anything.
fn response(params: &NetworkParams, relay: &Identity, datagram: &Packet) -> Option<Packet> {
    let body = datagram.payload.split_last_chunk::<MAC_LEN>()?.0;
    let Ok(HandshakePacket::Initiation { sender, noise, .. }) = HandshakePacket::decode(body)
    else {
        return None;
    };
    let prologue = &[&b"orthant link\x01"[..], params.id(), &relay.public().0].concat();
    let link = relay.link_secret();
    let keys = HandshakeKeys {
        prologue,
        local: Some(&link),
        ..HandshakeKeys::default()
    };
    let mut handshake =
        network(|network| Handshake::responder(&mut network.rng, Pattern::XkPsk3, keys));
    handshake.read(&noise).unwrap();
    let noise = handshake.write(&Observed(datagram.from).encode()).unwrap();
    let mut payload = HandshakePacket::Response {
        receiver: sender,
        sender: 1,
        noise: noise.try_into().unwrap(),
    }
    .encode();
    let key = Secret::new(hash(
        "orthant v1 link mac",
        &[prologue, link.public(), &[0; 32]],
    ));
    payload.extend(key.mac::<MAC_LEN>(&payload));
    Some(Packet {
        from: datagram.to,
        to: datagram.from,
        payload,
        ..datagram.clone()
    })
}

#[test]
fn a_client_or_relay_that_finds_only_outdated_relays_says_so() {
    run(async {
        let (net, old) = (Net::unfounded(true), identity());
        let contact = net
            .params
            .sign_contact(&old, 1, Machine::new(V4).addresses());
        let net = net.through(vec![contact]);
        let machines = [Machine::new(V4), Machine::new(V4)];
        start_capture();
        let client = machines[0].spawn(machines[0].client_config(&net));
        let relay = machines[1].spawn(machines[1].relay_config(&net));
        for node in [&client, &relay] {
            assert!(
                !node
                    .node(Node::waiting_for)
                    .unwrap()
                    .contains("min_protocol")
            );
        }
        sleep(LATENCY).await;
        for datagram in end_capture() {
            if let Some(response) = response(&net.params, &old, &datagram) {
                network(|network| network.inject(response, LATENCY));
            }
        }
        for node in [&client, &relay] {
            let error = node.call(Command::Join(0)).await.err().unwrap();
            assert_eq!(error.kind, ErrorKind::NetworkUnreachable);
            assert!(error.to_string().contains("min_protocol"), "{error}");
            assert!(
                node.node(Node::waiting_for)
                    .unwrap()
                    .contains("min_protocol")
            );
        }
    });
}
