//! Sending: with acknowledgement, without, and as the Common API's `route`.

use std::time::Duration;

use orthant_onion::Purpose;
use orthant_overlay::{RouteError, SendId, SendSpec};
use orthant_wire::Peer;
use orthant_wire::routed::MAX_ATTEMPT;
use tokio::sync::oneshot;

use super::{Message, Port, id_of, key_of, too_large};
use crate::operation::{Tunnel, network_unreachable, way_for};
use crate::shared::{Shared, stopped};
use crate::{Error, ErrorKind, PublicKey, Result, Route, Target};

/// How long a circuit stays open after an unacknowledged message, so that its closing cannot overtake that.
const LINGER: Duration = Duration::from_secs(1);
/// How long a try waits on the onion route, where a late acknowledgement finds its circuit closed.
const CIRCUIT_TRY_TIME: Duration = Duration::from_secs(4);

/// Stops the resending when dropped.
struct Resending<'a>(&'a Shared, SendId);

impl Drop for Resending<'_> {
    fn drop(&mut self) {
        let _ = self.0.with(|state| {
            state.ports.sends.remove(&self.1);
            state.machine.stack.overlay.cancel_send(self.1);
        });
    }
}

fn explain(error: RouteError) -> Error {
    let kind = match error {
        RouteError::NoRelay => return network_unreachable(),
        RouteError::TooLarge => ErrorKind::TooLarge,
        RouteError::Busy => ErrorKind::Refused,
        RouteError::Closed | RouteError::Unreachable => ErrorKind::Offline,
        RouteError::Unacknowledged => {
            let cause = "the message was not acknowledged: it was lost or refused, or no one has bound its port";
            return Error::new(ErrorKind::Timeout, cause);
        }
    };
    Error::new(kind, error.to_string())
}

impl Port {
    /// Sends a message and waits for its acknowledgement, trying again by other paths while none comes.
    ///
    /// A `node:` target signs its acknowledgement. For a `key:` target, any relay on the way could
    /// forge one. After an error the message may still have arrived.
    pub async fn send(&self, target: &Target, payload: &[u8]) -> Result<()> {
        if !(1..=MAX_ATTEMPT + 1).contains(&self.tries) {
            let cause = format!(
                "a port's tries must be from 1 to {}, not {}",
                MAX_ATTEMPT + 1,
                self.tries
            );
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        let sent = self
            .node
            .within("waiting for a message to be acknowledged", async {
                let (spec, payload) = self.prepare(target, payload).await?;
                let mut spec = SendSpec {
                    acknowledge: true,
                    tries: self.tries,
                    ..spec
                };
                // Each try takes a circuit of its own, since the last relay of the one before may be the
                // dropper, and stays on the first rung, where no further relay sees the target.
                let mut circuits = 1;
                if self.node.settings.route == Route::Onion {
                    (circuits, spec.tries, spec.timeout) = (self.tries, 1, CIRCUIT_TRY_TIME);
                }
                let mut failure = RouteError::Unreachable;
                for _ in 0..circuits {
                    let _tunnel = self.find_way(&mut spec).await?;
                    let (id, result) = self
                        .await_acknowledgement(spec.clone(), payload.clone())
                        .await?;
                    match result {
                        Ok(()) => return Ok(()),
                        Err(error) if failure != RouteError::Unacknowledged => failure = error,
                        Err(_) => {}
                    }
                    spec.resends = Some(id);
                }
                Err(explain(failure))
            });
        sent.await
    }

    /// Sends a message once, and returns without knowing whether it arrives.
    pub async fn send_unacknowledged(&self, target: &Target, payload: &[u8]) -> Result<()> {
        self.post(target, payload, |spec| spec).await
    }

    /// The Common API's `route`: sends a message once, which the applications on its way may
    /// [`intercept`](Self::intercept). `hint` names its first hop; the onion route takes none.
    pub async fn route(
        &self,
        target: &Target,
        payload: &[u8],
        hint: Option<PublicKey>,
    ) -> Result<()> {
        let via = hint.map(|relay| self.first_hop(relay)).transpose()?;
        self.post(target, payload, |spec| SendSpec {
            steerable: true,
            via,
            ..spec
        })
        .await
    }

    async fn post(
        &self,
        target: &Target,
        payload: &[u8],
        adjust: impl FnOnce(SendSpec) -> SendSpec,
    ) -> Result<()> {
        let shared = self.node.shared();
        let posted = self.node.within("sending a message", async {
            let (spec, payload) = self.prepare(target, payload).await?;
            let mut spec = adjust(spec);
            let tunnel = self.find_way(&mut spec).await?;
            shared
                .with(|state| {
                    state
                        .machine
                        .stack
                        .overlay
                        .send(&mut state.env, spec, payload)
                })?
                .map_err(explain)?;
            if let Some(tunnel) = tunnel {
                shared.spawn(async move {
                    tokio::time::sleep(LINGER).await;
                    drop(tunnel);
                });
            }
            Ok(())
        });
        posted.await
    }

    /// Checks a message, runs the send chain on it, and waits until the node has joined.
    async fn prepare(&self, target: &Target, payload: &[u8]) -> Result<(SendSpec, Vec<u8>)> {
        let (key, exact) = key_of(&self.node, target)?;
        if payload.len() > self.max_payload() {
            return Err(too_large(payload.len(), self.max_payload()));
        }
        let message = self
            .chain
            .send(Message::new(self.number, key, payload.to_vec()))
            .await?;
        self.node.ready().await?;
        Ok((
            SendSpec {
                exact,
                secure: self.secure_tables,
                ..SendSpec::new(key, self.number)
            },
            message.payload,
        ))
    }

    /// Puts the handle's route into `spec`. The tunnel, if any, must outlive the message.
    async fn find_way(&self, spec: &mut SendSpec) -> Result<Option<Tunnel>> {
        let (privacy, tunnel) = way_for(
            self.node.shared(),
            self.node.settings.route,
            Purpose::Overlay,
        )
        .await?;
        spec.privacy = privacy;
        spec.via = tunnel.as_ref().map(Tunnel::peer).or(spec.via.take());
        Ok(tunnel)
    }

    fn first_hop(&self, relay: PublicKey) -> Result<Peer> {
        if self.node.settings.route == Route::Onion {
            let cause = "the onion route picks its own first hop; give no hint, or take the anonymous or the open route";
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        let id = id_of(&self.node, relay);
        let contact = self
            .node
            .shared()
            .look(|state| state.machine.stack.overlay.view().get(&id).cloned())?;
        contact.map(Peer::Relay).ok_or_else(|| {
            Error::new(
                ErrorKind::NotFound,
                "the hint names no relay that this node knows",
            )
        })
    }

    async fn await_acknowledgement(
        &self,
        spec: SendSpec,
        payload: Vec<u8>,
    ) -> Result<(SendId, Result<(), RouteError>)> {
        let shared = self.node.shared();
        let (waiter, done) = oneshot::channel();
        let id = shared.with(|state| {
            let id = state
                .machine
                .stack
                .overlay
                .send(&mut state.env, spec, payload)
                .map_err(explain)?;
            state.ports.sends.insert(id, waiter);
            Ok::<_, Error>(id)
        })??;
        let _resending = Resending(shared, id);
        Ok((id, done.await.map_err(|_| stopped())?))
    }
}
