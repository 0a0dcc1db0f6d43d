//! A caller's side of load: the work that a gateway or an answerer asks for before it takes a hello.

use std::time::Duration;

use orthant_crypto::{MAX_EFFORT, Puzzle};
use orthant_routing::Time;
use orthant_wire::session::{HEADER_LEN, Kind};
use orthant_wire::{Codec, Price, Proof};

use super::state::{End, Io, Session};
use super::{Notice, SessionId, Sessions};
use crate::Channel;

/// After its first price a channel gets no rival for this long. Any relay on it can forge a price, so no longer.
const TIME_TO_PAY: Duration = Duration::from_secs(3);

/// What one channel's hello has been asked to pay.
#[derive(Default)]
pub(super) struct Bill {
    puzzle: Option<Puzzle>,
    was_priced: bool,
    /// Until when no other channel is sought.
    pub(super) spared_until: Option<Time>,
}

impl Sessions {
    pub(super) fn priced(
        &mut self,
        now: Time,
        id: SessionId,
        channel: Channel,
        datagram: &[u8],
    ) -> Option<()> {
        let price = Price::decode(&datagram[HEADER_LEN..]).ok()?;
        let End::Caller(caller) = &mut self.touch(id)?.end else {
            return None;
        };
        let calling = caller.calls.iter_mut().find(|it| it.channel == channel)?;
        let bill = &mut calling.bill;
        bill.puzzle = Some(Puzzle::within(MAX_EFFORT, &price, &calling.call.hello)?);
        if !std::mem::replace(&mut bill.was_priced, true) {
            (bill.spared_until, caller.doubt) = (Some(now + TIME_TO_PAY), None);
        }
        self.notices.push(Notice::Priced);
        Some(())
    }

    pub(crate) fn puzzles(&self) -> impl Iterator<Item = Puzzle> {
        let callers = self.table.values().filter_map(|session| session.caller());
        callers
            .flat_map(|it| &it.calls)
            .filter_map(|it| it.bill.puzzle)
    }

    /// Sends the hello that waits for `puzzle` again, with its proof.
    pub(crate) fn solved(&mut self, io: &mut Io<'_>, puzzle: Puzzle, proof: Proof) {
        for session in self.table.values_mut() {
            let Session {
                end: End::Caller(caller),
                quic,
                ..
            } = &mut **session
            else {
                continue;
            };
            let resuming = caller.progress().answered;
            for calling in &mut caller.calls {
                if calling.bill.puzzle.take_if(|set| *set == puzzle).is_some() {
                    let paid = [&proof.encode()[..], &calling.call.hello].concat();
                    calling.greet(io, quic, Kind::Paid.datagram(&paid), resuming);
                }
            }
        }
    }
}
