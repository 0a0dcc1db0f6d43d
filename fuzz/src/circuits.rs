//! Circuits and gateways with hostile owners and hostile relays, who hold their hops' keys.
//!
//! What a circuit carries never shows on a link, and comes out unaltered and at most once. A path
//! has three different relays and starts at a guard.

use std::collections::BTreeSet;

use orthant_node::{Channel, Event};
use orthant_onion::{HopUse, HostId, Purpose};
use orthant_wire::circuit::{Command, MAX_HOPS};
use orthant_wire::{Codec, MAX_PAYLOAD, MAX_TUNNELLED, Message, PeerKey, TunnelId};

use crate::draw::Draw;
use crate::net::{CLIENT, NODES, Net};
use crate::world::NETWORK;
use crate::{Reached, Target, limit, max_steps};

pub(crate) const TARGET: Target = Target {
    name: "circuits",
    run,
    candidates: crate::scripts,
    goals: &[
        "built",
        "carried",
        "gateway",
        "visited",
        "service answered",
        "lost",
    ],
};

/// Fills each secret, around its number. No script can put it in a message by itself.
const MARK: &[u8; 16] = b"for one end only";

#[derive(Default)]
struct Owners {
    max_tunnels: usize,
    /// The length of the paths of the node that hosts the service. All others have full ones.
    service_hops: usize,
    tunnels: Vec<(usize, TunnelId)>,
    service: Option<HostId>,
    /// The secrets that are on their way.
    secrets: BTreeSet<Vec<u8>>,
    secrets_made: u64,
}

/// Runs one input.
pub fn run(input: &[u8]) -> Reached {
    let draw = &mut Net::script(input);
    let service_hops = limit(input, 1, MAX_HOPS);
    let net = &mut Net::idle(|node, config| {
        config.onion.spares = limit(input, 0, 1);
        config.onion.hops = if node == CLIENT {
            service_hops
        } else {
            MAX_HOPS
        };
    });
    net.join_in_turn(0..NODES);
    net.inspect = |bytes| assert!(!is_marked(bytes), "a link shows what a circuit carries");
    let mut owners = Owners {
        max_tunnels: limit(input, 2, 6),
        service_hops,
        ..Owners::default()
    };
    for _ in 0..max_steps(input) {
        match draw.below(8) {
            _ if draw.is_spent() => break,
            0 => owners.open(net, draw),
            1 | 2 => owners.act_as_owner(net, draw),
            3 => owners.act_as_relay(net, draw),
            _ => net.step(draw, |draw| Message::Circuit(draw.circuit())),
        }
        owners.check(net, draw);
    }
    std::mem::take(&mut net.reached)
}

fn is_marked(bytes: &[u8]) -> bool {
    bytes.len() > 2 * MARK.len() && bytes.as_chunks::<16>().0.iter().any(is_turned_mark)
}

/// Whether `block` lies within a run of marks, wherever in a mark it starts.
fn is_turned_mark(block: &[u8; 16]) -> bool {
    let (block, mark) = (u128::from_be_bytes(*block), u128::from_be_bytes(*MARK));
    // The first test is only a shortcut.
    block.count_ones() == mark.count_ones()
        && (0..16).any(|turn| block.rotate_left(8 * turn) == mark)
}

impl Owners {
    fn open(&mut self, net: &mut Net, draw: &mut Draw<'_>) {
        let gateways = self
            .service
            .map(|host| net.stacks[CLIENT].onion.gateways(host));
        let purpose = match (draw.below(4), gateways) {
            (0, _) => Purpose::Overlay,
            (_, None) => {
                self.service = Some(net.call(CLIENT, |stack, env| stack.onion.host(env.now)));
                return;
            }
            (_, Some(gateways)) => match draw.pick(&gateways).filter(|_| !draw.rarely()) {
                Some(gateway) => Purpose::Visit(gateway),
                None => Purpose::Visit(draw.gateway()),
            },
        };
        if self.tunnels.len() < self.max_tunnels {
            let node = if draw.rarely() {
                draw.below(NODES)
            } else {
                NODES - 1
            };
            let tunnel = net.call(node, |stack, env| stack.onion.open_tunnel(env.now, purpose));
            self.tunnels.extend(tunnel.map(|tunnel| (node, tunnel)));
        }
    }

    fn command(&mut self, draw: &mut Draw<'_>) -> Command {
        match draw.below(4) {
            0 => {
                self.secrets_made += 1;
                let secret = [
                    &self.secrets_made.to_be_bytes(),
                    &MARK.repeat(MAX_TUNNELLED / 16 - 1)[..],
                ]
                .concat();
                self.secrets.insert(secret.clone());
                Command::Tunnel(secret)
            }
            1 => Command::Data(draw.bytes(MAX_PAYLOAD)),
            _ => match draw.command() {
                Command::Tunnel(_) => Command::Tunnel(draw.message().encode()),
                command => command,
            },
        }
    }

    fn act_as_owner(&mut self, net: &mut Net, draw: &mut Draw<'_>) {
        let Some((node, tunnel)) = draw.pick(&self.tunnels) else {
            return;
        };
        if draw.byte() >= 248 {
            return net.call(node, |stack, env| stack.close_tunnel(env, tunnel));
        }
        let command = self.command(draw);
        net.call(node, |stack, env| {
            stack.onion.command_as_owner(env, tunnel, command)
        });
    }

    fn act_as_relay(&mut self, net: &mut Net, draw: &mut Draw<'_>) {
        let relay = draw.below(CLIENT);
        let hops: Vec<_> = net.stacks[relay].onion.hops().collect();
        if let Some(hop) = draw.pick(&hops) {
            let command = self.command(draw);
            net.call(relay, |stack, _| {
                stack.onion.command_as_relay(&hop, &command)
            });
        }
    }

    fn check(&mut self, net: &mut Net, draw: &mut Draw<'_>) {
        for bytes in net.decrypted.try_iter().filter(|bytes| is_marked(bytes)) {
            assert!(
                self.secrets.remove(&bytes),
                "a circuit delivers an altered or replayed cell"
            );
            net.reached.insert("carried");
        }
        for (node, event) in std::mem::take(&mut net.events) {
            let goal = match event {
                Event::Datagram(visitor @ Channel::Visitor(_), payload) => {
                    assert!(
                        node == CLIENT && self.service.is_some(),
                        "a node with no service is visited"
                    );
                    net.call(node, |stack, env| stack.send(env, visitor, payload));
                    "visited"
                }
                Event::Datagram(Channel::Visit(_), _) => "service answered",
                Event::ChannelLost(_) => "lost",
                Event::GatewaysChanged(host) => {
                    let gateways = net.stacks[node].onion.gateways(host);
                    assert!(
                        gateways
                            .iter()
                            .all(|gateway| NETWORK.verify(&gateway.relay))
                    );
                    draw.known
                        .tokens
                        .extend(gateways.iter().map(|gateway| gateway.token));
                    "gateway"
                }
                _ => continue,
            };
            net.reached.insert(goal);
        }
        for &(node, tunnel) in &self.tunnels {
            let onion = &net.stacks[node].onion;
            let Some((_, path)) = onion.circuit_of(tunnel) else {
                continue;
            };
            let mut members: BTreeSet<_> = path
                .iter()
                .map(|relay| PeerKey::Relay(relay.id()))
                .collect();
            members.insert(Net::peer(node).key());
            assert_eq!(
                members.len(),
                1 + if node == CLIENT {
                    self.service_hops
                } else {
                    MAX_HOPS
                },
                "a path is short, or names a node twice"
            );
            let is_guard = onion
                .all_guards()
                .iter()
                .any(|guard| guard.id() == path[0].id());
            assert!(is_guard, "a path starts at a relay that is no guard");
            net.reached.insert("built");
        }
        for (relay, stack) in net.stacks.iter().enumerate() {
            for hop in stack.onion.hops() {
                if let HopUse::Middle(next, _) = hop.used_as {
                    assert!(
                        next != hop.previous && next != Net::peer(relay).key(),
                        "a circuit turns back"
                    );
                }
            }
        }
    }
}
