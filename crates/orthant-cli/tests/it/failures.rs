//! Each failure is one clear line and the right exit status.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use crate::harness::net::Server;
use crate::harness::{Lab, mistyped};

#[test]
fn bad_usage_targets_and_files_exit_with_2() {
    let lab = Lab::new();
    let key = lab.command("keygen a.key").text();
    lab.write("cut.toml", "version = 1\nid = \"abc");
    for (line, cause) in [
        ("reqest", "'request'"),
        ("request", "<TARGET>"),
        ("request key:a", "--network"),
        ("request key:a --route direct", "onion, anonymous, open"),
        ("request key:a --timeout -1", "positive"),
        ("request example.org", "not a target"),
        (&format!("request {}.orthant", mistyped(&key)), "checksum"),
        (&format!("forward node:{}", &key[1..]), "mistyped"),
        ("request key:a --network none.toml", "none.toml"),
        ("request key:a --network cut.toml", "cut.toml, line 2"),
        ("request key:a --network a.key", "a.key, line 1"),
        ("id cut.toml", "not a key file"),
        ("node --listen 0", "--state"),
        ("node --listen 0 --state cut.toml", "cut.toml"),
        ("node --listen 0 --state s --timeout 1e9", "86400"),
        ("node --listen nowhere --state s", "IP:PORT"),
        ("serve", "--echo"),
        ("serve --forward 8080", "HOST:PORT"),
        ("testnet --nodes 0 --dir d", "1..=256"),
        ("demo --nodes 1000", "256"),
    ] {
        lab.command(line).fails(2, cause);
    }
}

#[test]
fn a_busy_port_exits_with_1() {
    let lab = Lab::new();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    lab.command(&format!(
        "node --state relay0 --listen {}",
        udp.local_addr().unwrap()
    ))
    .fails(1, "in use");

    let _relay = lab.relay(0);
    let tcp = Server::new();
    lab.client(&format!("socks --listen {}", tcp.address()))
        .fails(1, "in use");
    lab.client(&format!("forward key:a --listen {}", tcp.address()))
        .fails(1, "in use");
}

#[test]
fn an_unreachable_network_exits_with_1() {
    let lab = Lab::new();
    lab.relay(0).kill();
    for line in [
        "request key:a",
        "socks --listen 0",
        "serve --echo",
        "node --listen 0 --state s",
    ] {
        lab.client(&format!("{line} --timeout 0.5"))
            .fails(1, "relay");
    }
}

#[test]
fn mistyped_offline_refused_and_too_few_relays_are_told_apart() {
    let lab = Lab::new();
    let _testnet = lab.testnet(6);
    let friend = lab.command("keygen friend.key").text();
    lab.command("keygen stranger.key").ok();
    let service = lab
        .client(&format!("serve --echo --allow {friend}"))
        .ready();
    let request = |line: &str| lab.client(&format!("request --timeout 10 {line}"));

    let small = Lab::new();
    let _two_relays = small.testnet(2);
    let messages = [
        request(&mistyped(&service.detail())).fails(2, "mistyped"),
        request(&format!("{friend}.orthant")).fails(1, "offline"),
        request(&format!("{} --identity stranger.key", service.detail())).fails(1, "admit"),
        small
            .client("request key:a --timeout 10")
            .fails(1, "3 relays"),
    ];
    assert_eq!(BTreeSet::from(messages).len(), 4);

    request(&service.detail()).fails(1, "admit");
    assert_eq!(
        request(&format!("{} --identity friend.key", service.detail()))
            .stdin("hi")
            .ok(),
        b"hi"
    );
}

#[test]
fn a_killed_service_is_offline_though_its_gateways_have_yet_to_notice() {
    let lab = Lab::new();
    let _testnet = lab.testnet(6);
    let mut service = lab.client("serve --echo").ready();
    service.kill();
    lab.client(&format!("request {}", service.detail()))
        .fails(1, "offline");
}

#[test]
fn a_closed_network_ignores_those_who_lack_its_key() {
    let lab = Lab::new();
    lab.write("closed.toml", "[founding]\nclosed = true");
    let _relay = lab
        .command("node --echo --listen 0 --state relay0 --config closed.toml")
        .ready();
    assert_eq!(
        lab.client("request key:a --route open").stdin("hi").ok(),
        b"hi"
    );

    let file = lab.read(lab.network());
    lab.write(
        "keyless.toml",
        file.replace("pre_shared_key", "# pre_shared_key"),
    );
    lab.command("request key:a --route open --network keyless.toml --timeout 1")
        .fails(1, "relay");
}
