//! What a node spends: over time, at rest, under a cap, and toward a reader that stalls.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::apps::{CHUNK, Download, answer, echo, pattern, read_all, try_echo};
use super::harness::{HOUR, MINUTE, Member, Net, V4, run, secs};
use crate::Config;

/// The process's resident memory now (`VmRSS`) or at its peak (`VmHWM`), where the system tells.
///
/// It means something only when a test runs alone.
pub fn resident_kib(field: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    line.split_whitespace().nth(1)?.parse().ok()
}

fn print_memory(moment: &str) {
    println!("{moment}: {:?} KiB resident", resident_kib("VmRSS"));
}

const TABLES: [&str; 7] = [
    "links", "view", "peers", "circuits", "routes", "sessions", "tasks",
];

fn table_sizes<'a>(members: impl Iterator<Item = &'a Member>) -> [usize; 7] {
    let mut sizes = [
        0,
        0,
        0,
        0,
        0,
        0,
        Handle::current().metrics().num_alive_tasks(),
    ];
    for member in members {
        let status = member.status();
        let links = member
            .shared()
            .look(|state| state.machine.links.stats().links)
            .unwrap();
        let routes = member.stack(|stack| stack.overlay.registered_routes().count());
        let own = [
            links,
            status.relays_known,
            status.peers,
            status.circuits,
            routes,
            status.sessions,
        ];
        sizes
            .iter_mut()
            .zip(own)
            .for_each(|(sum, size)| *sum += size);
    }
    sizes
}

/// In each round a relay dies, another joins, and a client comes, opens `streams` streams and vanishes.
async fn churn(rounds: usize, round: Duration, streams: usize) {
    let mut net = Net::new(7).await;
    let ((host, service), regular) = (net.service().await, net.client().await);
    let (mut history, mut guards_used) = (Vec::new(), BTreeSet::new());
    for number in 0..rounds {
        let visitor = net.client().await;
        echo(&visitor, &net.relays[0].address().unwrap())
            .await
            .unwrap();
        for client in [&visitor, &regular] {
            let mut requests = JoinSet::new();
            for _ in 0..streams / 2 {
                let (client, service) = (client.node.clone(), service.clone());
                requests.spawn(async move { try_echo(&client, &service, b"short").await.unwrap() });
            }
            requests.join_all().await;
        }
        visitor.kill();
        // Guards are capped and slow to be replaced, by design, so the two in use stay.
        let guards: Vec<_> = [&host, &regular]
            .iter()
            .filter_map(|end| end.guards().first().copied())
            .collect();
        guards_used.extend(guards.iter().copied().enumerate());
        let leaver = (1..net.relays.len()).find(|&index| !guards.contains(&net.relays[index].id()));
        net.relays.remove(leaver.unwrap()).kill();
        net.add_relay(V4, Config::default()).await;
        sleep(round).await;
        history.push(table_sizes(net.relays.iter().chain([&host, &regular])));
        if (number + 1) % (rounds / 4) == 0 {
            print_memory(&format!(
                "round {}, {TABLES:?} = {:?}",
                number + 1,
                history[number]
            ));
        }
    }
    println!(
        "guards that the host and the regular client used: {}",
        guards_used.len()
    );
    let quarters: Vec<_> = history.chunks(rounds / 4).collect();
    for (table, name) in TABLES.iter().enumerate() {
        // The median, since a look may fall in the middle of a publication.
        let usual = |quarter: usize| {
            let mut sizes: Vec<usize> =
                quarters[quarter].iter().map(|sizes| sizes[table]).collect();
            sizes.sort();
            sizes[sizes.len() / 2]
        };
        assert!(
            usual(3) <= usual(1) + usual(1) / 4 + 4,
            "{name} grows: {history:?}"
        );
    }
}

#[test]
fn tables_level_off_under_churn_and_short_streams() {
    run(churn(12, 5 * MINUTE, 200));
}

#[test]
#[ignore = "long: two days and 100,000 streams"]
fn tables_level_off_over_days() {
    run(churn(100, HOUR / 2, 1000));
}

#[test]
fn ten_idle_minutes_cost_little_with_peers_or_without() {
    run(async {
        let net = Net::new(8).await;
        let ((host, _), client) = (net.service().await, net.client().await);
        let members = [&net.relays[1], &host, &client];
        for peers_live in [true, false] {
            if !peers_live {
                net.relays
                    .iter()
                    .filter(|relay| relay.id() != members[0].id())
                    .for_each(Member::kill);
                members[0].machine.host(|host| host.port += 1);
            }
            sleep(secs(5)).await;
            members.iter().for_each(|member| {
                member
                    .machine
                    .host(|host| (host.bytes_sent, host.polls) = (0, 0))
            });
            sleep(10 * MINUTE).await;
            for (member, kind) in members.iter().zip(["relay", "host", "client"]) {
                let (bytes, polls) = member
                    .machine
                    .host(|host| (host.bytes_sent / 600, host.polls / 600));
                println!(
                    "{kind}, peers {peers_live}: {bytes} bytes and {polls} socket polls a second"
                );
                // At 50 microseconds each, 100 polls are 0.5% of a core.
                assert!(bytes < 5000 && polls < 100);
            }
        }
    });
}

#[test]
fn a_capped_relay_keeps_to_its_cap_and_shares_it_fairly() {
    const CAP: u64 = 100 << 10;
    run(async {
        // With three relays, every circuit crosses the capped one once.
        let mut net = Net::new(2).await;
        net.add_relay(V4, Config::default().with_bandwidth(CAP))
            .await;
        let (client, source, capped) = (
            net.client().await,
            net.relays[0].address().unwrap(),
            net.relays[2].machine,
        );
        for (circuits, settling, span) in [(1u8, 10, 10), (50, 60, 120)] {
            let mut streams = Vec::new();
            for circuit in 0..circuits {
                streams.push(
                    client
                        .with_isolation([circuits, circuit])
                        .connect(&source)
                        .await
                        .unwrap(),
                );
            }
            let mut downloads = Vec::new();
            for stream in streams {
                downloads.push(Download::start(stream, 1000, Duration::ZERO).await);
            }
            sleep(secs(settling)).await;
            let before: Vec<usize> = downloads.iter().map(Download::received).collect();
            for _ in 0..span / 5 {
                capped.host(|host| host.bytes_sent = 0);
                sleep(secs(5)).await;
                let rate = capped.host(|host| host.bytes_sent) / 5;
                assert!(
                    rate.abs_diff(CAP) <= CAP / 10,
                    "{circuits} circuits: {rate} bytes a second"
                );
            }
            let shares: Vec<usize> = downloads
                .iter()
                .zip(before)
                .map(|(download, before)| download.received() - before)
                .collect();
            let mean = shares.iter().sum::<usize>() / shares.len();
            println!(
                "{circuits} circuits: {} useful bytes a second, shares from {:?} to {:?}",
                mean * shares.len() / span,
                shares.iter().min(),
                shares.iter().max()
            );
            assert!(mean * shares.len() / span > CAP as usize / 3, "{shares:?}");
            assert!(
                shares
                    .iter()
                    .all(|share| (mean / 2..mean * 2).contains(share)),
                "{shares:?}"
            );
        }
    });
}

/// A host writes `len` bytes to a client that reads none for three minutes.
async fn stall_a_reader(len: usize) {
    let net = Net::new(6).await;
    let (host, client) = (net.client().await, net.client().await);
    let mut service = host.serve("service").await.unwrap();
    let address = service.address();
    let (reader, writer) = tokio::join!(client.connect(&address), service.accept());
    answer(service);
    let (mut writer, written) = (writer.unwrap(), Arc::new(AtomicUsize::new(0)));
    let counter = written.clone();
    print_memory("before");
    tokio::spawn(async move {
        for offset in (0..len).step_by(CHUNK) {
            writer.write_all(pattern(offset, CHUNK)).await.unwrap();
            counter.fetch_add(CHUNK, Ordering::Relaxed);
        }
        writer.shutdown().await.unwrap();
    });

    sleep(secs(30)).await;
    let blocked_at = written.load(Ordering::Relaxed);
    assert!(blocked_at <= 4 << 20, "{blocked_at} bytes are buffered");
    assert!(
        client.status().bytes_in > blocked_at as u64,
        "some wait at a relay"
    );
    let carried = || {
        net.relays
            .iter()
            .map(|relay| relay.status().bytes_in)
            .sum::<u64>()
    };
    let before = carried();
    sleep(secs(150)).await;
    assert!(
        carried() - before < 150 * 5000 * net.relays.len() as u64,
        "the relays are not at rest"
    );
    try_echo(&client, &address, pattern(0, 50_000))
        .await
        .unwrap();
    assert_eq!(
        (written.load(Ordering::Relaxed), client.status().sessions),
        (blocked_at, 1)
    );
    print_memory("stalled");

    read_all(reader.unwrap(), len, Arc::default()).await;
    print_memory("after");
}

#[test]
fn a_stalled_reader_blocks_its_writer_and_no_other_stream() {
    run(stall_a_reader(5 << 20));
}

#[test]
#[ignore = "long: a gigabyte over six relays"]
fn a_stalled_reader_of_a_gigabyte() {
    run(stall_a_reader(1 << 30));
}
