//! A whole network on loopback, for tests and demonstrations.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use orthant_node::Command;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::task::JoinSet;

use crate::{Error, ErrorKind, Network, Node, Result, Service, Stream};

/// Each relay takes a socket, and they all share one machine.
const MAX_RELAYS: usize = 500;
/// How long the last relays get to hear of each other.
const SETTLE: Duration = Duration::from_secs(2);

/// Relays on loopback UDP that echo every request. Dropping it stops them.
///
/// ```
/// # #[tokio::main] async fn main() -> orthant::Result<()> {
/// let testnet = orthant::Testnet::start(4).await?;
/// let relay = testnet.nodes()[0].address().unwrap();
/// let client = orthant::Node::join(testnet.network()).await?;
/// assert_eq!(client.request(&relay, b"ping").await?, b"ping");
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Testnet {
    network: Network,
    nodes: Vec<Node>,
}

impl Testnet {
    /// Starts from 1 to 500 relays, and returns once all have joined.
    pub async fn start(relays: usize) -> Result<Self> {
        if !(1..=MAX_RELAYS).contains(&relays) {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                format!("a test network has from 1 to {MAX_RELAYS} relays, not {relays}"),
            ));
        }
        let mut network = Network::found(true);
        let mut nodes = Vec::new();
        for _ in 0..relays {
            let node = Node::builder(network.clone())
                .relay(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)))
                .start()
                .await?;
            node.driver().spawn(echo(node.listen()?));
            if nodes.is_empty() {
                network = node.network();
            }
            nodes.push(node);
        }
        let _ = nodes[0]
            .with_timeout(SETTLE)
            .call(Command::Join(relays))
            .await;
        Ok(Self {
            network: nodes[0].network(),
            nodes,
        })
    }

    /// The network, for nodes to join.
    pub fn network(&self) -> Network {
        self.network.clone()
    }

    /// The relays, the founder first.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }
}

pub(crate) async fn echo(mut service: Service) {
    let mut streams = JoinSet::new();
    while let Some(stream) = service.accept().await {
        while streams.try_join_next().is_some() {}
        streams.spawn(echo_stream(stream));
    }
}

async fn echo_stream(stream: Stream) {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut reader = BufReader::with_capacity(1 << 16, reader);
    if tokio::io::copy_buf(&mut reader, &mut writer).await.is_err()
        || writer.shutdown().await.is_err()
    {
        reader.into_inner().unsplit(writer).abort();
    }
}
