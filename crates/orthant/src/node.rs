//! The handle that programs hold.

use std::fmt;
use std::future::Future;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use orthant_wire::Contact;
use tokio::time::{Instant, timeout};

use crate::operation::network_unreachable;
use crate::shared::{Shared, State};
use crate::{Builder, Error, ErrorKind, Identity, Network, PublicKey, Result, Route, Target};

/// How long `shutdown` waits for ended streams to be delivered.
const DELIVERY_GRACE: Duration = Duration::from_secs(2);
/// How many peers [`Node::network`] names beside the node and the file's own contacts.
const NAMED_PEERS: usize = 8;

/// A running node: a client, unless it was built as a [relay](Builder::relay).
///
/// Clones are cheap and share the node. The `with_` methods give a handle to the same node that
/// makes its calls differently. Dropping the last handle stops the node and frees its port.
///
/// ```
/// # #[tokio::main] async fn main() -> orthant::Result<()> {
/// use orthant::{Node, Testnet};
///
/// let testnet = Testnet::start(6).await?;
/// let client = Node::join(testnet.network()).await?;
/// assert_eq!(client.request(&"key:weather".parse()?, b"hello").await?, b"hello");
/// client.shutdown().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Node {
    running: Arc<Running>,
    pub(crate) settings: Settings,
}

/// Stops the node when the last handle goes.
struct Running {
    shared: Arc<Shared>,
    local_addr: SocketAddr,
    own: Option<Contact>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.stop();
    }
}

/// What one handle does differently from another.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) route: Route,
    pub(crate) timeout: Duration,
    pub(crate) reply_limit: usize,
    pub(crate) isolation: Option<Arc<[u8]>>,
    pub(crate) client_key: Option<Arc<orthant_crypto::Identity>>,
}

impl Node {
    /// Starts describing a node of `network`.
    pub fn builder(network: Network) -> Builder {
        Builder::new(network)
    }

    /// Joins `network` as a client with the default settings.
    ///
    /// It writes nothing to disk, so its guards last only as long as it does. A program that runs
    /// often is safer with a [state folder](Builder::state_dir).
    pub async fn join(network: Network) -> Result<Self> {
        Self::builder(network).start().await
    }

    pub(crate) fn new(shared: Arc<Shared>, local_addr: SocketAddr, own: Option<Contact>) -> Self {
        let config = &shared.config;
        let settings = Settings {
            route: config.route,
            timeout: config.timeout,
            reply_limit: config.reply_limit,
            isolation: None,
            client_key: None,
        };
        Self {
            running: Arc::new(Running {
                shared,
                local_addr,
                own,
            }),
            settings,
        }
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.running.shared
    }

    fn with(&self, change: impl FnOnce(&mut Settings)) -> Self {
        let mut handle = self.clone();
        change(&mut handle.settings);
        handle
    }

    /// A handle whose calls take `route`. No call ever falls back to another.
    #[must_use]
    pub fn with_route(&self, route: Route) -> Self {
        self.with(|settings| settings.route = route)
    }

    /// A handle whose calls give up after `timeout`, instead of the configured 30 s.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        self.with(|settings| settings.timeout = timeout)
    }

    /// A handle whose requests take replies of up to `bytes`, instead of the configured 64 MiB.
    #[must_use]
    pub fn with_reply_limit(&self, bytes: usize) -> Self {
        self.with(|settings| settings.reply_limit = bytes)
    }

    /// A handle whose streams share sessions and circuits only with handles of the same `group`.
    ///
    /// Each group also reads a service's descriptor for itself. All still share the node's guards.
    #[must_use]
    pub fn with_isolation(&self, group: impl AsRef<[u8]>) -> Self {
        self.with(|settings| settings.isolation = Some(group.as_ref().into()))
    }

    /// A handle that proves `key` to services that admit only authorised clients.
    ///
    /// Any service that it calls can ask for the key, and then recognises this client.
    #[must_use]
    pub fn with_client_key(&self, key: Identity) -> Self {
        self.with(|settings| settings.client_key = Some(key.0))
    }

    /// Waits, however long it takes, until the node has joined and, if it is a relay, others reach it.
    ///
    /// For a node from [`Builder::spawn`].
    pub async fn ready(&self) -> Result<()> {
        self.shared()
            .until(|state| state.is_ready().then_some(()))
            .await
    }

    /// A relay's `node:` address. A client has none.
    pub fn address(&self) -> Option<Target> {
        self.public_key().map(Target::node)
    }

    /// A relay's public key. A client has none.
    pub fn public_key(&self) -> Option<PublicKey> {
        self.running
            .own
            .as_ref()
            .map(|own| PublicKey(orthant_crypto::PublicKey(own.body().key)))
    }

    /// The address that the node's socket is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.running.local_addr
    }

    /// The network, for others to join by. A relay names itself first, unless it cannot be reached, then a few living peers.
    pub fn network(&self) -> Network {
        let shared = self.shared();
        let peers = shared.look(|state| {
            let peers = state
                .machine
                .stack
                .overlay
                .membership()
                .into_iter()
                .flat_map(|membership| membership.peers());
            peers.take(NAMED_PEERS).cloned().collect::<Vec<_>>()
        });
        let own = self.running.own.as_ref();
        let hidden = own
            .filter(|_| shared.look(State::is_unreachable).unwrap_or(false))
            .map(Contact::id);
        let known = own
            .cloned()
            .into_iter()
            .chain(peers.unwrap_or_default())
            .chain(shared.network.contacts().iter().cloned());
        shared
            .network
            .with_contacts(known.filter(|contact| Some(contact.id()) != hidden))
    }

    /// Stops the node for every handle: saves its state, gives ended streams up to 2 s to be
    /// delivered, resets the others, tells its peers, and frees its port.
    pub async fn shutdown(&self) {
        let shared = self.shared();
        let delivered = async {
            while shared
                .look(|state| !state.sessions.all_delivered())
                .unwrap_or(false)
            {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = timeout(DELIVERY_GRACE, delivered).await;
        crate::persist::save(shared).await;
        shared.stop();
    }

    /// Runs one call under the handle's timeout. `doing` completes "timed out while ...".
    pub(crate) async fn within<T>(
        &self,
        doing: &str,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let since = Instant::now();
        match timeout(self.settings.timeout, call).await {
            Ok(result) => result,
            Err(_)
                if since.elapsed() >= Duration::from_millis(500)
                    && self.shared().look(|state| state.is_silent_since(since))? =>
            {
                Err(network_unreachable())
            }
            Err(_) => Err(Error::new(
                ErrorKind::Timeout,
                format!("timed out after {:?} while {doing}", self.settings.timeout),
            )),
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("route", &self.settings.route)
            .finish_non_exhaustive()
    }
}
