//! An HTTP server and client on `hyper`, joined by a hidden service on a loopback network.
//!
//! ```text
//! cargo run --example http
//! ```

use std::convert::Infallible;
use std::error::Error;

use http_body_util::{BodyExt, Empty, Full};
use hyper::body::Bytes;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Response, client, server};
use hyper_util::rt::TokioIo;
use orthant::{Node, Service, Testnet};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let testnet = Testnet::start(12).await?;
    let host = Node::join(testnet.network()).await?;
    let service = host.serve("www").await?;
    let address = service.address();
    tokio::spawn(serve_http(service));

    let visitor = Node::join(testnet.network()).await?;
    let stream = visitor.connect(&address).await?;
    let (mut sender, connection) = client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    for path in ["/", "/about"] {
        let request = Request::get(path)
            .header("host", address.to_string())
            .body(Empty::<Bytes>::new())?;
        let response = sender.send_request(request).await?;
        let status = response.status();
        let body = response.collect().await?.to_bytes();
        println!("GET {path}: {status} {body:?}");
        assert_eq!(body, format!("This is {path}"));
    }
    Ok(())
}

async fn serve_http(mut service: Service) {
    while let Some(stream) = service.accept().await {
        tokio::spawn(
            server::conn::http1::Builder::new()
                .serve_connection(TokioIo::new(stream), service_fn(page)),
        );
    }
}

async fn page(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    Ok(Response::new(
        format!("This is {}", request.uri().path()).into(),
    ))
}
