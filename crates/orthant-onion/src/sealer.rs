//! The ciphers of our own circuits. It turns an [`Owner`]'s orders into messages, and cells into commands.

mod payment;

use std::collections::BTreeMap;

use orthant_crypto::{KemSecret, NetworkParams, Puzzle};
use orthant_routing::Env;
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, HopNumber};
use orthant_wire::{Contact, Peer};

use crate::HopOffer;
use crate::classical::ClassicalOffer;
use crate::layer::{Layer, open_backward, seal_forward};
use crate::output::Output;
use crate::owner::{Order, Owner};

enum Offer {
    /// With the work that the relay asks for, if it is under load.
    Hybrid(Box<HopOffer>, Option<Puzzle>),
    Classical(ClassicalOffer),
}

/// One circuit's keys.
struct Keys {
    guard: Peer,
    layers: Vec<Layer>,
    /// What the next hop has yet to answer.
    offer: Option<Offer>,
}

pub(crate) struct Sealer {
    network: NetworkParams,
    circuits: BTreeMap<CircuitId, Keys>,
}

impl Sealer {
    pub(crate) fn new(network: NetworkParams) -> Self {
        let circuits = BTreeMap::new();
        Self { network, circuits }
    }

    /// Carries out all that the owner has ordered.
    pub(crate) fn obey(&mut self, env: &mut Env, out: &mut Output, owner: &mut Owner) {
        while let Some(order) = out.orders.pop_front() {
            let (id, sent) = match order {
                Order::Extend {
                    id,
                    relay,
                    classical,
                } => (id, self.extend(env, out, id, relay, classical)),
                Order::Send(id, command) => {
                    let keys = self.circuits.get_mut(&id);
                    (id, keys.and_then(|keys| keys.send(env, out, id, &command)))
                }
                Order::Close(id) => (id, self.close(out, id)),
            };
            // The relay's key is of low order, or a layer has used up its counters.
            if sent.is_none() {
                owner.closed(env, out, id);
            }
        }
    }

    /// Carries out the orders of a call that only closes circuits.
    pub(crate) fn obey_closes(&mut self, out: &mut Output) {
        while let Some(&Order::Close(id)) = out.orders.front() {
            out.orders.pop_front();
            self.close(out, id);
        }
    }

    /// Takes a message that is for a circuit of ours, and gives any other back.
    pub(crate) fn handle(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        owner: &mut Owner,
        from: &Peer,
        message: CircuitMessage,
    ) -> Option<CircuitMessage> {
        use CircuitMessage::{Answer, Backward, Closed, Created, Price};
        let (Answer(id, _) | Created(id, _) | Price(id, _) | Backward(id, _) | Closed(id)) =
            message
        else {
            return Some(message);
        };
        let keys = self.circuits.get_mut(&id);
        let Some(keys) = keys.filter(|keys| keys.guard.key() == from.key()) else {
            return Some(message);
        };
        let command = match message {
            Answer(_, answer) => Some(Command::Answer(answer)),
            Created(_, answer) => Some(Command::Extended(answer)),
            Price(_, price) if keys.layers.is_empty() => Some(Command::Price(price)),
            Price(..) => None,
            Backward(_, mut cell) => open_backward(&mut keys.layers, &mut cell)
                .ok()
                .filter(|origin| origin + 1 == keys.layers.len())
                .and_then(|_| Command::from_cell(&cell).ok()),
            _ => {
                self.circuits.remove(&id);
                owner.closed(env, out, id);
                return None;
            }
        };
        match command {
            Some(answer @ (Command::Answer(_) | Command::Extended(_))) => {
                if keys.add_hop(env, &answer).is_some() {
                    owner.extended(env, out, id);
                }
            }
            Some(Command::Price(price)) => {
                keys.priced(out, &price);
                owner.heard(env, out, id, Command::Price(price));
            }
            Some(command) => owner.heard(env, out, id, command),
            None => out.dropped += 1,
        }
        None
    }

    fn close(&mut self, out: &mut Output, id: CircuitId) -> Option<()> {
        if let Some(keys) = self.circuits.remove(&id) {
            out.send(&keys.guard, CircuitMessage::Close(id));
        }
        Some(())
    }

    /// Sends the offer to the next hop: the same one until it is answered.
    fn extend(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        id: CircuitId,
        relay: Contact,
        classical: bool,
    ) -> Option<()> {
        let keys = self.circuits.entry(id).or_insert_with(|| Keys {
            guard: Peer::Relay(relay.clone()),
            layers: Vec::new(),
            offer: None,
        });
        let (rng, network) = (&mut env.rng, &self.network);
        let offer = match &mut keys.offer {
            Some(offer) => offer,
            none if classical => {
                let offer = ClassicalOffer::new(rng, network, &relay).ok()?;
                none.insert(Offer::Classical(offer))
            }
            none => {
                let offer = HopOffer::new(rng, network, &relay, KemSecret::generate()).ok()?;
                none.insert(Offer::Hybrid(offer.into(), None))
            }
        };
        match (offer, keys.layers.is_empty()) {
            (Offer::Hybrid(offer, _), true) => {
                let offer = CircuitMessage::Offer(id, HopNumber::FIRST, offer.bytes());
                out.send(&keys.guard, offer)
            }
            (Offer::Hybrid(offer, _), false) => {
                let offer = Command::Offer(offer.bytes());
                keys.send(env, out, id, &Command::NextHop(relay))?;
                keys.send(env, out, id, &offer)?
            }
            (Offer::Classical(offer), true) => {
                out.send(&keys.guard, CircuitMessage::Create(id, offer.bytes()))
            }
            (Offer::Classical(offer), false) => {
                let extend = Command::Extend(relay, offer.bytes());
                keys.send(env, out, id, &extend)?
            }
        }
        Some(())
    }
}

impl Keys {
    /// Takes the next hop's answer, unless it is a repeat of an earlier one or a forgery.
    fn add_hop(&mut self, env: &mut Env, answer: &Command) -> Option<()> {
        let answered = self.offer.take_if(|offer| match (offer, answer) {
            (Offer::Hybrid(offer, _), Command::Answer(answer)) => offer.read(answer),
            (Offer::Classical(offer), Command::Extended(answer)) => offer.read(answer),
            _ => false,
        });
        let keys = match answered? {
            Offer::Hybrid(offer, _) => offer.finish(),
            Offer::Classical(offer) => offer.finish(),
        };
        self.layers.push(Layer::new(&mut env.rng, &keys.ok()?));
        Some(())
    }

    fn send(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        id: CircuitId,
        command: &Command,
    ) -> Option<()> {
        let Some(mut cell) = command.to_cell(&mut out.scratch) else {
            out.dropped += 1;
            return Some(());
        };
        seal_forward(&mut env.rng, &mut self.layers, &mut cell).ok()?;
        out.send(&self.guard, CircuitMessage::Forward(id, cell));
        Some(())
    }
}
