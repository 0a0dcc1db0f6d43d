//! Answering: as a hidden service, or as a relay.

use std::fmt;
use std::sync::Arc;

use orthant_wire::circuit::MAX_AUTHORISED;
use tokio::sync::{Notify, watch};

use crate::operation::await_view;
use crate::publish::{Published, Publisher};
use crate::session::{Backlog, ListenerId, Reset};
use crate::shared::{Shared, stopped};
use crate::{Error, ErrorKind, Identity, Node, PublicKey, Result, Stream, Target};

/// How a service is hosted. See [`Node::serve_with`].
///
/// ```
/// use orthant::{Identity, ServiceOptions};
///
/// let friend = Identity::generate().public_key();
/// let friends_only = ServiceOptions::default().authorize(friend);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ServiceOptions {
    identity: Option<Identity>,
    clients: Vec<PublicKey>,
}

impl ServiceOptions {
    /// Admits this client, and from now on only authorised ones: at most 240.
    ///
    /// Others who know the address learn only that the service exists. A client shows its key by
    /// [`Node::with_client_key`].
    pub fn authorize(mut self, client: PublicKey) -> Self {
        self.clients.push(client);
        self
    }

    /// Uses this key, and so its address, instead of the one kept under the service's name.
    pub fn identity(mut self, identity: Identity) -> Self {
        self.identity = Some(identity);
        self
    }
}

/// A source of incoming streams, from [`Node::serve`] or [`Node::listen`].
///
/// Dropping it refuses new streams and lets the open ones finish. It does not keep its node running.
pub struct Service {
    shared: Arc<Shared>,
    listener: ListenerId,
    address: Target,
    backlog: Backlog,
    published: Option<Published>,
}

impl Service {
    /// Where clients reach it.
    pub fn address(&self) -> Target {
        self.address.clone()
    }

    /// The next stream, or `None` once the node has stopped. A request is one stream, read to its end.
    pub async fn accept(&mut self) -> Option<Stream> {
        self.incoming().await.map(Incoming::accept)
    }

    /// As [`accept`](Self::accept), leaving the choice of refusing the stream.
    pub async fn incoming(&mut self) -> Option<Incoming> {
        let next = self.backlog.recv().await?;
        Some(self.wrap(next))
    }

    fn wrap(
        &self,
        (session, stream): (crate::session::SessionId, quinn_proto::StreamId),
    ) -> Incoming {
        Incoming(Stream::new(
            self.shared.clone(),
            session,
            Some(stream),
            Reset::Refused,
        ))
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self
            .shared
            .with(|state| state.sessions.close_backlog(self.listener));
        while let Ok(waiting) = self.backlog.try_recv() {
            self.wrap(waiting).refuse();
        }
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").finish_non_exhaustive()
    }
}

/// A stream whose caller waits to hear whether it is accepted. Dropping it refuses it.
#[derive(Debug)]
pub struct Incoming(Stream);

impl Incoming {
    /// Lets the caller's `connect` return.
    pub fn accept(mut self) -> Stream {
        self.0.accept();
        self.0
    }

    /// Makes the caller's `connect` or `request` fail with [`ErrorKind::Refused`].
    pub fn refuse(self) {}
}

impl Node {
    /// Hosts a hidden service, and returns once clients can reach it.
    ///
    /// With a state folder, each `name` keeps its key, and so its address, across restarts. Without
    /// one the address is new each time. The name itself never leaves this machine.
    pub async fn serve(&self, name: &str) -> Result<Service> {
        self.serve_with(name, ServiceOptions::default()).await
    }

    /// As [`serve`](Self::serve), with options.
    pub async fn serve_with(&self, name: &str, options: ServiceOptions) -> Result<Service> {
        if options.clients.len() > MAX_AUTHORISED {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                format!("a service can authorise at most {MAX_AUTHORISED} client keys"),
            ));
        }
        let identity = match (
            options.identity,
            self.shared().look(|state| state.state_dir.clone())?,
        ) {
            (Some(identity), _) => identity.0,
            (None, None) => Identity::generate().0,
            (None, Some(folder)) => {
                let name = name.to_owned();
                crate::persist::blocking(move || folder.service_key(&name)).await?
            }
        };
        let clients = (!options.clients.is_empty())
            .then(|| options.clients.iter().map(|client| client.0).collect());
        self.within("joining", await_view(self.shared())).await?;
        let mut service = self.start_service(identity, clients)?;
        let published = service.published.as_mut().ok_or_else(stopped)?;
        let settled = |outcome: &Option<Result<()>>| match outcome {
            Some(Err(error)) => matches!(error.kind(), ErrorKind::TooFewRelays | ErrorKind::Clock),
            other => other.is_some(),
        };
        let waited = self
            .within("publishing the service", async {
                published
                    .wait_for(settled)
                    .await
                    .map(drop)
                    .map_err(|_| stopped())
            })
            .await;
        // The last failure says more than a timeout does.
        let last = published.borrow().clone();
        last.unwrap_or(waited).map(|()| service)
    }

    fn start_service(
        &self,
        identity: Arc<orthant_crypto::Identity>,
        clients: Option<Vec<orthant_crypto::PublicKey>>,
    ) -> Result<Service> {
        let shared = self.shared().clone();
        let gateways_changed = Arc::new(Notify::new());
        let started = shared.with(|state| {
            (!state.sessions.is_serving(&identity.public())).then_some(())?;
            let host = state.machine.stack.onion.host(state.env.now);
            state.publishers.insert(host, gateways_changed.clone());
            state
                .sessions
                .add_listener(Some(host), identity.clone(), clients.clone());
            Some((host, state.sessions.open_backlog(Some(host))?))
        })?;
        let (host, backlog) = started.ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidInput,
                "this node already hosts that service",
            )
        })?;
        let address = Target::service(PublicKey(identity.public()));
        let (report, published) = watch::channel(None);
        let publisher = Publisher {
            shared: shared.clone(),
            host,
            identity,
            clients,
            gateways_changed,
            sequence: 0.into(),
        };
        shared.spawn(publisher.run(report));
        Ok(Service {
            shared,
            listener: Some(host),
            address,
            backlog,
            published: Some(published),
        })
    }

    /// Answers the requests that reach this relay: by its `node:` address, or by a `key:` nearest to it.
    ///
    /// Until then they are refused. Fails on a client, and while an earlier listener lives.
    pub fn listen(&self) -> Result<Service> {
        let address = self.address().ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidInput,
                "only a relay can listen; a client can host a service with `serve`",
            )
        })?;
        let backlog = self
            .shared()
            .with(|state| state.sessions.open_backlog(None))?;
        let backlog = backlog.ok_or_else(|| {
            Error::new(ErrorKind::InvalidInput, "this relay is listening already")
        })?;
        Ok(Service {
            shared: self.shared().clone(),
            listener: None,
            address,
            backlog,
            published: None,
        })
    }
}
