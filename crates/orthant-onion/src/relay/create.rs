//! A relay's part in building a circuit: becoming a hop, and passing back the next hop's answer.

use std::time::Duration;

use orthant_crypto::{TransportKeys, hash};
use orthant_routing::Env;
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, HopNumber};
use orthant_wire::{Codec, Peer, Proof};

use super::table::{Hop, Index, Role, Room};
use super::{CIRCUIT_IDLE, Relay, SWEEP_EVERY};
use crate::layer::Layer;
use crate::output::Output;
use crate::{classical, hop};

pub(super) const TOLL_STEP: Duration = Duration::from_secs(1);
/// What a new hop adds to the toll's backlog. A thousand a second take a fraction of one core.
const HOP_COST: Duration = Duration::from_millis(1);
/// What it adds if another hop has to go, which keeps each for 25 s at least.
const DISPLACEMENT_COST: Duration = Duration::from_millis(25);

impl Relay {
    /// Asks for work in answer to an offer.
    pub(crate) fn quote(&mut self, env: &mut Env, out: &mut Output, to: &Peer, id: CircuitId) {
        out.send(
            to,
            CircuitMessage::Price(id, self.toll.quote(env, HOP_COST)),
        );
    }

    /// Takes an `Offer`, with what was paid for it, or a `Create`.
    pub(super) fn create(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        from: &Peer,
        id: CircuitId,
        request: &CircuitMessage,
        proof: Option<Proof>,
    ) -> Option<()> {
        if matches!(request, CircuitMessage::Create(..)) && !classical::is_allowed(&self.network) {
            return self.notify(env.now, out, from, CircuitMessage::Closed(id));
        }
        let digest = hash("orthant v2 hop request", &[&request.encode()]);
        if let Some(key) = self.table.find(Index::Previous(from.key(), id)) {
            let (requested, answer) = self.table.get(key)?.answered.as_deref()?;
            return (*requested == digest).then(|| out.send(from, answer.clone()));
        }
        // Charged first, since finding room in a full table is work too.
        let passes = match (request, proof) {
            (CircuitMessage::Offer(_, _, offer), Some(proof)) => {
                self.toll.redeem(env.now, HOP_COST, &offer[..], proof)
            }
            _ => self.toll.take_free(env.now, HOP_COST),
        };
        let can_pay = matches!(request, CircuitMessage::Offer(..));
        let displaced = match passes.then(|| self.table.room_for(from)) {
            Some(Room::Free) => None,
            Some(Room::InPlaceOf(key)) => Some(key),
            Some(Room::ForWork) if proof.is_some() => self.table.middle_aged(from.key()),
            None | Some(Room::ForWork) if can_pay => {
                self.quote(env, out, from, id);
                return None;
            }
            None => return None,
            Some(_) => return self.notify(env.now, out, from, CircuitMessage::Closed(id)),
        };
        let (number, keys, answer) = self.respond(env, request)?;
        if let Some(key) = displaced {
            self.toll.charge(env.now, DISPLACEMENT_COST);
            self.close(out, key, true);
        }
        self.table.insert(Hop {
            previous: from.clone(),
            id,
            layer: Layer::new(&mut env.rng, &keys),
            number,
            answered: Some(Box::new((digest, answer.clone()))),
            early_offer: None,
            has_checked: false,
            role: Role::Unused,
            last_cell: env.now,
            cells: 0,
            cells_back: 0,
            idle_limit: CIRCUIT_IDLE[usize::from(matches!(request, CircuitMessage::Offer(..)))],
        });
        self.next_sweep.get_or_insert(env.now + SWEEP_EVERY);
        out.send(from, answer);
        Some(())
    }

    fn respond(
        &self,
        env: &mut Env,
        request: &CircuitMessage,
    ) -> Option<(HopNumber, TransportKeys, CircuitMessage)> {
        let (rng, network) = (&mut env.rng, &self.network);
        match request {
            CircuitMessage::Offer(id, number, offer) => {
                let (keys, answer) = hop::answer(rng, network, &self.identity, offer).ok()?;
                Some((*number, keys, CircuitMessage::Answer(*id, answer)))
            }
            // Protocol 1 does not count hops, so the count starts again.
            CircuitMessage::Create(id, offer) => {
                let (keys, answer) =
                    classical::answer(rng, network, &self.link_secret, offer).ok()?;
                Some((HopNumber::FIRST, keys, CircuitMessage::Created(*id, answer)))
            }
            _ => None,
        }
    }

    /// Passes the next hop's answer to the owner. From now on cells go through.
    pub(super) fn created(
        &mut self,
        out: &mut Output,
        index: Index,
        answer: &Command,
    ) -> Option<()> {
        let key = self.table.find(index)?;
        if let Role::Middle { confirmed, .. } = &mut self.table.get(key)?.role {
            *confirmed = true;
        }
        self.answer(out, key, answer)
    }
}
