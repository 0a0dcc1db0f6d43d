//! Describing and starting a node.

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use orthant_link::{Families, LinkConfig};
use orthant_node::{Command, NodeConfig, StackConfig};
use orthant_routing::{Env, HopRule, Profile, Time};
use orthant_wire::is_dialable;

use crate::driver::{Driver, State, blocking};
use crate::files::{Database, StateDir, os_random, unix_time};
use crate::socket::Socket;
use crate::{
    Config, Error, ErrorKind, Network, NextHop, Node, Power, PublicKey, Result, Route, persist,
    records,
};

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
        let node = self.spawn().await?;
        node.call(Command::Join(0)).await?;
        Ok(node)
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
        let (families, needs_thread) = (socket.families(), listen.is_some() || folder.is_some());
        let (joined, settings, kept) = (network.clone(), config.clone(), folder.clone());
        let prepare = move || prepare(&joined, &settings, kept.as_deref(), advertised, families);
        let (node, env, database) = match needs_thread {
            true => blocking(prepare).await?,
            false => prepare()?,
        };
        let own = node
            .stack()
            .overlay
            .membership()
            .map(|it| it.own().body().key);
        let (has_folder, has_database) = (folder.is_some(), database.is_some());
        let mut state = State::new(node, env, socket);
        (state.state_dir, state.database) = (folder, database);
        let driver = Driver::start(state);
        if has_folder {
            driver.spawn(persist::keep_saving(driver.clone()));
        }
        if has_database {
            driver.spawn(records::keep_writing(driver.clone()));
        }
        let own = own.map(|key| PublicKey(orthant_crypto::PublicKey(key)));
        Ok(Node::new(driver, network, &config, local_addr, own))
    }
}

/// Makes the state machine: a relay's if it has `advertised` addresses. It may read the disk or solve a puzzle.
fn prepare(
    network: &Network,
    config: &Config,
    folder: Option<&StateDir>,
    advertised: Option<Vec<SocketAddr>>,
    families: Families,
) -> Result<(orthant_node::Node, Env, Option<Arc<Database>>)> {
    let mut env = Env {
        now: Time::ZERO,
        unix_time: unix_time(),
        rng: os_random(),
    };
    let (params, is_relay) = (network.params(), advertised.is_some());
    let mut links = LinkConfig::new(params.clone());
    (links.bandwidth, links.families) = (config.bandwidth, families);
    if let Some(addresses) = advertised {
        let identity = match folder {
            Some(folder) => folder.node_key(params)?,
            None => Arc::new(params.generate_identity(&mut os_random())),
        };
        let contact = persist::own_contact(folder, params, &identity, addresses)?;
        links.relay = Some((identity, contact));
    }
    let (mut stack, record_folder) = (stack_config(config), folder.filter(|_| is_relay));
    stack.store.durable = record_folder.is_some();
    let saves_power = !is_relay && config.power == Power::Low;
    let mut config = NodeConfig {
        links,
        stack,
        bootstrap: network.contacts().to_vec(),
        saved: folder.map(persist::load),
        builds_ahead: !is_relay && config.route == Route::Onion,
    };
    if saves_power {
        config.save_power();
    }
    let mut node = orthant_node::Node::new(&mut env, config);
    let database = record_folder.map(|folder| records::load(folder, &env, &mut node));
    Ok((node, env, database.transpose()?))
}

fn stack_config(config: &Config) -> StackConfig {
    let mut stack = StackConfig::for_profile(Profile::Default);
    if config.next_hop == NextHop::Thesis {
        stack.overlay.membership.routing.rule = HopRule::Reference;
    }
    stack.overlay.membership.routing.skip = config.skipping;
    let routes = &mut stack.overlay.routes;
    routes.refuse_registered = config.refuse_registered_routes;
    routes.refuse_anonymous = config.refuse_anonymous_routes;
    routes.ignore_exact = config.ignore_exact_matches;
    routes.force_secure = config.force_secure_tables;
    stack.limits = config.limits();
    stack.store.overflow = config.storage_overflow().try_into().unwrap_or(usize::MAX);
    stack.store.quota = config.storage_quota.try_into().unwrap_or(usize::MAX);
    stack.store.anonymous_replication = config.anonymous_replication;
    stack.onion.hops = config.circuit_length;
    stack.onion.pin_third_hops = config.pin_third_hops;
    stack
}

fn bind(listen: Option<SocketAddr>) -> Result<Socket> {
    match listen {
        Some(address) => Socket::bind(address).map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format!("cannot listen on UDP {address}: {error}"),
            )
            .because(error)
        }),
        None => Socket::bind_any().map_err(|error| {
            Error::new(ErrorKind::Io, format!("cannot open a UDP socket: {error}")).because(error)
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
