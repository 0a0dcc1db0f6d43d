//! `orthant socks` and `orthant forward`: local TCP ports that lead into the network.

mod socks5;
pub mod splice;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use orthant::{ErrorKind, Node, Route, Target};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use self::socks5::{Rejection, Reply};
use self::splice::Tcp;
use crate::daemon::Daemon;
use crate::failure::{Failure, Outcome};
use crate::join::{ClientKeyArgs, JoinArgs};
use crate::logs::Throttle;
use crate::values;

/// The most connections carried at once. More are reset.
const MAX_CONNECTIONS: usize = 10_000;
const BACKLOG: u32 = 4096;

/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// How long a client has to send its SOCKS request, and to read a refusal.
const HANDSHAKE_WAIT: Duration = Duration::from_secs(30);
const REFUSAL_WAIT: Duration = Duration::from_secs(2);

static WARNINGS: Throttle = Throttle::new();

#[derive(clap::Args)]
#[command(
    after_help = "Any user name and password are accepted; streams under different ones never share a circuit.
Only .orthant names are reached, on any port. Nothing is resolved by DNS.

Example:
  orthant socks --network net/network.toml --listen 1080 &
  curl --socks5-hostname 127.0.0.1:1080 http://<name>.orthant/"
)]
pub struct SocksArgs {
    /// The TCP address to listen on; a port alone is on loopback, and port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:1080", value_parser = values::listen_address)]
    listen: SocketAddr,

    #[command(flatten)]
    key: ClientKeyArgs,

    #[command(flatten)]
    join: JoinArgs,
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  orthant forward --network net/network.toml --listen 2222 <name>.orthant &
  ssh -p 2222 127.0.0.1")]
pub struct ForwardArgs {
    #[arg(
        help = "Where each connection leads: <name>.orthant, node:<public key> or key:<any text>"
    )]
    target: String,

    /// The TCP address to listen on; a port alone is on loopback, and port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = values::listen_address)]
    listen: SocketAddr,

    /// How the streams travel [default: onion, or as the config file says]
    #[arg(long, value_parser = values::route())]
    route: Option<Route>,

    #[command(flatten)]
    key: ClientKeyArgs,

    #[command(flatten)]
    join: JoinArgs,
}

pub fn socks(args: SocksArgs) -> Outcome {
    let with_key = args.key.load()?;
    args.join.keep_running(async |daemon| {
        // Services are reached through circuits, whatever route the config file prefers.
        let node = with_key(&daemon.node.with_route(Route::Onion));
        accept_all(daemon, args.listen, |client| {
            proxy_one(node.clone(), client)
        })
        .await
    })
}

pub fn forward(args: ForwardArgs) -> Outcome {
    let target: Target = args.target.parse()?;
    let with_key = args.key.load()?;
    args.join.keep_running(async |daemon| {
        let node = with_key(&args.route.map_or_else(
            || daemon.node.clone(),
            |route| daemon.node.with_route(route),
        ));
        accept_all(daemon, args.listen, |client| {
            forward_one(node.clone(), target.clone(), client)
        })
        .await
    })
}

async fn accept_all<F>(daemon: &Daemon, listen: SocketAddr, handle: impl Fn(Tcp) -> F) -> Outcome
where
    F: Future<Output = ()> + Send + 'static,
{
    let (listener, address) = bind(listen)
        .map_err(|cause| Failure::failed(format!("cannot listen on {listen}: {cause}")))?;
    if !address.ip().is_loopback() {
        tracing::warn!(
            "not listening on loopback: whoever can reach this port can use it, and its traffic is not encrypted"
        );
    }
    daemon.joined().await?;
    daemon.announce(address)?;

    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        match listener.accept().await {
            Ok((client, _)) => {
                let client = Tcp::new(client);
                let Ok(place) = room.clone().try_acquire_owned() else {
                    WARNINGS.warn(format_args!(
                        "reset a connection: the proxy is at its limit of {MAX_CONNECTIONS}"
                    ));
                    continue;
                };
                let connection = handle(client);
                tokio::spawn(async move {
                    connection.await;
                    drop(place);
                });
            }
            Err(cause) => {
                WARNINGS.warn(format_args!("cannot accept a connection: {cause}"));
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    // On Unix this allows a quick restart. On Windows it would let another program take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let listener = socket.listen(BACKLOG)?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

/// The connection is already accepted, so a reset is the nearest that TCP has to a refusal.
async fn forward_one(node: Node, target: Target, client: Tcp) {
    match node.connect(&target).await {
        Ok(stream) => splice::join(client, stream).await,
        Err(error) => WARNINGS.warn(format_args!("reset a connection: {error}")),
    }
}

async fn proxy_one(node: Node, mut client: Tcp) {
    let request = match timeout(HANDSHAKE_WAIT, socks5::read_request(&mut client.0)).await {
        Ok(Ok(request)) => request,
        Ok(Err(Rejection::Unsupported { answer, hint })) => {
            return refuse(client, &answer, hint).await;
        }
        Ok(Err(Rejection::Closed)) | Err(_) => return,
    };
    let Some(name) = socks5::service_name(&request.host) else {
        let hint = "it asked for an ordinary host name, and only .orthant names can be reached";
        return refuse(client, &Reply::NotAllowed.to_bytes(), hint).await;
    };
    let connect = async {
        node.with_isolation(&request.credential)
            .connect(&name.parse()?)
            .await
    };
    match connect.await {
        Ok(stream) => {
            // If the client has gone, the splice finds that out too and resets the stream.
            let _ = client.0.write_all(&Reply::Succeeded.to_bytes()).await;
            splice::join(client, stream).await;
        }
        Err(error) => {
            refuse(
                client,
                &reply_for(error.kind()).to_bytes(),
                &error.to_string(),
            )
            .await
        }
    }
}

fn reply_for(kind: ErrorKind) -> Reply {
    match kind {
        ErrorKind::Unauthorised => Reply::NotAllowed,
        ErrorKind::NetworkUnreachable | ErrorKind::TooFewRelays => Reply::NetworkUnreachable,
        ErrorKind::Offline => Reply::HostUnreachable,
        ErrorKind::Refused => Reply::ConnectionRefused,
        ErrorKind::Timeout => Reply::TimedOut,
        _ => Reply::GeneralFailure,
    }
}

async fn refuse(mut client: Tcp, answer: &[u8], hint: &str) {
    WARNINGS.warn(format_args!("refused a SOCKS client: {hint}"));
    // Closing on unread data is a reset, which could overtake the answer; so read to the end first.
    let answered = async {
        client.0.write_all(answer).await?;
        client.0.shutdown().await?;
        tokio::io::copy(&mut client.0, &mut tokio::io::sink()).await
    };
    let _ = timeout(REFUSAL_WAIT, answered).await;
    client.close();
}
