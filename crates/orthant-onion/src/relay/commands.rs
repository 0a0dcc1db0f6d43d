//! What a circuit's last relay does when the owner tells it to.
//!
//! Only the owner resends, so each command can be repeated.

use orthant_routing::Env;
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, Counts, FlowId};
use orthant_wire::{Contact, Peer, PeerKey};
use rand::RngExt;

use super::Relay;
use super::gateway::Listener;
use super::table::{HopKey, Index, Role};
use crate::classical;
use crate::output::{OnionEvent, Output};

/// A hop that has carried this many cells leads nowhere new, or one circuit could have us check
/// signatures for ever. The pings of a spare circuit's life are fewer.
const MAX_CELLS_UNUSED: u64 = 640;

impl Relay {
    pub(super) fn obey(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        key: HopKey,
        command: Command,
    ) -> Option<()> {
        let hop = self.table.get(key)?;
        hop.answered = None;
        let is_unused = matches!(hop.role, Role::Unused);
        let turns_to_visit = matches!((&hop.role, &command), (Role::Overlay, Command::Attach(_)));
        match command {
            Command::Ping => return self.answer(out, key, &Command::Pong),
            Command::Count(asked) => {
                let counts = Counts {
                    asked,
                    received: (hop.cells - hop.cells_back) as u32,
                    sent: (hop.cells_back + 1) as u32,
                };
                return self.answer(out, key, &Command::Counted(counts));
            }
            Command::Extend(..) if !classical::is_allowed(&self.network) => {
                return self.answer(out, key, &Command::ExtendFailed);
            }
            Command::Offer(offer) if is_unused => {
                hop.early_offer = Some(offer);
                return Some(());
            }
            _ => {}
        }
        if is_unused || turns_to_visit {
            match self.role_for(env, key, &command)? {
                Ok(role) => self.table.assign(key, role),
                Err(refusal) => return self.answer(out, key, &refusal),
            }
        }
        if turns_to_visit {
            out.emit(OnionEvent::ClientGone(key.client()));
        }
        let hop = self.table.get(key)?;
        let early_offer = hop.early_offer.take();
        match (command, &hop.role) {
            (Command::NextHop(_), Role::Middle { next, id, .. }) => {
                if let Some(offer) = early_offer {
                    out.send(next, CircuitMessage::Offer(*id, hop.number.next()?, offer));
                }
            }
            (Command::Offer(offer), Role::Middle { next, id, .. }) => {
                out.send(next, CircuitMessage::Offer(*id, hop.number.next()?, offer))
            }
            (Command::PaidOffer(offer, proof), Role::Middle { next, id, .. }) => {
                let number = hop.number.next()?;
                out.send(next, CircuitMessage::PaidOffer(*id, number, offer, proof))
            }
            (Command::Extend(_, offer), Role::Middle { next, id, .. }) => {
                out.send(next, CircuitMessage::Create(*id, offer))
            }
            (Command::Tunnel(message), Role::Overlay) => {
                out.emit(OnionEvent::Tunnelled(Peer::Client(key.client()), message))
            }
            (Command::Attach(_), Role::Visiting { .. }) => {
                self.answer(out, key, &Command::Attached)?
            }
            (
                Command::Data(payload),
                Role::Visiting {
                    gateway,
                    flow,
                    token,
                },
            ) => {
                out.send(gateway, CircuitMessage::ToGateway(*flow, *token, payload));
            }
            (Command::Listen, Role::Gateway(listener)) => {
                let token = listener.token;
                self.answer(out, key, &Command::Listening(token))?;
            }
            (Command::Flow(inner, payload), Role::Gateway(listener)) => {
                let (relay, outer) = listener.way_back(inner)?;
                out.send(relay, CircuitMessage::FromGateway(outer, payload));
            }
            _ => return None,
        }
        Some(())
    }

    /// The role that a hop's first command asks for, or the refusal; `None` drops the command.
    fn role_for(
        &mut self,
        env: &mut Env,
        key: HopKey,
        command: &Command,
    ) -> Option<Result<Role, Command>> {
        let may_extend = self.table.get(key)?.number.next().is_some();
        Some(match command {
            Command::Tunnel(_) => Ok(Role::Overlay),
            Command::Listen => Ok(Role::Gateway(Box::new(Listener::new(env, &self.network)))),
            Command::NextHop(relay) | Command::Extend(relay, _)
                if may_extend && self.may_dial(env, key, relay)? =>
            {
                let next = Peer::Relay(relay.clone());
                let id = CircuitId(env.rng.random());
                // A clash is rare enough to leave to the owner's next try.
                self.table
                    .find(Index::Next(next.key(), id))
                    .is_none()
                    .then_some(())?;
                Ok(Role::Middle {
                    next,
                    id,
                    confirmed: false,
                })
            }
            Command::NextHop(_) | Command::Extend(..) => Err(Command::ExtendFailed),
            Command::Attach(gateway) if self.may_dial(env, key, &gateway.relay)? => {
                Ok(Role::Visiting {
                    gateway: Peer::Relay(gateway.relay.clone()),
                    flow: FlowId(env.rng.random()),
                    token: gateway.token,
                })
            }
            Command::Attach(_) => Err(Command::Detached),
            _ => return None,
        })
    }

    /// Whether the circuit may go on to `relay`; `None` if we are too busy to check its signature.
    fn may_dial(&mut self, env: &Env, key: HopKey, relay: &Contact) -> Option<bool> {
        let hop = self.table.get(key)?;
        (hop.cells < MAX_CELLS_UNUSED).then_some(())?;
        let is_first = !std::mem::replace(&mut hop.has_checked, true);
        (is_first || self.checks.take(env.now, 1)).then_some(())?;
        let peer = PeerKey::Relay(relay.id());
        Some(
            relay.id() != self.own
                && peer != self.table.get(key)?.previous.key()
                && self
                    .silent_until
                    .get(&peer)
                    .is_none_or(|until| *until <= env.now)
                && self.network.verify(relay),
        )
    }
}
