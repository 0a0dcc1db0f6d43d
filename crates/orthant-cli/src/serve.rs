//! `orthant serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use orthant::{Incoming, PublicKey, Service, ServiceOptions};
use tokio::net::TcpStream;

use crate::failure::{Failure, Outcome};
use crate::join::JoinArgs;
use crate::logs::Throttle;
use crate::proxy::splice;

/// How long the server behind `--forward` has to accept a connection.
const BACKEND_WAIT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[command(
    group(clap::ArgGroup::new("answer").required(true)),
    after_help = "The address lasts as long as the key in the state folder; without --state it is new each time.

Example:
  orthant serve --network net/network.toml --state site --forward 127.0.0.1:8080"
)]
pub struct ServeArgs {
    /// Answer each stream with what it sends
    #[arg(long, group = "answer")]
    echo: bool,

    /// Pass each stream on to this TCP server
    #[arg(long, group = "answer", value_name = "HOST:PORT")]
    forward: Option<String>,

    /// Admit only the client with this public key; may be repeated [default: all who know the address]
    #[arg(long, value_name = "PUBLIC_KEY")]
    allow: Vec<PublicKey>,

    /// Which of the state folder's service keys to use; it is no part of the address
    #[arg(long, default_value = "default")]
    name: String,

    #[command(flatten)]
    join: JoinArgs,
}

pub fn run(args: ServeArgs) -> Outcome {
    let backend = args.forward.as_deref().map(resolve).transpose()?;
    let options = || {
        args.allow
            .iter()
            .copied()
            .fold(ServiceOptions::default(), ServiceOptions::authorize)
    };
    args.join.keep_running(async |daemon| {
        daemon.joined().await?;
        let publish = async || daemon.node.serve_with(&args.name, options()).await;
        let service = daemon
            .keep_trying("the service to be published", publish)
            .await?;
        daemon.announce(service.address())?;
        match backend {
            Some(backend) => forward(service, backend).await,
            None => echo(service).await,
        }
        Err(Failure::failed("the service has stopped"))
    })
}

/// Looks the server up once, at the start, so that no client can make this host send a DNS query.
fn resolve(backend: &str) -> Outcome<Arc<[SocketAddr]>> {
    let addresses: Arc<[_]> = backend
        .to_socket_addrs()
        .map_err(|cause| {
            Failure::usage(format!(
                "--forward needs HOST:PORT, such as 127.0.0.1:8080: {cause}"
            ))
        })?
        .collect();
    if addresses.iter().any(|address| address.port() == 0) {
        return Err(Failure::usage(
            "--forward needs the port that the server listens on, and 0 is none",
        ));
    }
    Ok(addresses)
}

/// Sends every stream of `service` back where it came from.
pub async fn echo(mut service: Service) {
    while let Some(stream) = service.accept().await {
        tokio::spawn(splice::echo(stream));
    }
}

async fn forward(mut service: Service, backend: Arc<[SocketAddr]>) {
    while let Some(incoming) = service.incoming().await {
        tokio::spawn(forward_one(incoming, backend.clone()));
    }
}

/// Accepts the stream only once the server has, so that the server's refusal is the client's too.
async fn forward_one(incoming: Incoming, backend: Arc<[SocketAddr]>) {
    static REFUSALS: Throttle = Throttle::new();
    let connected = tokio::time::timeout(BACKEND_WAIT, TcpStream::connect(&backend[..])).await;
    match connected.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(server) => splice::join(splice::Tcp::new(server), incoming.accept()).await,
        Err(cause) => {
            REFUSALS.warn(format_args!(
                "refused a stream, since the server behind --forward did not take it: {cause}"
            ));
            incoming.refuse();
        }
    }
}
