//! A network without links, whose hosts send typed messages to peers.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use orthant_routing::Time;
use orthant_wire::{ClientId, Contact, FULL_DATAGRAM, Peer, PeerKey};

use crate::{Happening, Host, Network, Payload};

/// A message in place of the datagram that a link would carry it in.
#[derive(Clone, Debug)]
pub struct Sent<M> {
    /// The peer that the sender named.
    pub to: Peer,
    /// That peer's host, if it has one.
    pub receiver: Option<usize>,
    /// What was sent.
    pub message: M,
    /// How many messages had arrived anywhere when this one was sent.
    arrivals_before: u64,
}

impl<M: Clone> Payload for Sent<M> {
    fn udp_len(&self) -> usize {
        FULL_DATAGRAM
    }
}

/// A [`Network`] that knows each host as a [`Peer`]. The addresses in contacts play no part.
pub struct PeerNetwork<M> {
    network: Network<Sent<M>>,
    peers: Vec<Peer>,
    numbers: BTreeMap<PeerKey, usize>,
    arrivals: u64,
    /// For a receiver and a sender, the value of `arrivals` after their latest message.
    last_heard: BTreeMap<(usize, usize), u64>,
}

impl<M: Clone> PeerNetwork<M> {
    /// No hosts yet. Each message takes `latency`.
    pub fn new(seed: u64, latency: Duration) -> Self {
        Self {
            network: Network::new(seed, latency),
            peers: Vec::new(),
            numbers: BTreeMap::new(),
            arrivals: 0,
            last_heard: BTreeMap::new(),
        }
    }

    /// Adds a relay or, without a contact, a client, and returns its number.
    pub fn add(&mut self, contact: Option<Contact>) -> usize {
        let number = self.peers.len();
        let peer = contact.map_or(Peer::Client(ClientId(number as u64)), Peer::Relay);
        self.numbers.insert(peer.key(), number);
        self.peers.push(peer);
        self.network.add(Host::at(vec![Host::public(number)]))
    }

    /// What others call a host.
    pub fn peer(&self, host: usize) -> Peer {
        self.peers[host].clone()
    }

    /// A peer's host, if it has one.
    pub fn number(&self, peer: &Peer) -> Option<usize> {
        self.numbers.get(&peer.key()).copied()
    }

    /// Sends a message. One for a peer that has no host meets silence.
    pub fn send(&mut self, sender: usize, to: Peer, message: M) {
        let receiver = self.number(&to);
        let address = receiver.map_or((Ipv4Addr::UNSPECIFIED, 0).into(), Host::public);
        let sent = Sent {
            to,
            receiver,
            message,
            arrivals_before: self.arrivals,
        };
        self.network.send(sender, address, sent);
    }

    /// As [`Network::next`]. As on a link, a peer that has been heard since is not reported silent.
    pub fn next(&mut self, end: Time) -> Option<Happening<Sent<M>>> {
        loop {
            let happening = self.network.next(end)?;
            match &happening {
                Happening::Arrival(host, packet) => {
                    self.arrivals += 1;
                    (self.last_heard).insert((*host, packet.sender), self.arrivals);
                }
                Happening::Silence(packet) => {
                    let sent = &packet.payload;
                    let heard =
                        (sent.receiver).and_then(|it| self.last_heard.get(&(packet.sender, it)));
                    if heard.is_some_and(|&heard| heard > sent.arrivals_before) {
                        continue;
                    }
                }
                Happening::Timer(_) => {}
            }
            return Some(happening);
        }
    }
}

impl<M> Deref for PeerNetwork<M> {
    type Target = Network<Sent<M>>;

    fn deref(&self) -> &Self::Target {
        &self.network
    }
}

impl<M> DerefMut for PeerNetwork<M> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.network
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_reported_silent_unless_it_has_been_heard_since() {
        let second = Duration::from_secs(1);
        for heard_since in [false, true] {
            let mut net = PeerNetwork::new(1, Duration::ZERO);
            net.report_silence_after(second);
            let (caller, peer) = (net.add(None), net.add(None));
            let speak = |net: &mut PeerNetwork<()>| {
                net.send(peer, net.peer(caller), ());
                assert!(matches!(
                    net.next(net.now()),
                    Some(Happening::Arrival(0, _))
                ));
            };
            speak(&mut net);
            net.hosts[peer].offline = true;
            net.send(caller, net.peer(peer), ());
            assert!(net.next(net.now()).is_none());
            net.hosts[peer].offline = false;
            if heard_since {
                speak(&mut net);
            }
            let report = net.next(Time::ZERO + second);
            assert_eq!(matches!(report, Some(Happening::Silence(_))), !heard_since);

            let stranger = Peer::Client(ClientId(9));
            net.send(caller, stranger.clone(), ());
            let report = net.next(net.now() + second);
            assert!(matches!(report, Some(Happening::Silence(it)) if it.payload.to == stranger));
        }
    }
}
