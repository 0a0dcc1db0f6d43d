//! The defences that a relay's settings turn on, as a sender meets them.

use std::time::Duration;

use orthant::{Config, ErrorKind, Network, Node, Route, Target, Traffic};

use super::{PORT, next, open_port, wait_for_drops};

/// The only relay of a new network, and a client of it.
async fn lone_relay(config: Config) -> (Node, Node) {
    let listen = ([127, 0, 0, 1], 0).into();
    let network = Network::found_with(&config, listen).unwrap();
    let relay = Node::builder(network)
        .config(config)
        .relay(listen)
        .start()
        .await
        .unwrap();
    let client = Node::join(relay.network()).await.unwrap();
    (relay, client)
}

#[tokio::test]
async fn each_switch_refuses_its_own_kind_of_message() {
    let usual = Config::default;
    for (config, expected) in [
        (usual(), [true, true, true]),
        (
            usual().with_refuse_registered_routes(true),
            [false, false, false],
        ),
        (
            usual().with_refuse_anonymous_routes(true),
            [true, false, false],
        ),
        (usual().with_ignore_exact_matches(true), [true, true, false]),
    ] {
        let (relay, client) = lone_relay(config).await;
        let mut inbox = relay.port(PORT).bind().unwrap();
        let (address, key) = (relay.address().unwrap(), Target::key("any"));
        open_port(&client)
            .send_unacknowledged(&address, b"unregistered")
            .await
            .unwrap();
        assert_eq!(next(&mut inbox).await.payload(), b"unregistered");

        let sends = [
            (Route::Open, &address),
            (Route::Anonymous, &key),
            (Route::Anonymous, &address),
        ];
        for ((route, target), is_taken) in sends.into_iter().zip(expected) {
            let sent = client.with_route(route).port(PORT).send(target, b"").await;
            assert_eq!(
                sent.err().map(|error| error.kind()),
                (!is_taken).then_some(ErrorKind::Offline)
            );
        }
        assert_eq!(
            relay
                .status()
                .dropped
                .get("refused")
                .is_some_and(|&count| count > 0),
            expected.contains(&false)
        );
    }
}

#[tokio::test]
async fn what_is_over_a_limit_is_dropped_and_counted_by_cause() {
    let usual = Config::default;
    for (config, cause) in [
        (usual().with_peer_limit(Traffic::OneWay, 10), "peer_limit"),
        (usual().with_total_limit(Traffic::OneWay, 10), "type_limit"),
        (usual().with_total_limit(Traffic::All, 10), "overall_limit"),
    ] {
        let (relay, client) = lone_relay(config).await;
        let (port, address) = (open_port(&client), relay.address().unwrap());
        for _ in 0..100 {
            port.send_unacknowledged(&address, b"").await.unwrap();
        }
        wait_for_drops(&relay, cause, 1).await;
    }
}

#[tokio::test]
async fn only_those_with_the_pre_shared_key_join_a_closed_network() {
    let (_relay, member) = lone_relay(Config::default().with_closed(true)).await;
    let file = member.network().to_toml();
    let keyless: Vec<&str> = file
        .lines()
        .filter(|line| !line.starts_with("pre_shared_key"))
        .collect();
    let network = Network::parse(keyless.join("\n").as_bytes()).unwrap();
    let config = Config::default().with_timeout(Duration::from_secs(2));
    let stranger = Node::builder(network).config(config).start().await;
    assert_eq!(stranger.unwrap_err().kind(), ErrorKind::NetworkUnreachable);
}
