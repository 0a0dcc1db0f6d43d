//! What a holder under load sells for work: turns at its gate, and room on its shelf.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_crypto::{NetworkParams, Toll};
use orthant_routing::{Env, Time};
use orthant_wire::Proof;
use orthant_wire::store::Envelope;

use super::shelf::Slot;

/// One payment buys this many of the gate's pieces of work: enough for the longest upload.
const TURNS: u64 = 96;
const TURNS_COST: Duration = Duration::from_millis(24);
const TURNS_STEP: Duration = Duration::from_secs(1);
/// Room is sold so slowly that the overflow takes this long to change hands,
const TURNOVER: Duration = Duration::from_secs(3600);
/// and however large that is, no faster than this for each byte.
const LEAST_BYTE_COST: Duration = Duration::from_micros(15);
const ROOM_STEP: Duration = Duration::from_secs(60);
/// As long as an operation can last.
const CREDIT_LIFE: Duration = Duration::from_secs(60);

/// What one operation has paid for.
#[derive(Default)]
struct Credit {
    turns: u64,
    room: usize,
    /// The entry that the room went to.
    slot: Option<Slot>,
    until: Time,
}

pub(super) struct Fees {
    turns: Toll,
    room: Toll,
    overflow: usize,
    /// By the operation's one-time key. The tolls bound how many there are.
    credits: BTreeMap<[u8; 32], Credit>,
}

impl Fees {
    pub(super) fn new(network: &NetworkParams, overflow: usize) -> Self {
        Self {
            turns: Toll::new(network, TURNS_STEP),
            room: Toll::new(network, ROOM_STEP),
            overflow,
            credits: BTreeMap::new(),
        }
    }

    /// The toll for room of `bytes`, or with none for turns, and what that adds to its backlog.
    fn toll(&mut self, bytes: u32) -> (&mut Toll, Duration) {
        if bytes == 0 {
            return (&mut self.turns, TURNS_COST);
        }
        let share = f64::from(bytes) / self.overflow.max(1) as f64;
        let cost = TURNOVER.mul_f64(share).max(LEAST_BYTE_COST * bytes);
        (&mut self.room, cost.max(TURNS_COST))
    }

    pub(super) fn quote(&mut self, env: &mut Env, bytes: u32) -> Envelope {
        let (toll, cost) = self.toll(bytes);
        Envelope::Price(bytes, toll.quote(env, cost))
    }

    pub(super) fn pay(&mut self, now: Time, payer: [u8; 32], bytes: u32, proof: Proof) {
        let (toll, cost) = self.toll(bytes);
        if toll.redeem(now, cost, &payer, proof) {
            let credit = self.credits.entry(payer).or_default();
            (credit.room, credit.until) = (credit.room.max(bytes as usize), now + CREDIT_LIFE);
            credit.turns += if bytes == 0 { TURNS } else { 0 };
        }
    }

    pub(super) fn take_turns(&mut self, payer: &[u8; 32], turns: u64) -> bool {
        let credit = self.credits.get_mut(payer).filter(|it| it.turns >= turns);
        credit.map(|it| it.turns -= turns).is_some()
    }

    /// Whether `payer` has bought that much room for this entry, and for no other.
    pub(super) fn covers(&mut self, payer: Option<[u8; 32]>, slot: Slot, bytes: usize) -> bool {
        let credit = payer.and_then(|payer| self.credits.get_mut(&payer));
        credit.is_some_and(|it| it.room >= bytes && *it.slot.get_or_insert(slot) == slot)
    }

    /// Ends the room that `payer` bought, once it is used.
    pub(super) fn use_up(&mut self, payer: Option<[u8; 32]>) {
        if let Some(credit) = payer.and_then(|payer| self.credits.get_mut(&payer)) {
            credit.room = 0;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.credits.is_empty()
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.credits.retain(|_, credit| credit.until > now);
    }
}
