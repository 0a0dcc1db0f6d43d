//! The library's published example, word for word. It has a process to itself, since it changes folder.

use orthant::{Network, Node, Route, Target, Testnet};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::test]
#[allow(unused_variables)]
async fn the_published_example_runs() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    std::env::set_current_dir(folder.path())?;

    let testnet = Testnet::start(12).await?; // relays on loopback UDP that echo requests
    let network: Network = testnet.network(); // or Network::load("network.toml")?

    let host = Node::builder(network.clone())
        .state_dir("host")
        .start()
        .await?;
    let mut service = host.serve("chat").await?; // returns once clients can reach it
    let address: Target = service.address(); // the same after a restart, given a state_dir
    tokio::spawn(async move {
        while let Some(mut stream) = service.accept().await {
            let mut request = Vec::new();
            stream.read_to_end(&mut request).await?;
            stream.write_all(&request).await?;
            stream.shutdown().await?;
        }
        std::io::Result::Ok(())
    });

    let client = Node::join(network).await?; // a client; writes nothing to disk
    let reply: Vec<u8> = client.request(&address, b"hello").await?;
    let stream = client.connect(&address).await?; // AsyncRead + AsyncWrite + Send + Unpin
    let nearest: Target = "key:weather".parse()?;
    let reply = client
        .with_route(Route::Anonymous)
        .request(&nearest, b"hello")
        .await?;
    client.shutdown().await;
    assert_eq!(reply, b"hello");
    assert!(folder.path().join("host").is_dir());
    Ok(())
}
