//! Nodes, services and streams give back their tasks and file descriptors.
//!
//! Descriptors are counted for the whole process, so this test has a binary of its own.
//! `ORTHANT_ROUNDS` sets how many nodes and services it makes.

use std::time::Duration;

use orthant::{Node, Testnet};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

const PATIENCE: Duration = Duration::from_secs(120);

/// The live tasks and, where the system lists them, the open descriptors.
fn in_use() -> (usize, Option<usize>) {
    let descriptors =
        cfg!(target_os = "linux").then(|| std::fs::read_dir("/proc/self/fd").unwrap().count());
    (Handle::current().metrics().num_alive_tasks(), descriptors)
}

async fn returns_to(before: (usize, Option<usize>), dropped: &str) {
    let deadline = Instant::now() + PATIENCE;
    while in_use().0 > before.0 || in_use().1 > before.1 {
        assert!(
            Instant::now() < deadline,
            "{dropped} left {:?} of {before:?}",
            in_use()
        );
        sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn what_is_dropped_gives_back_its_tasks_and_descriptors() {
    let rounds: usize =
        std::env::var("ORTHANT_ROUNDS").map_or(30, |rounds| rounds.parse().unwrap());
    let at_start = in_use();
    let (testnet, folder) = (
        Testnet::start(4).await.unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let with_relays = in_use();
    assert!(with_relays > at_start);

    let client = || Node::builder(testnet.network());
    for round in 0..rounds {
        let builder = match round % 10 {
            0 => client().state_dir(folder.path().join("client")),
            1 => client()
                .state_dir(folder.path().join("relay"))
                .relay(([127, 0, 0, 1], 0).into()),
            _ => client(),
        };
        let node = builder.start().await.unwrap();
        if round % 3 == 0 {
            node.shutdown().await;
        }
    }
    returns_to(with_relays, "nodes").await;
    drop(testnet);
    returns_to(at_start, "the network").await;

    let testnet = Testnet::start(4).await.unwrap();
    let join = async || {
        Node::join(testnet.network())
            .await
            .unwrap()
            .with_timeout(PATIENCE)
    };
    let (host, client) = (join().await, join().await);
    let mut service = host.serve("lasting").await.unwrap();
    let address = service.address();
    let mut talk = async |to_the_end: bool| {
        let (calling, answering) = tokio::join!(client.connect(&address), service.accept());
        let (mut calling, mut answering) = (calling.unwrap(), answering.unwrap());
        calling.write_u8(7).await.unwrap();
        assert_eq!(answering.read_u8().await.unwrap(), 7);
        if to_the_end {
            calling.shutdown().await.unwrap();
            assert_eq!(answering.read(&mut [0]).await.unwrap(), 0);
        }
    };
    talk(true).await;
    let with_a_session = in_use();
    for round in 0..1000 {
        talk(round % 2 == 0).await;
    }
    returns_to(with_a_session, "streams").await;
    for round in 0..rounds {
        drop(host.serve(&round.to_string()).await.unwrap());
    }
    returns_to(with_a_session, "services").await;

    drop((service, host, client, testnet));
    returns_to(at_start, "everything").await;
}
