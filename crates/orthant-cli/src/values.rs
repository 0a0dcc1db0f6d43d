//! Parsers for the values of flags that several commands share.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use orthant::Route;

/// `IP:port`; a port alone, or with `localhost`, is on loopback.
pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text
        .strip_prefix("localhost:")
        .or(text.strip_prefix(':'))
        .unwrap_or(text);
    let on_loopback = port
        .parse::<u16>()
        .map(|port| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback
        .or(text.parse())
        .map_err(|_| "expected PORT, IP:PORT or [IPv6]:PORT")
}

/// A positive number of seconds. `Config` judges the range.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .filter(|seconds| !seconds.is_zero())
        .ok_or("expected a positive number of seconds")
}

/// How many relays one process runs, for `testnet` or `demo`.
pub fn local_relays() -> impl TypedValueParser<Value = u16> {
    clap::value_parser!(u16).range(1..=256)
}

pub fn route() -> impl TypedValueParser<Value = Route> {
    PossibleValuesParser::new([
        PossibleValue::new("onion").help("No one relay sees both sender and target"),
        PossibleValue::new("anonymous")
            .help("Relays see the target; only the first hop knows the sender"),
        PossibleValue::new("open").help("Relays see sender and target"),
    ])
    .try_map(|name| name.parse::<Route>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listening_is_on_loopback_unless_an_address_is_given() {
        for text in ["1080", ":1080", "localhost:1080"] {
            assert_eq!(listen_address(text), Ok((Ipv4Addr::LOCALHOST, 1080).into()));
        }
        for text in ["0.0.0.0:1080", "[::1]:0"] {
            assert_eq!(listen_address(text).unwrap().to_string(), text);
        }
        for text in ["", "65536", "127.0.0.1", "example.org:80"] {
            assert!(listen_address(text).is_err());
        }
    }
}
