//! A program whose own TLS is rustls with `ring`, chosen by a Cargo feature alone.

use orthant::{Node, Target, Testnet};
use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore};

#[tokio::main]
async fn main() -> orthant::Result<()> {
    let testnet = Testnet::start(12).await?;
    let client = Node::join(testnet.network()).await?;
    let target: Target = "key:weather".parse()?;
    assert_eq!(client.request(&target, b"before").await?, b"before");
    assert!(CryptoProvider::get_default().is_none());

    // This installs `ring` as the default, or panics if the features name two providers.
    #[allow(deprecated)]
    ClientConfig::builder()
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();

    let client = Node::join(testnet.network()).await?;
    assert_eq!(client.request(&target, b"after").await?, b"after");
    Ok(())
}
