//! SIGINT and SIGTERM.

use std::io::Write;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::{Daemon, Lab, eventually, net, pattern};

#[track_caller]
fn assert_stops(daemon: &mut Daemon, signal: Signal, code: i32) {
    let start = Instant::now();
    daemon.signal(signal);
    assert_eq!(daemon.exit_code(), Some(code), "{}", daemon.log());
    assert!(start.elapsed() < Duration::from_secs(5));
}

#[test]
fn a_signal_while_joining_ends_a_command() {
    let lab = Lab::new();
    lab.relay(0).kill();
    for (line, signal, code) in [
        ("node --listen 0", Signal::TERM, 0),
        ("serve --echo", Signal::INT, 0),
        ("socks --listen 0", Signal::TERM, 0),
        ("forward key:a", Signal::INT, 0),
        ("request key:a", Signal::INT, 1),
    ] {
        let state = line.split(' ').next().unwrap();
        let mut daemon = lab.client(&format!("{line} --state {state}")).spawn();
        eventually("its start", || {
            lab.path(state).join("lock").exists().then_some(())
        });
        assert_stops(&mut daemon, signal, code);
    }
}

#[test]
fn a_signal_while_solving_the_puzzle_ends_a_relay() {
    let lab = Lab::new();
    lab.write("hard.toml", "founding.puzzle_bits = 24");
    let mut relay = lab
        .command("node --listen 0 --state s --config hard.toml")
        .spawn();
    eventually("its start", || lab.path("s/lock").exists().then_some(()));
    assert_stops(&mut relay, Signal::TERM, 0);
}

#[test]
fn busy_and_idle_commands_stop_with_their_state_saved() {
    let lab = Lab::new();
    let mut testnet = lab.testnet(6);
    let mut relay = lab.relay(1);
    let mut service = lab.client("serve --echo --state host").ready();
    let mut proxy = lab.client("socks --listen 0 --state proxy").ready();

    let mut stream = net::socks(&proxy.detail(), "user", &service.detail()).unwrap();
    let mut writer = stream.try_clone().unwrap();
    let bytes = pattern(1 << 16);
    std::thread::spawn(move || while writer.write_all(&bytes).is_ok() {});
    net::read(&mut stream, 1 << 20);

    for (daemon, state) in [
        (&mut proxy, "proxy"),
        (&mut service, "host"),
        (&mut relay, "relay1"),
    ] {
        assert_stops(daemon, Signal::TERM, 0);
        let names: Vec<_> = lab.files(state).into_iter().map(|(name, _)| name).collect();
        // Only an orderly end removes the status file.
        assert!(
            names.iter().any(|name| name.ends_with(".cache"))
                && !names.contains(&"status.json".into()),
            "{names:?}"
        );
    }
    assert_stops(&mut testnet, Signal::INT, 0);
}

#[test]
fn a_stuck_command_still_stops_and_a_second_signal_stops_it_at_once() {
    let lab = Lab::new();
    // Its ready line blocks for ever, on a pipe that is full and that nobody reads.
    let stuck = r#"mkfifo "pipe$$"; exec 3<>"pipe$$"; timeout 1 cat /dev/zero >&3; exec "$@" >&3"#;
    let [mut once, mut twice] = ["a", "b"].map(|state| {
        lab.command(&format!("node --listen 0 --state {state}"))
            .in_shell(stuck)
            .spawn()
    });
    once.wait_for_log("founded");
    twice.wait_for_log("founded");

    let start = Instant::now();
    twice.signal(Signal::TERM);
    std::thread::sleep(Duration::from_millis(300));
    assert!(twice.is_running());
    assert_stops(&mut twice, Signal::INT, 0);
    assert!(
        start.elapsed() < Duration::from_secs(4),
        "the grace period ran out first"
    );
    assert_stops(&mut once, Signal::TERM, 0);
}
