//! What a node spends: over time, at rest, under a cap, and toward a reader that stalls.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use orthant_node::Node;

use crate::apps::*;
use crate::harness::*;

/// The figure means something only when a test runs alone.
fn print_memory(moment: &str) {
    println!(
        "{moment}: {:?} KiB resident",
        orthant_testkit::resident_kib("VmRSS")
    );
}

const TABLES: [&str; 7] = [
    "links", "view", "peers", "circuits", "routes", "sessions", "tasks",
];

fn table_sizes<'a>(members: impl Iterator<Item = &'a Handle>) -> [usize; 7] {
    let mut sizes = [0; 7];
    for member in members {
        let own = member.node(|node| {
            let stack = node.stack();
            [
                node.links.stats().links,
                stack.overlay.view().len(),
                node.peers(),
                stack.onion.circuits(),
                stack.overlay.registered_routes().count(),
                node.sessions(),
                node.tasks(),
            ]
        });
        sizes
            .iter_mut()
            .zip(own)
            .for_each(|(sum, size)| *sum += size);
    }
    sizes
}

/// In each round a relay dies, another joins, and a client comes, opens `streams` streams and vanishes.
async fn churn(rounds: usize, round: Duration, streams: usize) {
    let mut net = relays(7).await;
    let ((host, service), regular) = (net.service().await, net.client().await);
    let (mut history, mut guards_used) = (Vec::new(), BTreeSet::new());
    for number in 0..rounds {
        let visitor = net.client().await;
        echo(&visitor, &net.relays[0].address()).await.unwrap();
        for client in [&visitor, &regular] {
            let request = |_| async { try_echo(client, &service, b"short").await.unwrap() };
            join_all((0..streams / 2).map(request)).await;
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
        net.add_relay(Machine::new(V4), |_| {}).await;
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
        let net = relays(8).await;
        let ((host, _), client) = (net.service().await, net.client().await);
        let members = [&net.relays[1], &host, &client];
        for peers_live in [true, false] {
            if !peers_live {
                let others = net.relays.iter().filter(|it| it.id() != members[0].id());
                others.for_each(Handle::kill);
                members[0].machine.host(|host| host.remap());
            }
            sleep(secs(5)).await;
            let spent = |it: &Handle| {
                (
                    it.machine.host(|host| host.bytes_sent),
                    it.machine.wake_ups(),
                )
            };
            let before = members.map(spent);
            sleep(10 * MINUTE).await;
            for (index, kind) in ["relay", "host", "client"].into_iter().enumerate() {
                let (before, after) = (before[index], spent(members[index]));
                let (bytes, wake_ups) = ((after.0 - before.0) / 600, (after.1 - before.1) / 600);
                println!(
                    "{kind}, peers {peers_live}: {bytes} bytes and {wake_ups} wake-ups a second"
                );
                // At 50 microseconds a poll, 50 wake-ups of two socket polls are 0.5% of a core.
                assert!(bytes < 5000 && wake_ups < 50);
            }
        }
    });
}

#[test]
fn a_capped_relay_keeps_to_its_cap_and_shares_it_fairly() {
    const CAP: u64 = 100 << 10;
    run(async {
        // With three relays, every circuit crosses the capped one once.
        let mut net = relays(2).await;
        net.add_relay(Machine::new(V4), |it| it.links.bandwidth = Some(CAP))
            .await;
        let (client, source, capped) = (
            net.client().await,
            net.relays[0].address(),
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
    let net = relays(6).await;
    let (host, client) = (net.client().await, net.client().await);
    let (reader, writer, service) = stream_between(&client, &host).await;
    let (address, written) = (answer(service), Rc::new(Cell::new(0)));
    let counter = written.clone();
    print_memory("before");
    spawn(async move {
        for offset in (0..len).step_by(CHUNK) {
            writer.write_all(pattern(offset, CHUNK)).await.unwrap();
            counter.set(offset + CHUNK);
        }
        writer.finish().unwrap();
    });

    sleep(secs(30)).await;
    let blocked_at = written.get();
    assert!(blocked_at <= 4 << 20, "{blocked_at} bytes are buffered");
    assert!(
        client.node(|node| node.links.stats().bytes_in) > blocked_at as u64,
        "some wait at a relay"
    );
    let carried = || {
        net.relays
            .iter()
            .map(|relay| relay.node(|node| node.links.stats().bytes_in))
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
        (written.get(), client.node(Node::sessions)),
        (blocked_at, 1)
    );
    print_memory("stalled");

    read_all(reader, len, Rc::default()).await;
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
