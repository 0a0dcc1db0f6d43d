//! Describing and starting a node.

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use orthant_link::LinkConfig;
use orthant_node::{Machine, StackConfig};
use orthant_routing::{Env, Profile, RoutingConfig, Time};
use orthant_wire::is_dialable;
use tokio::time::{Instant, timeout};

use crate::files::{StateDir, os_random};
use crate::operation::{SILENCE, network_unreachable};
use crate::persist::{self, Remembered, blocking};
use crate::shared::{Shared, State, unix_time};
use crate::socket::Socket;
use crate::status::UNREACHABLE;
use crate::{Config, Error, ErrorKind, Network, NextHop, Node, Result, Route, driver};

/// The description of a node, from [`Node::builder`].
///
/// ```
/// # #[tokio::main] async fn main() -> orthant::Result<()> {
/// use orthant::{Network, Node};
///
/// let loopback = "127.0.0.1:0".parse().unwrap();
/// let founder = Node::builder(Network::found(true)).relay(loopback).start().await?;
/// let second = Node::builder(founder.network()).relay(loopback).start().await?;
/// assert_eq!(second.status().peers, 1);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    network: Network,
    config: Config,
    state_dir: Option<PathBuf>,
    listen: Option<SocketAddr>,
}

impl Builder {
    pub(crate) fn new(network: Network) -> Self {
        Self {
            network,
            config: Config::default(),
            state_dir: None,
            listen: None,
        }
    }

    /// Keeps keys, guards, peers and a relay's records in this folder, which is made if missing.
    ///
    /// Only one node at a time can use a folder.
    pub fn state_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(folder.into());
        self
    }

    /// Uses these settings.
    pub fn config(mut self, config: Config) -> Self {
        self.config = config;
        self
    }

    /// Makes the node a relay that listens on this UDP address; port 0 picks a free one.
    ///
    /// A relay carries others' traffic and publishes its address. In a network with no contacts it is the founder.
    pub fn relay(mut self, listen: SocketAddr) -> Self {
        self.listen = Some(listen);
        self
    }

    /// Starts the node and waits until it has joined.
    ///
    /// Under the default timeout it gives up after 8 s if no relay answers at all. A relay that others
    /// cannot reach fails too; one from [`spawn`](Self::spawn) keeps checking.
    pub async fn start(self) -> Result<Node> {
        let patience = self.config.timeout;
        let silence = if patience == Config::default().timeout {
            SILENCE
        } else {
            patience
        };
        let node = self.spawn().await?;
        let since = Instant::now();
        let joined = node.shared().until(|state| {
            let given_up = since.elapsed() >= silence && state.is_silent_since(since);
            if state.is_ready() {
                Some(Ok(()))
            } else if state.is_unreachable() {
                Some(Err(Error::new(ErrorKind::NetworkUnreachable, UNREACHABLE)))
            } else {
                given_up.then(|| Err(network_unreachable()))
            }
        });
        match timeout(patience, joined).await {
            Ok(outcome) => outcome?.map(|()| node),
            _ if node.shared().look(|state| state.is_silent_since(since))? => {
                Err(network_unreachable())
            }
            _ => {
                let lacks = node
                    .status()
                    .waiting_for
                    .unwrap_or_else(|| "it to settle".into());
                Err(Error::new(
                    ErrorKind::Timeout,
                    format!(
                        "timed out after {patience:?} while joining the network, waiting for {lacks}"
                    ),
                ))
            }
        }
    }

    /// Starts the node and returns at once. It keeps trying to join; see [`Node::ready`] and [`Node::status`].
    pub async fn spawn(self) -> Result<Node> {
        let Self {
            network,
            config,
            state_dir,
            listen,
        } = self;
        config.check()?;
        if listen.is_none() && !network.has_contacts() {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "the network names no relay to join through; only a relay can found it",
            ));
        }
        let folder = match state_dir {
            Some(path) => Some(Arc::new(blocking(move || StateDir::open(&path)).await?)),
            None => None,
        };
        let mut socket = bind(listen)?;
        let local_addr = socket.local_addr();
        let advertised = listen
            .map(|_| advertised(&network, &config, local_addr))
            .transpose()?;
        if let Some(advertised) = &advertised {
            socket.send_from(advertised);
        }
        let (params, loaded) = (network.params().clone(), folder.clone());
        let load = move || {
            let relay = advertised.map(|addresses| {
                let identity = match &loaded {
                    Some(folder) => folder.node_key(&params)?,
                    None => Arc::new(params.generate_identity(&mut os_random())),
                };
                let contact =
                    persist::own_contact(loaded.as_deref(), &params, &identity, addresses)?;
                Ok::<_, Error>((identity, contact))
            });
            Ok((
                relay.transpose()?,
                loaded.as_deref().map(Remembered::load).unwrap_or_default(),
            ))
        };
        let (relay, remembered) = if listen.is_some() || folder.is_some() {
            blocking(load).await?
        } else {
            load()?
        };

        let mut env = Env {
            now: Time::ZERO,
            unix_time: unix_time(),
            rng: os_random(),
        };
        let mut links = LinkConfig::new(network.params().clone());
        (links.relay, links.bandwidth, links.families) =
            (relay.clone(), config.bandwidth, socket.families());
        links.announce = false;
        let mut stack = stack_config(&config);
        let keeps_records = relay.is_some() && folder.is_some();
        stack.store.durable = keeps_records;
        (stack.onion.ipv4, stack.onion.ipv6) = (links.families.v4, links.families.v6);
        let mut state = State::new(
            Machine::new(&mut env, stack, links),
            env,
            socket,
            folder.clone(),
        );
        if let Some((identity, _)) = &relay {
            state.sessions.add_listener(None, identity.clone(), None);
        }
        let shared = Shared::new(state, network, config);
        let node = Node::new(
            shared.clone(),
            local_addr,
            relay.map(|(_, contact)| contact),
        );
        if keeps_records {
            crate::records::attach(&shared).await?;
        }
        shared.with(|state| join(state, &shared, remembered))?;
        shared.spawn(driver::run(shared.clone()));
        if listen.is_none() && shared.config.route == Route::Onion {
            shared.spawn(build_ahead(shared.clone()));
        }
        if folder.is_some() {
            shared.spawn(persist::keep_saving(shared.clone()));
        }
        Ok(node)
    }
}

fn join(state: &mut State, shared: &Shared, remembered: Remembered) {
    let stack = &mut state.machine.stack;
    if let Some(Err(error)) = remembered
        .guards
        .map(|stored| stack.onion.restore_guards(&stored))
    {
        tracing::warn!("the stored guards are damaged, so new ones will be chosen: {error}");
    }
    let guards = stack.onion.all_guards();
    stack.overlay.set_guards(guards.clone());
    stack.overlay.remember(
        &mut state.env,
        guards.into_iter().chain(remembered.peers).collect(),
    );
    stack
        .overlay
        .join(&mut state.env, shared.network.contacts().to_vec());
}

/// Guards are drawn from the first view, so not before it is whole.
async fn build_ahead(shared: Arc<Shared>) {
    let _ = shared
        .until(|state| state.machine.stack.overlay.is_ready().then_some(()))
        .await;
    let _ = shared.with(|state| state.machine.stack.onion.build_ahead(state.env.now));
}

fn stack_config(config: &Config) -> StackConfig {
    let mut stack = StackConfig::for_profile(Profile::Default);
    if config.next_hop == NextHop::Thesis {
        stack.overlay.membership.routing.rule = RoutingConfig::for_profile(Profile::Thesis).rule;
    }
    stack.overlay.membership.routing.skip = config.skipping;
    let routes = &mut stack.overlay.routes;
    routes.refuse_registered = config.refuse_registered_routes;
    routes.refuse_anonymous = config.refuse_anonymous_routes;
    routes.ignore_exact = config.ignore_exact_matches;
    routes.force_secure = config.force_secure_tables;
    stack.limits = config.limits();
    stack.store.quota = config.storage_quota.try_into().unwrap_or(usize::MAX);
    stack.store.anonymous_replication = config.anonymous_replication;
    stack.onion.hops = config.circuit_length;
    stack
}

fn bind(listen: Option<SocketAddr>) -> Result<Socket> {
    match listen {
        Some(address) => Socket::bind(address).map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format!("cannot listen on UDP {address}: {error}"),
            )
        }),
        None => Socket::bind_any().map_err(|error| {
            Error::new(ErrorKind::Io, format!("cannot open a UDP socket: {error}"))
        }),
    }
}

/// The addresses that a relay tells others.
fn advertised(network: &Network, config: &Config, local: SocketAddr) -> Result<Vec<SocketAddr>> {
    let addresses = if !config.advertise.is_empty() {
        config.advertise.clone()
    } else if local.ip().is_unspecified() {
        let mut contacts = network
            .contacts()
            .iter()
            .flat_map(|contact| contact.addresses());
        contacts
            .find_map(|&contact| source_toward(local, contact))
            .into_iter()
            .collect()
    } else {
        vec![local]
    };
    if addresses.is_empty() {
        let message = format!(
            "a relay that listens on {local} must be told where others reach it; set relay.advertise, or listen on one address"
        );
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    match addresses
        .iter()
        .find(|&&address| !is_dialable(address, network.is_private()))
    {
        Some(address) => Err(Error::new(
            ErrorKind::InvalidInput,
            format!(
                "others in this network cannot reach a relay at {address}; set relay.advertise to its public address, or run a client"
            ),
        )),
        None => Ok(addresses),
    }
}

/// The address that this machine would send to `peer` from. Connecting a UDP socket sends nothing.
fn source_toward(local: SocketAddr, peer: SocketAddr) -> Option<SocketAddr> {
    let probe = UdpSocket::bind((local.ip(), 0)).ok()?;
    probe.connect(peer).ok()?;
    Some(SocketAddr::new(
        probe.local_addr().ok()?.ip().to_canonical(),
        local.port(),
    ))
}
