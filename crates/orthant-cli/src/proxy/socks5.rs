//! The server's side of a SOCKS5 handshake (RFC 1928, RFC 1929).
//!
//! Unlike the usual crates it takes any credential, empty or binary, since a credential here is only
//! a label for isolation, and it holds no code that could resolve a name.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const VERSION: u8 = 5;
const NO_AUTHENTICATION: u8 = 0;
const PASSWORD: u8 = 2;
const NO_ACCEPTABLE_METHOD: u8 = 0xFF;
const PASSWORD_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

const SOCKS4_REJECTED: &[u8] = &[0, 0x5B, 0, 0, 0, 0, 0, 0];
const HTTP_REJECTED: &[u8] = b"HTTP/1.0 501 Not Implemented\r\nContent-Type: text/plain\r\n\r\n\
    This is a SOCKS5 proxy, not an HTTP proxy or a web server.\n";

/// A client's request to connect.
#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    /// The user name and password, each after its length. Empty if the client gave none.
    pub credential: Vec<u8>,
    pub host: String,
}

/// The answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Succeeded = 0,
    GeneralFailure = 1,
    NotAllowed = 2,
    NetworkUnreachable = 3,
    HostUnreachable = 4,
    ConnectionRefused = 5,
    TimedOut = 6,
    CommandNotSupported = 7,
    AddressTypeNotSupported = 8,
}

impl Reply {
    pub fn to_bytes(self) -> [u8; 10] {
        [VERSION, self as u8, 0, IPV4, 0, 0, 0, 0, 0, 0]
    }
}

/// Why a handshake gave no request.
#[derive(Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The client left, so there is nobody to answer.
    Closed,
    /// The client must be sent `answer`, and the user may be helped by `hint`.
    Unsupported { answer: Vec<u8>, hint: &'static str },
}

impl From<io::Error> for Rejection {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

fn unsupported<T>(answer: &[u8], hint: &'static str) -> Result<T, Rejection> {
    Err(Rejection::Unsupported {
        answer: answer.to_vec(),
        hint,
    })
}

/// Reads up to the end of the request and no further, since a client may send its data early.
pub async fn read_request(
    client: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<Request, Rejection> {
    let credential = authenticate(client).await?;
    let [version, command, _, address_type] = read_array(client).await?;
    if version != VERSION {
        return unsupported(
            &Reply::GeneralFailure.to_bytes(),
            "its request is not SOCKS5",
        );
    }
    let name = match address_type {
        NAME => Some(read_counted(client).await?),
        IPV4 => read_array::<4>(client).await.map(|_| None)?,
        IPV6 => read_array::<16>(client).await.map(|_| None)?,
        _ => {
            return unsupported(
                &Reply::AddressTypeNotSupported.to_bytes(),
                "its address is of no known type",
            );
        }
    };
    let _port: [u8; 2] = read_array(client).await?;
    if command != CONNECT {
        return unsupported(
            &Reply::CommandNotSupported.to_bytes(),
            "only CONNECT is offered, not BIND or UDP",
        );
    }
    match name {
        Some(name) => Ok(Request {
            credential,
            host: String::from_utf8_lossy(&name).into_owned(),
        }),
        None => unsupported(
            &Reply::AddressTypeNotSupported.to_bytes(),
            "it asked for an IP address, and only .orthant names can be reached; if it resolves \
             names itself they leak to DNS, so use socks5h:// or curl --socks5-hostname",
        ),
    }
}

/// `<name>.orthant` out of a host name, which as in DNS may have subdomains and a final dot.
pub fn service_name(host: &str) -> Option<String> {
    let mut labels = host.strip_suffix('.').unwrap_or(host).rsplit('.');
    let (domain, name) = (labels.next()?, labels.next()?);
    // With a colon it would read as a node: or key: target.
    (domain.eq_ignore_ascii_case("orthant") && !name.contains(':'))
        .then(|| format!("{name}.orthant"))
}

async fn authenticate(
    client: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<Vec<u8>, Rejection> {
    match client.read_u8().await? {
        VERSION => {}
        4 => return unsupported(SOCKS4_REJECTED, "it speaks SOCKS4; set it to SOCKS5"),
        b'A'..=b'Z' => {
            return unsupported(
                HTTP_REJECTED,
                "it took this for an HTTP proxy; set it to SOCKS5",
            );
        }
        _ => return unsupported(&[], "it does not speak SOCKS5"),
    }
    // A client that offers a password has one, and its streams must be kept apart by it.
    let methods = read_counted(client).await?;
    if methods.contains(&PASSWORD) {
        client.write_all(&[VERSION, PASSWORD]).await?;
        read_credential(client).await
    } else if methods.contains(&NO_AUTHENTICATION) {
        client.write_all(&[VERSION, NO_AUTHENTICATION]).await?;
        Ok(Vec::new())
    } else {
        unsupported(
            &[VERSION, NO_ACCEPTABLE_METHOD],
            "it must offer a password or no authentication",
        )
    }
}

async fn read_credential(
    client: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<Vec<u8>, Rejection> {
    if client.read_u8().await? != PASSWORD_VERSION {
        return unsupported(
            &[PASSWORD_VERSION, 1],
            "its user name and password are malformed",
        );
    }
    let mut credential = Vec::new();
    for _ in ["user name", "password"] {
        let part = read_counted(client).await?;
        credential.push(part.len() as u8);
        credential.extend(part);
    }
    client.write_all(&[PASSWORD_VERSION, 0]).await?;
    Ok(credential)
}

async fn read_array<const N: usize>(client: &mut (impl AsyncRead + Unpin)) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    client.read_exact(&mut bytes).await?;
    Ok(bytes)
}

async fn read_counted(client: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; client.read_u8().await?.into()];
    client.read_exact(&mut bytes).await?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONNECT_TO_A: &[u8] = b"\x05\x01\x00\x03\x01a\x00\x50";

    /// The outcome of a handshake, what the server sent during it, and what it left unread.
    async fn handshake(parts: &[&[u8]]) -> (Result<Request, Rejection>, Vec<u8>, Vec<u8>) {
        let input = parts.concat();
        let mut client = tokio::io::join(input.as_slice(), Vec::new());
        let outcome = read_request(&mut client).await;
        let (unread, sent) = client.into_inner();
        (outcome, sent, unread.to_vec())
    }

    async fn credential(login: &[u8]) -> Vec<u8> {
        let (outcome, sent, _) = handshake(&[b"\x05\x02\x00\x02", login, CONNECT_TO_A]).await;
        assert_eq!(sent, b"\x05\x02\x01\x00");
        outcome.unwrap().credential
    }

    #[tokio::test]
    async fn early_data_is_left_for_the_stream() {
        let (outcome, sent, unread) = handshake(&[b"\x05\x01\x00", CONNECT_TO_A, b"GET /"]).await;
        assert_eq!(
            outcome,
            Ok(Request {
                credential: Vec::new(),
                host: "a".into()
            })
        );
        assert_eq!((&sent[..], &unread[..]), (&b"\x05\x00"[..], &b"GET /"[..]));
    }

    #[tokio::test]
    async fn different_logins_never_share_a_credential() {
        let mut seen = vec![Vec::new()];
        for login in [
            &b"\x01\x02ab\x01c"[..],
            b"\x01\x01a\x02bc",
            b"\x01\x03abc\x00",
            b"\x01\x00\x00",
            b"\x01\x01\xff\x01\xfe",
        ] {
            let credential = credential(login).await;
            assert!(!seen.contains(&credential));
            seen.push(credential);
        }
    }

    #[tokio::test]
    async fn what_is_not_offered_gets_an_answer_in_its_own_protocol() {
        let cases: [(&[u8], &[u8]); 7] = [
            (b"\x04\x01\x00\x50", b"\x00\x5b"),
            (b"GET / HTTP/1.1\r\n", b"HTTP/1.0 501"),
            (b"\x05\x01\x01", b"\x05\xff"),
            (
                b"\x05\x01\x00\x05\x01\x00\x01\x7f\x00\x00\x01\x00\x50",
                b"\x05\x08",
            ),
            (b"\x05\x01\x00\x05\x01\x00\x09", b"\x05\x08"),
            (b"\x05\x01\x00\x05\x02\x00\x03\x01a\x00\x50", b"\x05\x07"),
            (
                b"\x05\x01\x00\x05\x03\x00\x01\x00\x00\x00\x00\x00\x00",
                b"\x05\x07",
            ),
        ];
        for (input, expected) in cases {
            match handshake(&[input]).await.0 {
                Err(Rejection::Unsupported { answer, .. }) => {
                    assert!(answer.starts_with(expected), "{input:?}")
                }
                other => panic!("{input:?} gave {other:?}"),
            }
        }
    }

    #[tokio::test]
    async fn a_handshake_cut_anywhere_is_closed() {
        let whole = [b"\x05\x01\x02\x01\x01u\x01p", CONNECT_TO_A].concat();
        for length in 0..whole.len() {
            assert_eq!(
                handshake(&[&whole[..length]]).await.0,
                Err(Rejection::Closed)
            );
        }
    }

    #[test]
    fn only_names_under_orthant_are_services() {
        for host in ["a.orthant", "a.ORTHANT.", "www.a.orthant"] {
            assert_eq!(service_name(host).as_deref(), Some("a.orthant"));
        }
        for host in [
            "",
            "orthant",
            "a.orthant.example",
            "127.0.0.1",
            "key:a",
            "key:a.orthant",
        ] {
            assert_eq!(service_name(host), None, "{host}");
        }
    }
}
