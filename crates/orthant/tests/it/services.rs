use std::collections::HashSet;

use orthant::{Error, ErrorKind, Identity, Node, Role, Route, ServiceOptions, Target};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{echo, network, pattern};

#[tokio::test]
async fn a_service_is_six_relays_away_and_none_of_them_sees_both_ends() {
    let (testnet, client) = network(12).await;
    let host = Node::join(testnet.network()).await.unwrap();
    let address = echo(host.serve("echo").await.unwrap());
    let request = pattern(3 << 20);
    assert!(client.request(&address, &request).await.unwrap() == request);
    let path = testnet.trace(&client, &address);
    let roles: Vec<Role> = path.iter().map(|sighting| sighting.role).collect();
    assert_eq!(
        roles,
        [
            [Role::CallerCircuit; 3],
            [Role::Gateway, Role::ServiceCircuit, Role::ServiceCircuit]
        ]
        .concat()
    );
    assert!(
        path.iter()
            .all(|hop| !hop.sees_target && (hop.from.is_some() || hop.to.is_some()))
    );
    assert_eq!(
        path[..4]
            .iter()
            .map(|hop| hop.relay)
            .collect::<HashSet<_>>()
            .len(),
        4
    );
    let refused = client
        .with_route(Route::Anonymous)
        .request(&address, b"")
        .await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::InvalidTarget);
}

#[tokio::test]
async fn streams_share_a_circuit_only_within_one_target_and_group() {
    let (testnet, client) = network(8).await;
    let host = Node::join(testnet.network()).await.unwrap();
    let (first, second) = (
        echo(host.serve("a").await.unwrap()),
        echo(host.serve("b").await.unwrap()),
    );
    let isolated = client.with_isolation("other");
    for (caller, target) in [(&client, &first), (&client, &second), (&isolated, &first)] {
        caller.request(target, b"hello").await.unwrap();
    }
    let cells = |caller, target| testnet.trace(caller, target)[0].cells;
    client.request(&first, &pattern(500_000)).await.unwrap();
    assert_eq!(client.status().sessions, 3);
    assert!(cells(&client, &first) > 800);
    assert!(cells(&client, &second) < 100 && cells(&isolated, &first) < 100);
}

#[tokio::test]
async fn a_stream_outlives_each_relay_under_it() {
    for place in 0..6 {
        let (testnet, client) = network(10).await;
        let host = Node::join(testnet.network()).await.unwrap();
        let address = echo(host.serve("echo").await.unwrap());
        let (mut reader, mut writer) = tokio::io::split(client.connect(&address).await.unwrap());
        let sent = pattern(3 << 20);
        let write = async {
            writer.write_all(&sent).await.unwrap();
            writer.shutdown().await.unwrap();
        };
        let read = async {
            let mut received = vec![0; 200_000];
            reader.read_exact(&mut received).await.unwrap();
            testnet.nodes()[testnet.trace(&client, &address)[place].relay]
                .shutdown()
                .await;
            reader.read_to_end(&mut received).await.unwrap();
            received
        };
        assert!(
            tokio::join!(write, read).1 == sent,
            "relay {place} of the path"
        );
    }
}

#[tokio::test]
async fn only_authorised_clients_get_in() {
    let (testnet, client) = network(8).await;
    let friend = Identity::generate();
    let host = Node::join(testnet.network()).await.unwrap();
    let address = echo(
        host.serve_with(
            "club",
            ServiceOptions::default().authorize(friend.public_key()),
        )
        .await
        .unwrap(),
    );
    assert_eq!(
        client
            .with_client_key(friend)
            .request(&address, b"hi")
            .await
            .unwrap(),
        b"hi"
    );
    for stranger in [client.clone(), client.with_client_key(Identity::generate())] {
        assert_eq!(
            stranger.request(&address, b"hi").await.unwrap_err().kind(),
            ErrorKind::Unauthorised
        );
    }
}

#[tokio::test]
async fn a_service_keeps_its_address_and_its_clients_across_a_restart() {
    let (testnet, client) = network(8).await;
    let folder = tempfile::tempdir().unwrap();
    let mut addresses = HashSet::new();
    for _ in 0..3 {
        let host = Node::builder(testnet.network())
            .state_dir(folder.path())
            .start()
            .await
            .unwrap();
        let address = echo(host.serve("chat").await.unwrap());
        assert_eq!(client.request(&address, b"hi").await.unwrap(), b"hi");
        addresses.insert(address);
        host.shutdown().await;
    }
    assert_eq!(addresses.len(), 1);
    let never_hosted = Target::service(Identity::generate().public_key());
    for offline in addresses.iter().chain([&never_hosted]) {
        let fresh = client.with_isolation("fresh");
        assert_eq!(
            fresh.request(offline, b"hi").await.unwrap_err().kind(),
            ErrorKind::Offline
        );
    }
}

#[tokio::test]
async fn streams_refuse_reset_and_half_close_as_tcp_does() {
    let (testnet, client) = network(6).await;
    let host = Node::join(testnet.network()).await.unwrap();
    let mut service = host.serve("tcp").await.unwrap();
    let address = service.address();

    let (refused, ()) = tokio::join!(client.connect(&address), async {
        service.incoming().await.unwrap().refuse()
    });
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Refused);

    let (near, far) = tokio::join!(client.connect(&address), service.accept());
    let (mut near, mut far) = (near.unwrap(), far.unwrap());
    far.write_all(b"speaks first").await.unwrap();
    far.shutdown().await.unwrap();
    let mut heard = String::new();
    near.read_to_string(&mut heard).await.unwrap();
    near.write_all(b", then hears").await.unwrap();
    drop(near);
    far.read_to_string(&mut heard).await.unwrap();
    assert_eq!(heard, "speaks first, then hears");

    let (near, far) = tokio::join!(client.connect(&address), service.accept());
    far.unwrap().abort();
    let mut near = near.unwrap();
    for _ in 0..2 {
        assert_eq!(
            Error::from(near.read(&mut [0]).await.unwrap_err()).kind(),
            ErrorKind::ConnectionLost
        );
    }
}

#[tokio::test]
async fn a_stream_whose_node_is_gone_says_why() {
    let (testnet, client) = network(4).await;
    let mut stream = client.connect(&Target::key("x")).await.unwrap();
    drop(client);
    let error = Error::from(stream.write_all(b"late").await.unwrap_err());
    assert_eq!(error.kind(), ErrorKind::Stopped);
    assert!(
        error.to_string().contains("last `Node` handle was dropped"),
        "{error}"
    );

    let client = Node::join(testnet.network()).await.unwrap();
    let mut stream = client.connect(&Target::key("x")).await.unwrap();
    stream.write_all(b"never ended").await.unwrap();
    let cut = client
        .shutdown_within(std::time::Duration::from_secs(1))
        .await;
    assert_eq!(cut.unwrap_err().kind(), ErrorKind::ConnectionLost);
    assert!(
        stream
            .shutdown()
            .await
            .unwrap_err()
            .to_string()
            .contains("shut down")
    );
}
