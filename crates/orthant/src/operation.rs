//! Tunnels and storage operations as futures, which clean up when dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use orthant_onion::{PathError, Purpose};
use orthant_overlay::Privacy;
use orthant_store::{Operation, OperationId, Outcome, Reach, Routing, StoreError, StoreEvent};
use orthant_wire::circuit::MAX_HOPS;
use orthant_wire::{Contact, Peer, TunnelId};
use rand::seq::IndexedRandom;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::shared::{Shared, State, stopped};
use crate::{Error, ErrorKind, Result, Route};

/// How long a view that is too small for a circuit gets to grow.
pub(crate) const VIEW_GRACE: Duration = Duration::from_secs(2);
/// How long the whole network may be silent before a call gives up on it.
pub(crate) const SILENCE: Duration = Duration::from_secs(8);

type StoreResult = std::result::Result<Outcome, StoreError>;

#[derive(Default)]
pub(crate) struct Operations(HashMap<OperationId, oneshot::Sender<StoreResult>>);

impl Operations {
    pub(crate) fn handle(&mut self, event: StoreEvent) {
        let StoreEvent::Done { id, result } = event;
        if let Some(waiter) = self.0.remove(&id) {
            let _ = waiter.send(result);
        }
    }
}

impl From<PathError> for Error {
    fn from(error: PathError) -> Self {
        let kind = if matches!(error, PathError::TooManyCircuits(_)) {
            ErrorKind::Refused
        } else {
            ErrorKind::TooFewRelays
        };
        Self::new(kind, error.to_string())
    }
}

pub(crate) fn network_unreachable() -> Error {
    Error::new(
        ErrorKind::NetworkUnreachable,
        "no relay answers; check this machine's connection, and that the network file names a living relay",
    )
}

impl State {
    /// Whether no one has been heard since `since`. A relay that is alone has no one to hear.
    pub(crate) fn is_silent_since(&self, since: Instant) -> bool {
        let overlay = &self.machine.stack.overlay;
        let alone =
            overlay.membership().is_some() && overlay.is_ready() && overlay.view().len() <= 1;
        !alone
            && self
                .machine
                .last_heard
                .is_none_or(|heard| self.instant_of(heard) < since)
    }

    /// Whether this is a client whose view may be too small for a circuit.
    fn lacks_relays(&self) -> bool {
        let stack = &self.machine.stack;
        stack.overlay.membership().is_none()
            && (stack.overlay.view().len() <= MAX_HOPS || stack.onion.obstacle().is_some())
    }

    /// With no circuit to refresh the view through, only those who know us already can be asked.
    fn ask_for_relays(&mut self, bootstrap: &[Contact]) {
        let stack = &mut self.machine.stack;
        let guard = stack.onion.guards().into_iter().next();
        let known = |relay: &Contact| stack.overlay.view().get(&relay.id()).cloned();
        let bootstrap: Vec<Contact> = bootstrap.iter().filter_map(known).collect();
        if let Some(source) = guard.or_else(|| bootstrap.choose(&mut self.env.rng).cloned()) {
            stack
                .overlay
                .refresh_view(&mut self.env, Peer::Relay(source));
        }
    }

    /// Why waiting since `since` for a circuit is no use, if it is not.
    pub(crate) fn circuit_obstacle(&self, since: Instant) -> Option<Error> {
        let overlay = &self.machine.stack.overlay;
        match self.machine.stack.onion.obstacle() {
            Some(obstacle) if overlay.is_ready() && since.elapsed() >= VIEW_GRACE => {
                Some(obstacle.into())
            }
            _ => (since.elapsed() >= SILENCE && self.is_silent_since(since))
                .then(network_unreachable),
        }
    }
}

/// Waits until a circuit may be built. Guards last for months, so none is drawn from part of a view.
pub(crate) async fn await_view(shared: &Shared) -> Result<()> {
    let since = Instant::now();
    let check = |state: &State| {
        let stack = &state.machine.stack;
        if stack.overlay.is_ready() || !stack.onion.all_guards().is_empty() {
            Some(Ok(()))
        } else {
            state.circuit_obstacle(since).map(Err)
        }
    };
    shared.until(check).await??;
    if shared.look(State::lacks_relays)? {
        shared.with(|state| state.ask_for_relays(shared.network.contacts()))?;
    }
    Ok(())
}

/// A circuit of its own, closed when dropped.
pub(crate) struct Tunnel {
    shared: Arc<Shared>,
    id: TunnelId,
}

impl Tunnel {
    /// Waits until the circuit is built.
    pub(crate) async fn open(shared: &Arc<Shared>, purpose: Purpose) -> Result<Self> {
        await_view(shared).await?;
        let since = Instant::now();
        loop {
            let id = shared.with(|state| {
                state.machine.stack.onion.build_ahead(state.env.now);
                state
                    .machine
                    .stack
                    .onion
                    .open_tunnel(state.env.now, purpose.clone())
            })??;
            let tunnel = Self {
                shared: shared.clone(),
                id,
            };
            let built = shared.until(|state| match &state.machine.stack.onion {
                onion if onion.circuit_of(id).is_some() => Some(Ok(true)),
                onion if !onion.is_open(id) => Some(Ok(false)),
                _ => state.circuit_obstacle(since).map(Err),
            });
            if built.await?? {
                return Ok(tunnel);
            }
        }
    }

    pub(crate) fn peer(&self) -> Peer {
        Peer::Tunnel(self.id)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        let _ = self
            .shared
            .with(|state| state.machine.stack.close_tunnel(&mut state.env, self.id));
    }
}

/// How a message takes `route`: its privacy on the overlay, and for the onion route its tunnel.
pub(crate) async fn way_for(
    shared: &Arc<Shared>,
    route: Route,
    purpose: Purpose,
) -> Result<(Privacy, Option<Tunnel>)> {
    Ok(match route {
        Route::Onion => (Privacy::Open, Some(Tunnel::open(shared, purpose).await?)),
        Route::Anonymous => (Privacy::Anonymous, None),
        Route::Open => (Privacy::Open, None),
    })
}

/// Cancels a storage operation when dropped.
struct Running<'a>(&'a Shared, OperationId);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let _ = self.0.with(|state| {
            if state.operations.0.remove(&self.1).is_some() {
                let stack = &mut state.machine.stack;
                stack.store.cancel(&mut stack.overlay, self.1);
            }
        });
    }
}

/// Runs a storage operation on `route`, on a fresh circuit whenever one breaks. The caller sets the timeout.
pub(crate) async fn operate(
    shared: &Arc<Shared>,
    route: Route,
    purpose: Purpose,
    operation: &Operation,
    reach: &Reach,
) -> Result<StoreResult> {
    loop {
        let (privacy, tunnel) = way_for(shared, route, purpose.clone()).await?;
        let path = Routing {
            privacy,
            via: tunnel.as_ref().map(Tunnel::peer),
        };
        let (sender, done) = oneshot::channel();
        let id = shared.with(|state| {
            let stack = &mut state.machine.stack;
            let id = stack.store.start_with(
                &mut state.env,
                &mut stack.overlay,
                operation.clone(),
                path,
                reach.clone(),
            );
            state.operations.0.insert(id, sender);
            id
        })?;
        let _running = Running(shared, id);
        match done.await.map_err(|_| stopped())? {
            Err(StoreError::FirstHopLost) if tunnel.is_some() => {}
            result => return Ok(result),
        }
    }
}
