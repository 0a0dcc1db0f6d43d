//! The work that a relay under load asks for before it becomes a hop.

use orthant_crypto::{MAX_EFFORT, Puzzle};
use orthant_routing::Env;
use orthant_wire::circuit::{CircuitMessage, Command, HopNumber};
use orthant_wire::{Price, Proof};

use super::{Keys, Offer, Sealer};
use crate::output::{OnionEvent, Output};

/// Circuits are built with no call waiting for them, so a hostile relay must not be able to ask for much.
const MAX_HOP_EFFORT: u64 = MAX_EFFORT / 8;

impl Keys {
    /// Takes the next hop's price. Protocol 1 has no way to pay one.
    pub(super) fn priced(&mut self, out: &mut Output, price: &Price) {
        if let Some(Offer::Hybrid(offer, puzzle)) = &mut self.offer {
            *puzzle = Puzzle::within(MAX_HOP_EFFORT, price, &offer.bytes()[..]);
            out.emit(OnionEvent::Priced);
        }
    }
}

impl Sealer {
    pub(crate) fn puzzles(&self) -> impl Iterator<Item = Puzzle> {
        self.circuits.values().filter_map(|keys| match keys.offer {
            Some(Offer::Hybrid(_, puzzle)) => puzzle,
            _ => None,
        })
    }

    /// Sends the offer that waits for `solved` again, with its proof.
    pub(crate) fn solved(&mut self, env: &mut Env, out: &mut Output, solved: Puzzle, proof: Proof) {
        for (&id, keys) in &mut self.circuits {
            if let Some(Offer::Hybrid(offer, puzzle)) = &mut keys.offer
                && puzzle.take_if(|it| *it == solved).is_some()
            {
                let offer = offer.bytes();
                if keys.layers.is_empty() {
                    out.send(
                        &keys.guard,
                        CircuitMessage::PaidOffer(id, HopNumber::FIRST, offer, proof),
                    );
                } else {
                    keys.send(env, out, id, &Command::PaidOffer(offer, proof));
                }
            }
        }
    }
}
