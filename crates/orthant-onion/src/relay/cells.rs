//! A relay's hot path: a cell loses or gains a layer, and goes on.

use orthant_routing::Env;
use orthant_wire::Peer;
use orthant_wire::circuit::{CellMut, CircuitId, CircuitMessage, Command, EncodedCell};

use super::Relay;
use super::table::{HopKey, Index, Role};
use crate::output::Output;

/// Where a cell goes next, and its circuit's name there.
type Onward = (Peer, CircuitId);

impl Relay {
    /// Does for an encoded cell what [`handle`](Self::handle) does, and leaves the sending to the
    /// caller. Fails, with the cell untouched, if it comes back on a circuit that does not cross us.
    pub(crate) fn pass_on(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        from: &Peer,
        cell: &mut EncodedCell<'_>,
    ) -> Result<Option<Peer>, NotOurs> {
        let id = cell.id();
        let onward = if cell.is_forward() {
            self.forward(env, out, from, id, cell.parts())
        } else {
            let key = self
                .table
                .find(Index::Next(from.key(), id))
                .ok_or(NotOurs)?;
            self.backward(key, cell.parts(), false).map(Some)
        };
        self.silent_until.remove(&from.key());
        out.dropped += u64::from(onward.is_none());
        Ok(onward.flatten().map(|(to, id)| {
            cell.set_id(id);
            to
        }))
    }

    /// `None` drops the cell; `Some(None)` means that it was for us.
    pub(super) fn forward(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        from: &Peer,
        id: CircuitId,
        mut cell: CellMut<'_>,
    ) -> Option<Option<Onward>> {
        let Some(key) = self.table.find(Index::Previous(from.key(), id)) else {
            return self
                .notify(env.now, out, from, CircuitMessage::Closed(id))
                .map(|()| None);
        };
        let hop = self.table.get(key)?;
        let for_us = hop.layer.peel_parts(&mut cell).ok()?;
        hop.last_cell = env.now;
        hop.cells += 1;
        match &hop.role {
            _ if for_us => self
                .obey(env, out, key, Command::from_body(cell.body).ok()?)
                .map(|()| None),
            Role::Middle {
                next,
                id,
                confirmed: true,
            } => Some(Some((next.clone(), *id))),
            _ => None,
        }
    }

    pub(super) fn backward(
        &mut self,
        key: HopKey,
        mut cell: CellMut<'_>,
        starts_here: bool,
    ) -> Option<Onward> {
        let hop = self.table.get(key)?;
        hop.layer.wrap_parts(&mut cell, starts_here).ok()?;
        hop.cells += 1;
        hop.cells_back += 1;
        Some((hop.previous.clone(), hop.id))
    }
}

/// The cell belongs to no circuit that we relay.
pub(crate) struct NotOurs;
