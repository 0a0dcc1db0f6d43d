//! Programs cannot tell the proxy or the forwarder from TCP.

use std::io::ErrorKind::ConnectionReset;
use std::io::Write;
use std::net::TcpStream;

use crate::harness::net::{self, Server};
use crate::harness::{Daemon, Lab, eventually, pattern};

/// A TCP server behind a service, with a proxy and a forwarder that lead to it.
struct Tunnel {
    server: Server,
    service: Daemon,
    socks: Daemon,
    forward: Daemon,
    _network: (Daemon, Lab),
}

impl Tunnel {
    fn new() -> Self {
        let (lab, server) = (Lab::new(), Server::new());
        let testnet = lab.testnet(6);
        let service = lab
            .client(&format!("serve --forward {}", server.address()))
            .ready();
        let socks = lab.client("socks --listen 0").ready();
        let forward = lab.client(&format!("forward {}", service.detail())).ready();
        Self {
            server,
            service,
            socks,
            forward,
            _network: (testnet, lab),
        }
    }

    /// The client's and the server's end of a connection by each way in. The client has sent nothing.
    fn connections(&self) -> [(TcpStream, TcpStream); 2] {
        [
            (
                net::socks(&self.socks.detail(), "user", &self.service.detail()).unwrap(),
                self.server.accept(),
            ),
            (net::connect(&self.forward.detail()), self.server.accept()),
        ]
    }

    /// As above, and also with the two ends swapped.
    fn both_ways(&self) -> impl Iterator<Item = (TcpStream, TcpStream)> {
        self.connections()
            .into_iter()
            .chain(self.connections().map(|(client, server)| (server, client)))
    }
}

#[test]
fn either_end_may_speak_first_and_half_close() {
    let tunnel = Tunnel::new();
    assert!(tunnel.forward.detail().starts_with("127.0.0.1:"));
    let bytes = pattern(1 << 20);
    for (mut first, mut second) in tunnel.both_ways() {
        first.write_all(b"hello").unwrap();
        net::half_close(&first);
        assert_eq!(net::read_to_end(&mut second), (b"hello".to_vec(), Ok(())));

        // The writer closes at once, so its last bytes are still on their way.
        std::thread::scope(|scope| {
            let bytes = &bytes;
            scope.spawn(move || second.write_all(bytes).unwrap());
            let (received, end) = net::read_to_end(&mut first);
            assert!(
                received == *bytes && end.is_ok(),
                "{} bytes, then {end:?}",
                received.len()
            );
        });
    }
}

#[test]
fn a_reset_arrives_as_a_reset() {
    for (mut first, mut second) in Tunnel::new().both_ways() {
        first.write_all(b"half").unwrap();
        assert_eq!(net::read(&mut second, 4), b"half");
        net::reset(first);
        assert_eq!(net::read_to_end(&mut second).1, Err(ConnectionReset));
    }
}

#[test]
fn writing_to_an_end_that_has_closed_fails() {
    for (first, mut second) in Tunnel::new().both_ways() {
        drop(first);
        assert_eq!(net::read_to_end(&mut second).1, Ok(()));
        eventually("a write to fail", || {
            second.write_all(b"anyone there?").err()
        });
    }
}

#[test]
fn the_servers_refusal_is_the_clients() {
    let Tunnel {
        server,
        service,
        socks,
        forward,
        _network,
    } = Tunnel::new();
    drop(server);
    assert_eq!(
        net::socks(&socks.detail(), "user", &service.detail()).unwrap_err(),
        5
    );
    assert_eq!(
        net::read_to_end(&mut net::connect(&forward.detail())).1,
        Err(ConnectionReset)
    );
    service.wait_for_log("refused");
}

#[test]
fn a_killed_proxy_leaves_no_clean_end() {
    let mut tunnel = Tunnel::new();
    let connections = tunnel.connections();
    tunnel.socks.kill();
    tunnel.forward.kill();
    for (mut client, _server) in connections {
        assert_eq!(net::read_to_end(&mut client).1, Err(ConnectionReset));
    }
}

#[cfg(unix)]
#[test]
fn a_service_that_stops_resets_both_ends() {
    let tunnel = Tunnel::new();
    let connections = tunnel.connections();
    tunnel.service.signal(rustix::process::Signal::TERM);
    for (mut client, mut server) in connections {
        assert_eq!(net::read_to_end(&mut client).1, Err(ConnectionReset));
        assert_eq!(net::read_to_end(&mut server).1, Err(ConnectionReset));
    }
}
