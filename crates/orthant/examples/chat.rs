//! A chat between two parties, neither of whom learns where the other is.
//!
//! ```text
//! cargo run --example chat                               # both parties, on a loopback network
//! cargo run --example chat -- network.toml               # prints an address, and waits
//! cargo run --example chat -- network.toml NAME.orthant  # calls that address
//! ```

use std::error::Error;
use std::io;

use orthant::{Network, Node, Stream, Testnet};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};

/// A longer line is shown in pieces, so that the other party cannot fill our memory.
const MAX_LINE: u64 = 4096;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let Some(file) = arguments.first() else {
        return both_parties().await;
    };
    let node = Node::join(Network::load(file)?).await?;
    let stream = match arguments.get(1) {
        Some(address) => node.connect(&address.parse()?).await?,
        None => {
            let mut service = node.serve("chat").await?;
            println!("waiting at {}", service.address());
            service.accept().await.ok_or("the node stopped")?
        }
    };
    println!("connected; end your input to leave");
    talk(stream, tokio::io::stdin(), "they say").await?;
    node.shutdown().await;
    Ok(())
}

async fn both_parties() -> Result<(), Box<dyn Error>> {
    let testnet = Testnet::start(12).await?;
    let host = Node::join(testnet.network()).await?;
    let guest = Node::join(testnet.network()).await?;
    let mut service = host.serve("chat").await?;
    let address = service.address();
    let (calling, answering) = tokio::join!(guest.connect(&address), service.accept());
    tokio::try_join!(
        talk(calling?, &b"Is anyone there?\n"[..], "the host says"),
        talk(
            answering.ok_or("the node stopped")?,
            &b"Six relays away.\n"[..],
            "the guest says"
        ),
    )?;
    Ok(())
}

/// Sends `input` and prints what arrives, until both have ended.
async fn talk(stream: Stream, mut input: impl AsyncRead + Unpin, label: &str) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let speak = async {
        tokio::io::copy(&mut input, &mut writer).await?;
        writer.shutdown().await
    };
    let listen = async {
        let (mut reader, mut line) = (BufReader::new(reader), Vec::new());
        while (&mut reader)
            .take(MAX_LINE)
            .read_until(b'\n', &mut line)
            .await?
            > 0
        {
            // The other party's text must not control our terminal.
            let text = String::from_utf8_lossy(&line)
                .trim_end()
                .replace(char::is_control, "\u{fffd}");
            println!("{label}: {text}");
            line.clear();
        }
        Ok(())
    };
    tokio::try_join!(speak, listen).map(drop)
}
