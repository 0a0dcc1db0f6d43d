//! Hidden services, from the command line.

use std::io::Write;

use crate::harness::net::{self, Server};
use crate::harness::{Lab, eventually, mistyped, pattern};

#[test]
fn a_client_that_starts_at_the_ready_line_succeeds() {
    let lab = Lab::new();
    let _testnet = lab.testnet(8);
    for _ in 0..10 {
        let service = lab.client("serve --echo").ready();
        assert_eq!(
            lab.client(&format!("request {}", service.detail()))
                .stdin("hi")
                .ok(),
            b"hi"
        );
    }
}

#[test]
fn one_service_carries_many_streams_from_several_clients_at_once() {
    let lab = Lab::new();
    let _testnet = lab.testnet(8);
    let service = lab.client("serve --echo").ready();
    let proxies = [(); 4].map(|()| lab.client("socks --listen 0").ready());

    let open =
        |index: usize| net::socks(&proxies[index % 4].detail(), "user", &service.detail()).unwrap();
    let mut streams: Vec<_> = (0..200).map(open).collect();
    for (index, stream) in streams.iter_mut().enumerate() {
        stream.write_all(&index.to_be_bytes()).unwrap();
    }
    for (index, stream) in streams.iter_mut().enumerate() {
        assert_eq!(net::read(stream, size_of::<usize>()), index.to_be_bytes());
    }
}

#[test]
fn a_stream_outlives_each_relay_in_turn() {
    let lab = Lab::new();
    let mut relays = lab.relays(8);
    let service = lab.client("serve --echo").ready();
    let proxy = lab.client("socks --listen 0").ready();
    let mut stream = net::socks(&proxy.detail(), "user", &service.detail()).unwrap();

    let bytes = pattern(200_000);
    for relay in &mut relays {
        stream.write_all(&bytes[..50_000]).unwrap();
        relay.kill();
        assert!(net::read(&mut stream, 50_000) == bytes[..50_000]);
        net::assert_echoes(&mut stream, &bytes);
        relay.restart();
    }
}

#[test]
fn each_credential_has_circuits_of_its_own() {
    let lab = Lab::new();
    let _testnet = lab.testnet(8);
    let service = lab.client("serve --echo").ready();
    let proxy = lab.client("socks --listen 0 --state proxy").ready();
    let open = |user: &str| net::socks(&proxy.detail(), user, &service.detail()).unwrap();
    let circuits = || lab.status("proxy")["circuits"].as_u64().unwrap();

    let _shared = [(); 20].map(|()| open("one user"));
    assert!(circuits() < 20);
    let _apart: Vec<_> = (0..20).map(|user| open(&user.to_string())).collect();
    eventually("a circuit for each user", || {
        (circuits() > 20).then_some(())
    });
}

#[test]
fn the_proxy_refuses_all_but_services_and_says_why() {
    let lab = Lab::new();
    let _testnet = lab.testnet(6);
    let service = lab.client("serve --echo").ready();
    let daemon = lab.client("socks --listen 0").ready();
    let (address, proxy) = (service.detail(), daemon.detail());
    let server = Server::new();
    let port = server.address().port().to_be_bytes();

    assert_eq!(
        net::socks(&proxy, "user", &mistyped(&address)).unwrap_err(),
        1
    );
    daemon.wait_for_log("mistyped");
    assert_eq!(
        net::socks_to(&proxy, "user", &[b"\x03\x09localhost", &port[..]].concat()).unwrap_err(),
        2
    );
    daemon.wait_for_log("ordinary host name");
    assert_eq!(
        net::socks_to(&proxy, "user", &[&[1, 127, 0, 0, 1], &port[..]].concat()).unwrap_err(),
        8
    );
    daemon.wait_for_log("socks5h");
    assert!(server.try_accept().is_none());

    let offline = format!("{}.orthant", lab.command("keygen unused.key").text());
    assert_eq!(net::socks(&proxy, "user", &offline).unwrap_err(), 4);
    net::assert_echoes(
        &mut net::socks(&proxy, "user", &format!("WWW.{}.", address.to_uppercase())).unwrap(),
        b"hi",
    );
    let log = daemon.log() + &service.log();
    assert!(
        ![&address[20..40], &offline[20..40], "localhost"]
            .iter()
            .any(|name| log.contains(name)),
        "{log}"
    );
}
