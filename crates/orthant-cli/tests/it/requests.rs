//! Requests across separate relay processes.

use std::net::UdpSocket;
use std::time::Duration;

use crate::harness::{Lab, pattern};

#[test]
fn twelve_relays_answer_and_outlive_a_third_of_them() {
    let lab = Lab::new();
    let mut relays = lab.relays(12);
    let node = relays[11].detail();
    for route in ["onion", "anonymous", "open"] {
        for target in [node.as_str(), "key:weather"] {
            for request in [0, 1, 1 << 20].map(pattern) {
                let reply = lab
                    .client(&format!("request {target} --route {route}"))
                    .stdin(&request)
                    .ok();
                assert!(reply == request, "{} bytes by {route}", request.len());
            }
        }
    }
    assert_eq!(lab.files("."), [], "a request writes nothing");

    relays.drain(..4);
    for route in ["onion", "anonymous", "open"] {
        for target in [node.as_str(), "key:weather"] {
            let line = format!(
                "request {target} --route {route} --network relay7/network.toml --timeout 10"
            );
            assert_eq!(lab.command(&line).stdin("hi").ok(), b"hi");
        }
    }
    let port = lab.relay_contact(0).rsplit(' ').next().unwrap().to_owned();
    assert!(
        relays.iter().all(|relay| !relay.log().contains(&port)),
        "logs hold no peer's address"
    );
}

#[test]
fn a_reply_over_the_limit_is_an_error_that_names_it() {
    let lab = Lab::new();
    let _relay = lab.relay(0);
    lab.write("small.toml", "route = 'open'\nreply_limit_bytes = 1000");
    assert_eq!(
        lab.client("request key:a --config small.toml")
            .stdin(pattern(1000))
            .ok(),
        pattern(1000)
    );
    lab.client("request key:a --config small.toml")
        .stdin(pattern(1001))
        .fails(1, "1000");
}

/// Makes one request through `tap`, and gives the datagrams that the client sent.
fn capture(lab: &Lab, tap: &UdpSocket, relay: std::net::SocketAddr) -> Vec<Vec<u8>> {
    let mut request = lab.client("request key:a --route open").stdin("hi").spawn();
    let (mut sent, mut client, mut buffer) = (Vec::new(), None, [0; 2048]);
    tap.set_read_timeout(Some(Duration::from_millis(20)))
        .unwrap();
    while request.is_running() {
        let Ok((length, from)) = tap.recv_from(&mut buffer) else {
            continue;
        };
        if from != relay {
            client = Some(from);
            sent.push(buffer[..length].to_vec());
            tap.send_to(&buffer[..length], relay).unwrap();
        } else if let Some(client) = client {
            tap.send_to(&buffer[..length], client).unwrap();
        }
    }
    assert_eq!(request.output(), b"hi", "{}", request.log());
    sent
}

#[test]
fn random_cut_replayed_and_altered_datagrams_get_no_answer() {
    let lab = Lab::new();
    let tap = UdpSocket::bind("127.0.0.1:0").unwrap();
    let relay = UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let line = format!(
        "node --echo --state relay0 --listen {relay} --advertise {}",
        tap.local_addr().unwrap()
    );
    let _relay = lab.command(&line).ready();
    let genuine = capture(&lab, &tap, relay);
    let before = lab.status("relay0");

    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    for datagram in genuine.iter().take(10) {
        let mut altered = datagram.clone();
        altered[datagram.len() / 3] ^= 1;
        for junk in [
            &pattern(datagram.len()),
            &datagram[..datagram.len() - 1],
            &[],
            &altered,
            datagram,
        ] {
            stranger.send_to(junk, relay).unwrap();
        }
    }

    // The relay reads in order, so by the end of another request it has dealt with all of them.
    capture(&lab, &tap, relay);
    stranger.set_nonblocking(true).unwrap();
    assert!(stranger.recv(&mut [0; 2048]).is_err(), "the relay answered");
    let after = lab.status("relay0");
    assert_eq!(after["peers"], before["peers"]);
    assert!(after["dropped"].as_u64() > before["dropped"].as_u64());
}
