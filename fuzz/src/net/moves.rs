//! What a script can do to the traffic.

use std::time::Duration;

use orthant_wire::{Codec, Message};

use super::{CLIENT, MAX_HISTORY, NODES, Net, Packet, Sent, name_in};
use crate::draw::Draw;
use crate::world::address;

impl Net {
    /// One move of the network or of a hostile node, which may send what `hostile` draws.
    pub fn step(&mut self, draw: &mut Draw<'_>, hostile: fn(&mut Draw<'_>) -> Message) {
        self.show_names(draw);
        match draw.below(12) {
            0..=2 => {
                for _ in 0..=draw.below(16) {
                    let Some(packet) = self.intercept() else {
                        break;
                    };
                    self.deliver(packet);
                }
            }
            3 => self.wait(Duration::ZERO),
            4 => {
                let span = Duration::from_millis(1 << draw.below(17)).min(self.wait_left);
                self.wait_left -= span;
                self.wait(span);
            }
            5 => {
                if let Some(packet) = self.intercept().filter(|_| draw.flag()) {
                    self.delay(packet, draw.delay());
                }
            }
            6 => {
                let altered = self.intercept().and_then(|packet| alter(draw, packet));
                altered.into_iter().for_each(|packet| self.deliver(packet));
            }
            7 => {
                let old = self.history.get(draw.below(MAX_HISTORY)).cloned();
                let again = old.and_then(|packet| alter(draw, packet));
                again.into_iter().for_each(|packet| self.deliver(packet));
            }
            8 => {
                if let Some(Packet { from, to, message }) = self.intercept() {
                    draw.known.numbers.extend(name_in(&message));
                    self.deliver(Packet {
                        from: to,
                        to: from,
                        message: hostile(draw),
                    });
                }
            }
            9 | 10 => {
                let (from, to) = two_nodes(draw);
                self.deliver(Packet {
                    from,
                    to,
                    message: hostile(draw),
                });
            }
            _ => {
                let ((node, peer), closed) = (two_nodes(draw), draw.flag());
                self.call(node, |stack, env| match closed {
                    true => stack.peer_closed(env, &Self::peer(peer)),
                    false => stack.peer_unresponsive(env, &Self::peer(peer)),
                });
            }
        }
    }

    /// Shows the script the nonces, labels and IDs of recent traffic.
    pub fn show_names(&self, draw: &mut Draw<'_>) {
        draw.known.numbers.clear();
        draw.known.numbers.extend(&self.names);
    }

    fn delay(&mut self, Packet { from, to, message }: Packet, span: Duration) {
        let packet = orthant_testkit::Packet {
            sender: from,
            from: address(from),
            to: address(to),
            payload: Sent {
                to: Self::peer(to),
                message,
            },
        };
        self.network.inject(packet, span);
    }
}

/// Two nodes that could have a link: not the same, and not both clients.
fn two_nodes(draw: &mut Draw<'_>) -> (usize, usize) {
    let any = draw.below(NODES);
    let relay = (any + 1 + draw.below(CLIENT - 1)) % CLIENT;
    if draw.flag() {
        (relay, any)
    } else {
        (any, relay)
    }
}

/// Changes a few bytes, and rarely the sender and receiver, if the message stays well formed.
fn alter(draw: &mut Draw<'_>, packet: Packet) -> Option<Packet> {
    let mut bytes = packet.message.encode();
    for _ in 0..draw.below(3) {
        let place = draw.below(bytes.len());
        bytes[place] ^= draw.byte();
    }
    let (from, to) = if draw.rarely() {
        two_nodes(draw)
    } else {
        (packet.from, packet.to)
    };
    let message = Message::decode(&bytes).ok()?;
    Some(Packet { from, to, message })
}
