//! The one error type.

use std::{fmt, io};

/// A result whose error is Orthant's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for programs to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or setting is not allowed, or not in this kind of node.
    InvalidInput,
    /// The text is not a target or address, or the route cannot reach that kind of target.
    InvalidTarget,
    /// An address has the right form but the wrong checksum.
    MistypedAddress,
    /// A key, network, config or state file is missing, damaged or open to others.
    InvalidFile,
    /// Another process uses the state folder.
    StateInUse,
    /// The operating system refused something, such as a port or a write.
    Io,
    /// No relay of the network answers.
    NetworkUnreachable,
    /// Too few relays are known to build a circuit.
    TooFewRelays,
    /// The service or relay is not on the network, or does not answer.
    Offline,
    /// The service does not admit this client.
    Unauthorised,
    /// The other end is there, but refused the stream or the record.
    Refused,
    /// The session or stream broke after it was opened.
    ConnectionLost,
    /// The call did not finish in time.
    Timeout,
    /// A value or reply is over its cap.
    TooLarge,
    /// No such record.
    NotFound,
    /// The record's lifetime is over.
    Expired,
    /// The record's owner deleted it.
    Deleted,
    /// The record is no longer at the expected sequence number.
    Conflict,
    /// This machine's clock is too far from the network's.
    Clock,
    /// The node was shut down.
    Stopped,
}

/// A failure, with one line for people that names the cause and holds no key, payload or peer.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
        }
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::InvalidInput | ErrorKind::InvalidTarget | ErrorKind::MistypedAddress => {
                io::ErrorKind::InvalidInput
            }
            ErrorKind::NetworkUnreachable | ErrorKind::TooFewRelays => {
                io::ErrorKind::NetworkUnreachable
            }
            ErrorKind::Offline => io::ErrorKind::HostUnreachable,
            ErrorKind::Unauthorised => io::ErrorKind::PermissionDenied,
            ErrorKind::Refused => io::ErrorKind::ConnectionRefused,
            ErrorKind::ConnectionLost => io::ErrorKind::ConnectionReset,
            ErrorKind::Timeout => io::ErrorKind::TimedOut,
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Takes back the error that a [`Stream`](crate::Stream) wrapped; any other is [`ErrorKind::Io`].
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error
            .downcast()
            .unwrap_or_else(|other| Self::new(ErrorKind::Io, other.to_string()))
    }
}
