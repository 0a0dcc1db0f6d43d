use orthant::{Node, Service, Target, Testnet};
use tokio::io::AsyncWriteExt;

/// Bytes in which any lost, repeated or moved run shows.
pub fn pattern(len: usize) -> Vec<u8> {
    (0..len as u64)
        .map(|index| {
            (index
                .wrapping_mul(index)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                >> 56) as u8
        })
        .collect()
}

/// A network and a client of it.
pub async fn network(relays: usize) -> (Testnet, Node) {
    let testnet = Testnet::start(relays).await.unwrap();
    let client = Node::join(testnet.network()).await.unwrap();
    (testnet, client)
}

/// Echoes every stream of `service` until its node stops.
pub fn echo(mut service: Service) -> Target {
    let address = service.address();
    tokio::spawn(async move {
        while let Some(stream) = service.accept().await {
            tokio::spawn(async move {
                let (mut reader, mut writer) = tokio::io::split(stream);
                tokio::io::copy(&mut reader, &mut writer).await?;
                writer.shutdown().await
            });
        }
    });
    address
}
