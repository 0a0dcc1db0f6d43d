use std::time::Duration;

use orthant::{ErrorKind, Identity, Network, Node, Role, Route, Target};

use crate::support::{network, pattern};

const ROUTES: [Route; 3] = [Route::Onion, Route::Anonymous, Route::Open];

#[tokio::test]
async fn every_route_returns_every_size_unchanged_from_relays_and_keys() {
    let (testnet, client) = network(12).await;
    let targets = [
        testnet.nodes()[7].address().unwrap(),
        Target::key("weather"),
    ];
    for caller in [&client, &testnet.nodes()[2], &testnet.nodes()[7]] {
        for (route, target) in ROUTES
            .into_iter()
            .flat_map(|route| targets.iter().map(move |target| (route, target)))
        {
            for len in [0, 1, 1 << 20] {
                let request = pattern(len);
                let reply = caller.with_route(route).request(target, &request).await;
                assert!(
                    reply.unwrap() == request,
                    "{len} bytes by {route} to {target:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_reply_over_the_limit_is_an_error_and_one_at_it_is_not() {
    let (_testnet, client) = network(4).await;
    let (client, target) = (client.with_reply_limit(10_000), Target::key("x"));
    assert_eq!(
        client
            .request(&target, &pattern(10_000))
            .await
            .unwrap()
            .len(),
        10_000
    );
    assert_eq!(
        client
            .request(&target, &pattern(10_001))
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::TooLarge
    );
}

#[tokio::test]
async fn only_the_open_route_names_a_relay_as_the_sender() {
    let (testnet, _) = network(12).await;
    let target = testnet.nodes()[7].address().unwrap();
    for route in ROUTES {
        let caller = testnet.nodes()[2].with_route(route);
        caller.request(&target, b"hello").await.unwrap();
        let path = testnet.trace(&caller, &target);
        assert_eq!(
            path.last().map(|end| (end.relay, end.role)),
            Some((7, Role::Responder)),
            "{route}"
        );
        assert_eq!(
            path.iter().any(|sighting| sighting.named_sender == Some(2)),
            route == Route::Open,
            "{route}"
        );
        assert_eq!(path[0].sees_target, route != Route::Onion);
    }
}

#[tokio::test]
async fn a_small_network_carries_open_routes_and_says_what_a_circuit_lacks() {
    let case = async |relays: usize| {
        let (_testnet, client) = network(relays).await;
        let target = Target::key("x");
        assert_eq!(
            client
                .with_route(Route::Open)
                .request(&target, b"a")
                .await
                .unwrap(),
            b"a"
        );
        match client.request(&target, b"a").await {
            Ok(reply) => assert_eq!((relays, &reply[..]), (3, &b"a"[..])),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::TooFewRelays);
                assert!(
                    error
                        .to_string()
                        .contains(&format!("({} missing)", 3 - relays)),
                    "{error}"
                );
            }
        }
    };
    tokio::join!(case(1), case(2), case(3));
}

#[tokio::test]
async fn a_relay_that_does_not_listen_refuses_and_an_absent_one_is_offline() {
    let (testnet, client) = network(4).await;
    let deaf = Node::builder(testnet.network())
        .relay("127.0.0.1:0".parse().unwrap())
        .start()
        .await
        .unwrap();
    assert_eq!(
        client
            .request(&deaf.address().unwrap(), b"")
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Refused
    );
    let absent = Target::node(Identity::generate().public_key());
    assert_eq!(
        client.request(&absent, b"").await.unwrap_err().kind(),
        ErrorKind::Offline
    );
}

#[tokio::test]
async fn a_dead_network_and_a_stopped_node_are_errors_of_their_own() {
    let (testnet, client) = network(3).await;
    let file: Network = testnet.network();
    client.shutdown().await;
    assert_eq!(
        client
            .request(&Target::key("x"), b"")
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Stopped
    );
    drop(testnet);
    let config = orthant::Config::default().with_timeout(Duration::from_millis(300));
    assert_eq!(
        Node::builder(file)
            .config(config)
            .start()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::NetworkUnreachable
    );
}

#[tokio::test]
async fn errors_give_the_error_beneath_as_their_source() {
    use std::error::Error;

    let missing = Network::load("no such file").unwrap_err();
    let cause = missing.source().unwrap().downcast_ref::<std::io::Error>();
    assert_eq!(cause.unwrap().kind(), std::io::ErrorKind::NotFound);

    let (_testnet, client) = network(1).await;
    let too_few = client.request(&Target::key("x"), b"").await.unwrap_err();
    assert!(too_few.source().unwrap().to_string().contains("2 missing"));
}

#[test]
fn a_node_stops_with_the_runtime_that_drives_it() {
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let (_testnet, client) = runtime().block_on(network(1));
    let failed = runtime().block_on(client.request(&Target::key("x"), b""));
    assert!(failed.unwrap_err().to_string().contains("runtime"));
}
