use super::*;
use crate::{Line, Nat};

/// A happening in short: the millisecond, its kind, the host, and the packet's first byte.
type Note = (u64, &'static str, usize, u8);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn at(millis: u64) -> Option<Time> {
    Some(Time::ZERO + ms(millis))
}

/// Three hosts, 10 ms apart.
fn three(seed: u64) -> Network {
    let mut net = Network::new(seed, ms(10));
    for number in 0..3 {
        net.add(Host::at(vec![Host::public(number)]));
    }
    net
}

/// Sends a packet that is 1,000 bytes long with its headers.
fn send(net: &mut Network, from: usize, to: usize, mark: u8) {
    net.send(from, net.hosts[to].addresses[0], vec![mark; 972]);
}

fn run(net: &mut Network, millis: u64) -> Vec<Note> {
    let end = net.now() + ms(millis);
    let notes = std::iter::from_fn(|| {
        let (kind, host, mark) = match net.next(end)? {
            Happening::Arrival(host, packet) => ("arrival", host, packet.payload[0]),
            Happening::Timer(host) => ("timer", host, 0),
            Happening::Silence(packet) => ("silence", packet.sender, packet.payload[0]),
        };
        Some((net.now().as_micros() / 1000, kind, host, mark))
    });
    let notes = notes.collect();
    assert_eq!(net.now(), end);
    notes
}

fn passes(net: &mut Network, from: usize, to: usize) -> bool {
    send(net, from, to, 0);
    !run(net, 100).is_empty()
}

#[test]
fn packets_take_their_delay_and_keep_their_order() {
    let mut net = three(1);
    net.set_delay(|_, to| ms(30 / to as u64));
    (1..=3).for_each(|mark| send(&mut net, 0, 1 + usize::from(mark == 3), mark));
    let expected = [
        (15, "arrival", 2, 3),
        (30, "arrival", 1, 1),
        (30, "arrival", 1, 2),
    ];
    assert_eq!(run(&mut net, 30), expected);
    assert_eq!(net.hosts[0].bytes_sent, 3000);
}

#[test]
fn the_slower_line_spaces_packets_and_senders_share_a_receivers_line() {
    for (up, down, expected) in [
        (Some(1e5), None, [20, 20, 30, 30]),
        (None, Some(1e5), [20, 30, 40, 50]),
        (Some(1e6), Some(1e5), [21, 31, 41, 51]),
    ] {
        let mut net = three(1);
        for host in &mut net.hosts {
            (host.line.up, host.line.down) = (up, down);
        }
        for from in [0, 0, 1, 1] {
            send(&mut net, from, 2, 0);
        }
        assert!(run(&mut net, 100).iter().map(|note| note.0).eq(expected));
    }
}

#[test]
fn a_queue_holds_fifty_milliseconds_or_its_least_size_and_drops_the_tail() {
    for (rate, held) in [(1e5, 48..=49), (1e7, 500..=501)] {
        let mut net = three(1);
        net.hosts[0].line.up = Some(rate);
        (0..1000).for_each(|number| send(&mut net, 0, 1, u8::from(number > *held.end())));
        let notes = run(&mut net, 1000);
        assert!(held.contains(&notes.len()), "{}", notes.len());
        assert!(notes.iter().all(|note| note.3 == 0));
        assert!(passes(&mut net, 0, 1));
    }
}

#[test]
fn each_line_loses_its_share_and_the_seed_decides_which() {
    let arrivals = |seed, losses: [f64; 2]| {
        let mut net = three(seed);
        [net.hosts[0].line.loss, net.hosts[1].line.loss] = losses;
        (0..2000).for_each(|number| send(&mut net, 0, 1, number as u8));
        run(&mut net, 10)
    };
    for (losses, expected) in [([0.2, 0.0], 1600), ([0.0, 0.2], 1600), ([0.5, 0.5], 500)] {
        assert!(arrivals(1, losses).len().abs_diff(expected) < 80);
        assert_eq!(arrivals(1, losses), arrivals(1, losses));
        assert_ne!(arrivals(1, losses), arrivals(2, losses));
    }
}

#[test]
fn a_narrow_line_drops_longer_datagrams_in_both_directions() {
    for (mtu, fits) in [(972, true), (971, false)] {
        let mut net = three(1);
        net.hosts[0].line = Line {
            mtu: Some(mtu),
            ..Line::default()
        };
        assert_eq!([passes(&mut net, 0, 1), passes(&mut net, 1, 0)], [fits; 2]);
    }
}

#[test]
fn a_nat_admits_only_the_address_and_port_that_it_lately_sent_to() {
    let mut net = three(1);
    net.hosts[0].nat = Some(Nat::new(ms(1000)));
    assert!(!passes(&mut net, 1, 0));
    assert!(passes(&mut net, 0, 1) && passes(&mut net, 1, 0) && !passes(&mut net, 2, 0));
    net.send_from_other_port(1, Host::public(0), vec![0]);
    assert_eq!(run(&mut net, 1000), []);
    assert!(!passes(&mut net, 1, 0), "the mapping is forgotten");

    assert!(passes(&mut net, 0, 1));
    net.hosts[0].remap();
    assert!(!passes(&mut net, 1, 0), "the mappings went with the port");
    assert!(passes(&mut net, 0, 1) && passes(&mut net, 1, 0));
    net.send(1, Host::public(0), vec![0]);
    assert_eq!(run(&mut net, 100), [], "the old port is closed");
}

#[test]
fn a_packet_that_never_left_opens_no_nat() {
    let mut net = three(1);
    (net.hosts[0].nat, net.hosts[0].offline) = (Some(Nat::new(ms(1000))), true);
    assert!(!passes(&mut net, 0, 1));
    net.hosts[0].offline = false;
    assert!(!passes(&mut net, 1, 0));
}

#[test]
fn a_partition_parts_only_its_sides_until_it_heals() {
    let mut net = three(1);
    net.hosts[2].side = 1;
    assert!(passes(&mut net, 0, 1) && !passes(&mut net, 0, 2) && !passes(&mut net, 2, 0));
    net.hosts[2].side = 0;
    assert!(passes(&mut net, 2, 0));
}

#[test]
fn an_address_belongs_to_the_host_that_is_online_there() {
    let mut net = three(1);
    assert!(passes(&mut net, 0, 1));
    (net.hosts[1].offline, net.hosts[2].addresses) = (true, vec![Host::public(1)]);
    send(&mut net, 0, 1, 7);
    assert_eq!(run(&mut net, 10), [(110, "arrival", 2, 7)]);
}

#[test]
fn silence_is_reported_for_what_no_host_takes_or_cannot_be_sent() {
    let mut net = three(1);
    net.report_silence_after(ms(100));
    net.hosts[1].offline = true;
    send(&mut net, 0, 1, 1);
    send(&mut net, 1, 0, 2);
    net.send(2, Host::public_v6(0), vec![3]);
    let expected = [
        (100, "silence", 1, 2),
        (100, "silence", 2, 3),
        (110, "silence", 0, 1),
    ];
    assert_eq!(run(&mut net, 1000), expected);
    assert!(
        net.hosts
            .iter()
            .map(|host| host.send_failures)
            .eq([0, 1, 1])
    );
}

#[test]
fn a_timer_fires_once_at_its_latest_setting() {
    for (settings, expected) in [
        ([at(10), at(20)], Some(20)),
        ([at(20), at(10)], Some(10)),
        ([at(10), at(10)], Some(10)),
        ([at(10), None], None),
        ([None, at(0)], Some(5)),
    ] {
        let mut net = three(1);
        run(&mut net, 5);
        for due in settings {
            net.set_timer(1, due);
        }
        let expected = expected.map(|time| (time, "timer", 1, 0));
        assert_eq!(run(&mut net, 100), Vec::from_iter(expected));
    }
}

#[test]
fn a_frozen_host_gets_everything_on_thawing_and_one_that_was_down_gets_no_packet() {
    let mut net = three(1);
    net.report_silence_after(ms(1));
    net.send(1, Host::public(9), vec![8]);
    net.freeze(1);
    net.set_down(2, true);
    for host in [1, 2] {
        net.set_timer(host, at(5));
        send(&mut net, 0, host, 7);
    }
    assert_eq!(run(&mut net, 100), [(11, "silence", 0, 7)]);
    net.thaw(1);
    net.set_down(2, false);
    let held = [
        ("arrival", 1, 7),
        ("silence", 1, 8),
        ("timer", 1, 0),
        ("timer", 2, 0),
    ];
    assert_eq!(
        run(&mut net, 100),
        held.map(|(kind, host, mark)| (100, kind, host, mark))
    );
}

#[test]
fn a_frozen_hosts_socket_fills_up() {
    let mut net = three(1);
    net.freeze(1);
    (0..=SOCKET_QUEUE).for_each(|_| send(&mut net, 0, 1, 0));
    run(&mut net, 10);
    net.thaw(1);
    assert_eq!(run(&mut net, 0).len(), SOCKET_QUEUE);
}

#[test]
fn what_falls_due_in_a_skip_happens_after_it() {
    let mut net = three(1);
    net.set_timer(0, at(20));
    send(&mut net, 0, 1, 7);
    net.skip(ms(50));
    assert_eq!(net.next_time(), at(50));
    assert_eq!(
        run(&mut net, 0),
        [(50, "arrival", 1, 7), (50, "timer", 0, 0)]
    );
}

#[test]
fn the_capture_comes_before_the_filter_and_the_filter_before_the_fate() {
    let mut net = three(1);
    net.capture = Some(Vec::new());
    net.set_filter(|packet, _| {
        packet.payload[0] *= 3;
        packet.payload[0] != 0
    });
    net.set_fate(|packet, _| vec![ms(packet.payload[0].into()), ms(1)]);
    send(&mut net, 0, 1, 0);
    send(&mut net, 0, 1, 2);
    assert_eq!(
        run(&mut net, 10),
        [(1, "arrival", 1, 6), (6, "arrival", 1, 6)]
    );
    assert!(
        (net.capture.iter().flatten())
            .map(|it| it.payload[0])
            .eq([0, 2])
    );
}
