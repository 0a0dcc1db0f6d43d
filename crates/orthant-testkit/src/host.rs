//! A machine with one UDP socket.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use orthant_routing::Time;

use crate::Line;

/// The port that [`Host::public`] and [`Host::public_v6`] listen on.
pub const PORT: u16 = 7000;

/// A machine with one socket. A test may change any of this while the network runs.
#[derive(Clone, Default)]
pub struct Host {
    /// Where others see it. It sends from the first that has the destination's family, and has no
    /// route to any other family.
    pub addresses: Vec<SocketAddr>,
    /// Its connection.
    pub line: Line,
    /// The NAT in front of it.
    pub nat: Option<Nat>,
    /// Whether its cable is out: sending fails, and nothing arrives.
    pub offline: bool,
    /// Only hosts on one side of a partition hear each other.
    pub side: u8,
    /// IP bytes that it has sent.
    pub bytes_sent: u64,
    /// Packets that it could not send.
    pub send_failures: u64,
}

impl Host {
    /// A host at these addresses.
    pub fn at(addresses: Vec<SocketAddr>) -> Self {
        Self {
            addresses,
            ..Self::default()
        }
    }

    /// A public IPv4 address, in a prefix that no other `number` shares.
    pub fn public(number: usize) -> SocketAddr {
        let [high, low] = u16::try_from(number).expect("too many hosts").to_be_bytes();
        (Ipv4Addr::new(20 + high, low, 77, 99), PORT).into()
    }

    /// The same in IPv6.
    pub fn public_v6(number: usize) -> SocketAddr {
        let number = u16::try_from(number).expect("too many hosts");
        (Ipv6Addr::new(0x2a00, number, 0, 0, 0, 0, 77, 99), PORT).into()
    }

    /// Gives the host another outside port, and drops its NAT's mappings.
    pub fn remap(&mut self) {
        for address in &mut self.addresses {
            address.set_port(address.port() + 1);
        }
        self.nat.iter_mut().for_each(|nat| nat.last_sent.clear());
    }

    /// Moves the host to another IP address, and drops its NAT's mappings.
    pub fn move_to(&mut self, ip: IpAddr) {
        self.addresses = vec![(ip, self.addresses[0].port()).into()];
        self.remap();
    }
}

/// Lets in only what comes from an address and port that the host has lately sent to.
#[derive(Clone)]
pub struct Nat {
    forgets_after: Duration,
    pub(crate) last_sent: BTreeMap<SocketAddr, Time>,
}

impl Nat {
    /// One that forgets a mapping which is idle for this long.
    pub fn new(forgets_after: Duration) -> Self {
        Self {
            forgets_after,
            last_sent: BTreeMap::new(),
        }
    }

    pub(crate) fn admits(&self, now: Time, from: SocketAddr) -> bool {
        let sent = self.last_sent.get(&from);
        sent.is_some_and(|&sent| now.since(sent) < self.forgets_after)
    }
}
