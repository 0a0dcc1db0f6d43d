//! A relay's part in building a circuit: becoming a hop, and passing back the next hop's answer.

use orthant_crypto::{TransportKeys, hash};
use orthant_routing::Env;
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, HopNumber};
use orthant_wire::{Codec, Peer};

use super::table::{Hop, Index, Role, Room};
use super::{CIRCUIT_IDLE, Relay, SWEEP_EVERY};
use crate::layer::Layer;
use crate::output::Output;
use crate::{classical, hop};

impl Relay {
    /// Takes an `Offer` or a `Create`.
    pub(super) fn create(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        from: &Peer,
        id: CircuitId,
        request: &CircuitMessage,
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
        self.handshakes.take(env.now, 1).then_some(())?;
        let displaced = match self.table.room_for(from) {
            Room::Free => None,
            Room::InPlaceOf(key) => Some(key),
            Room::None => return self.notify(env.now, out, from, CircuitMessage::Closed(id)),
        };
        let (number, keys, answer) = self.respond(env, request)?;
        if let Some(key) = displaced {
            self.close(out, key, true);
        }
        self.table.insert(Hop {
            previous: from.clone(),
            id,
            layer: Layer::new(&mut env.rng, &keys),
            number,
            answered: Some(Box::new((digest, answer.clone()))),
            early_offer: None,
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
