//! Floods of initiations and offers from those who know the relay's contact.

use std::net::SocketAddr;

use orthant_crypto::{
    ExchangeSecret, Handshake, HandshakeKeys, HybridInitiator, KemSecret, NetworkParams, Pattern,
};
use orthant_wire::Codec;
use orthant_wire::datagram::{Cookie, Half, HandshakePacket, HybridPacket};

use super::net::*;
use crate::gate::{
    COOKIES_PER_HOST, Gate, PER_HOST, PER_PREFIX, PROVEN, REPLAY_GENERATION, Rate, UNPROVEN,
};
use crate::listener::MAX_PENDING;
use crate::mac::{MacKey, Stamped, prologue};

/// Makes valid initiations of protocol 1, or offers of protocol 2, for relay 0. Each is new to it.
struct Flooder {
    mac: MacKey,
    protocol: u8,
    opening: Vec<u8>,
    sent: u32,
}

/// What a relay replies with.
enum Reply {
    Cookie(Cookie),
    Handshake,
}

impl Flooder {
    fn new(net: &mut Net, protocol: u8) -> Self {
        let (relay, rng) = (net.contact(0), &mut net.env.rng);
        let (key, remote) = (&relay.body().key, &relay.body().link_key);
        let keys = HandshakeKeys {
            prologue: &prologue(&net.network, protocol, key),
            local: Some(&ExchangeSecret::random(rng)),
            remote: Some(remote),
            psk: None,
        };
        let opening = match protocol {
            1 => Handshake::initiator(rng, Pattern::XkPsk3, keys).write(&[]),
            _ => HybridInitiator::new(rng, Pattern::XkPsk2, keys, KemSecret::generate())
                .map(|initiator| initiator.offer().to_vec()),
        };
        Self {
            mac: MacKey::new(&net.network, key, remote),
            protocol,
            opening: opening.unwrap(),
            sent: 0,
        }
    }

    /// The relay's reply to a new request, which is checked not to amplify.
    fn initiate(&mut self, net: &mut Net, from: SocketAddr, cookie: Cookie) -> Option<Reply> {
        self.sent += 1;
        self.initiate_as(net, from, (self.sent, 0), cookie)
    }

    fn initiate_as(
        &self,
        net: &mut Net,
        from: SocketAddr,
        (sender, attempt): (u32, u8),
        cookie: Cookie,
    ) -> Option<Reply> {
        let datagrams: Vec<_> = match self.protocol {
            1 => {
                let noise = self.opening[..].try_into().unwrap();
                vec![self.mac.stamp(&HandshakePacket::Initiation {
                    sender,
                    attempt,
                    noise,
                    cookie,
                })]
            }
            _ => Half::split(&self.opening)
                .map(|half| {
                    self.mac.stamp(&HybridPacket::Offer {
                        sender,
                        attempt,
                        cookie,
                        half,
                    })
                })
                .collect(),
        };
        let replies: Vec<_> = datagrams
            .iter()
            .flat_map(|datagram| net.inject(0, from, datagram))
            .collect();
        assert!(
            replies.len() <= datagrams.len()
                && replies
                    .iter()
                    .all(|reply| reply.payload.len() <= 3 * datagrams[0].len())
        );
        let reply =
            HandshakePacket::decode(Stamped::split(&replies.first()?.payload).unwrap().body);
        Some(match reply {
            Ok(HandshakePacket::Cookie { cookie, .. }) => Reply::Cookie(cookie),
            _ => Reply::Handshake,
        })
    }

    /// Initiates as one who receives at `from`, and so can return a cookie.
    fn initiate_with_cookie(&mut self, net: &mut Net, from: SocketAddr) {
        if let Some(Reply::Cookie(cookie)) = self.initiate(net, from, Cookie::default()) {
            self.initiate_as(net, from, (self.sent, 0), cookie);
        }
    }
}

/// The first datagram of each reply that started a handshake.
fn handshakes(net: &Net) -> Vec<Packet> {
    let first_halves = net.captured(ANSWER).into_iter().step_by(2);
    first_halves.chain(net.captured(RESPONSE)).collect()
}

fn in_one_second(rate: Rate) -> usize {
    (rate.per_second + rate.burst) as usize
}

/// Floods for a second, while honest clients dial. Returns how many handshakes the flood got.
fn flood(net: &mut Net, protocol: u8, source: impl Fn(u16) -> SocketAddr, receives: bool) -> usize {
    net.relay(|_| {});
    let mut flooder = Flooder::new(net, protocol);
    for sent in 0..4000 {
        if receives {
            flooder.initiate_with_cookie(net, source(sent));
        } else {
            flooder.initiate(net, source(sent), [1; 16]);
        }
        if sent % 400 == 200 {
            let client = net.client();
            net.send(client, 0, b"honest");
        }
        net.run(LATENCY / 4);
    }
    assert_eq!(
        net.nodes[0].inbox.len(),
        10,
        "every honest client got in, with no retry on a timer"
    );
    assert!(!net.captured(COOKIE).is_empty());
    handshakes(net).len() - 10
}

fn with_port(mut address: SocketAddr, port: u16) -> SocketAddr {
    address.set_port(port + 1);
    address
}

#[test]
fn a_spoofed_flood_gets_cookies_and_locks_no_one_out() {
    for protocol in [1, 2] {
        let answered = flood(
            &mut Net::new(1),
            protocol,
            |sent| address(300 + usize::from(sent), 1),
            false,
        );
        assert!(answered <= in_one_second(UNPROVEN), "{answered}");
    }
}

#[test]
fn one_host_gets_its_own_share_only() {
    for protocol in [1, 2] {
        let mut net = Net::new(2);
        let answered = flood(
            &mut net,
            protocol,
            |sent| with_port(address(300, 1), sent),
            true,
        );
        assert!(
            answered <= in_one_second(UNPROVEN) + in_one_second(PER_HOST),
            "{answered}"
        );
        assert!(net.captured(COOKIE).len() <= in_one_second(COOKIES_PER_HOST) + 10);
    }
}

#[test]
fn one_prefix_gets_its_own_share_only() {
    for protocol in [1, 2] {
        let answered = flood(&mut Net::new(3), protocol, |sent| address(300, sent), true);
        assert!(
            answered <= in_one_second(UNPROVEN) + in_one_second(PER_PREFIX),
            "{answered}"
        );
    }
}

#[test]
fn work_and_memory_are_bounded_against_any_number_of_hosts() {
    for protocol in [1, 2] {
        let mut net = Net::new(4);
        net.network = NetworkParams::new([7; 32], 0, true, None);
        net.relay(|_| {});
        let mut flooder = Flooder::new(&mut net, protocol);
        for sent in 0..4000 {
            flooder.initiate_with_cookie(&mut net, with_port(address(300, 1), sent));
            net.run(LATENCY / 2);
        }
        let answered = handshakes(&net);
        let budget: usize = [UNPROVEN, PROVEN]
            .map(|rate| in_one_second(rate) + rate.per_second as usize)
            .iter()
            .sum();
        assert!(
            (MAX_PENDING + 1..=budget).contains(&answered.len()),
            "{}",
            answered.len()
        );

        let pending = |net: &Net| {
            let index =
                |packet: &Packet| u32::from_be_bytes(packet.payload[5..9].try_into().unwrap());
            let listener = net.nodes[0].links.listener.as_ref().unwrap();
            answered
                .iter()
                .filter(|packet| listener.is_pending(index(packet)))
                .count()
        };
        assert_eq!(pending(&net), MAX_PENDING);
        net.run(secs(10));
        assert_eq!(
            (pending(&net), net.nodes[0].links.poll_timeout()),
            (0, None)
        );
    }
}

#[test]
fn a_cookie_holds_for_its_own_address_and_time() {
    for protocol in [1, 2] {
        let mut net = Net::new(5);
        net.relay(|_| {});
        let mut flooder = Flooder::new(&mut net, protocol);
        let load = |flooder: &mut Flooder, net: &mut Net, prefix| {
            for host in 0..UNPROVEN.burst {
                flooder.initiate(net, address(prefix, host as u16), Cookie::default());
            }
        };
        load(&mut flooder, &mut net, 300);
        let own = address(9, 1);
        let Some(Reply::Cookie(cookie)) = flooder.initiate(&mut net, own, Cookie::default()) else {
            panic!("no cookie under load");
        };
        let index = flooder.sent;
        let elsewhere = flooder.initiate_as(&mut net, address(9, 2), (index, 1), cookie);
        assert!(matches!(elsewhere, Some(Reply::Cookie(_))));
        let in_time = flooder.initiate_as(&mut net, own, (index, 2), cookie);
        assert!(matches!(in_time, Some(Reply::Handshake)));
        net.run(secs(121));
        load(&mut flooder, &mut net, 301);
        let late = flooder.initiate_as(&mut net, own, (index, 3), cookie);
        assert!(matches!(late, Some(Reply::Cookie(_))));
    }
}

#[test]
fn replies_to_strangers_leave_most_of_a_bandwidth_cap() {
    for protocol in [1, 2] {
        let mut net = Net::new(6);
        net.relay(|config| config.bandwidth = Some(100_000));
        let mut flooder = Flooder::new(&mut net, protocol);
        for sent in 0..4000 {
            flooder.initiate(&mut net, address(300 + sent, 1), Cookie::default());
            net.run(LATENCY / 4);
        }
        assert!((10_000..35_000).contains(&net.nodes[0].links.stats().bytes_out));
    }
}

#[test]
fn the_replay_cache_keeps_the_newest_and_no_more() {
    let mut gate = Gate::new(&mut Net::new(7).env, false);
    let mut is_fresh = |number: usize| gate.is_fresh(&(number as u128).to_be_bytes());
    assert!((0..2 * REPLAY_GENERATION).all(&mut is_fresh));
    assert!(!is_fresh(REPLAY_GENERATION));
    assert!(is_fresh(0));
}
