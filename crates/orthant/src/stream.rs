//! A reliable byte stream to or from a target.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use quinn_proto::StreamId;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::session::{GREETING, Reset, SessionId};
use crate::shared::Shared;
use crate::{Error, ErrorKind, Result};

/// A two-way stream of bytes, encrypted from end to end, that outlives the relays under it.
///
/// It behaves as a TCP stream does. `shutdown` ends the writing direction alone, and dropping the
/// stream ends both after what was written is delivered; [`abort`](Self::abort) does not wait.
/// It does not keep its [`Node`](crate::Node) running.
///
/// Its I/O errors wrap an [`Error`], which `Error::from` takes back out.
pub struct Stream {
    shared: Arc<Shared>,
    session: SessionId,
    /// Absent only inside `Node::connect`.
    id: Option<StreamId>,
    /// Whether the other end's greeting has been read.
    greeted: bool,
    /// QUIC reports a reset only once, and the end of the stream from then on.
    read_failure: Option<Error>,
    /// How it ends if it is dropped.
    pub(crate) reset: Option<Reset>,
}

impl Stream {
    /// Takes over one handle on `session`.
    pub(crate) fn new(
        shared: Arc<Shared>,
        session: SessionId,
        id: Option<StreamId>,
        reset: Reset,
    ) -> Self {
        Self {
            shared,
            session,
            id,
            greeted: false,
            read_failure: None,
            reset: Some(reset),
        }
    }

    /// Ends both directions at once. The other end gets an error rather than the end of the stream.
    pub fn abort(mut self) {
        self.reset = Some(Reset::Aborted);
    }

    /// Waits for the session's handshake, and for room for one more stream.
    pub(crate) async fn open(&mut self) -> Result<()> {
        let opened = poll_fn(|cx| {
            self.shared
                .with(|state| state.sessions.poll_open(self.session, cx))?
        })
        .await;
        self.id = Some(opened?);
        Ok(())
    }

    /// Sends the answerer's greeting.
    pub(crate) fn accept(&mut self) {
        self.reset = None;
        let _ = self.poll(|streams, connection, id| {
            streams.start(connection, id);
            Poll::Ready(Ok(()))
        });
    }

    /// Waits for the other end's greeting.
    pub(crate) fn poll_greeting(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        if !self.greeted {
            let mut greeting = [0];
            ready!(self.poll_bytes(cx, &mut ReadBuf::new(&mut greeting)))?;
            if greeting != [GREETING] {
                let error = Error::new(
                    ErrorKind::ConnectionLost,
                    "the other end speaks a stream protocol that this version does not know",
                );
                return Poll::Ready(Err(self.read_failure.insert(error).clone().into()));
            }
            self.greeted = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_bytes(&mut self, cx: &Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.read_failure.is_none() {
            let read = ready!(
                self.poll(|streams, connection, id| streams.poll_read(connection, id, cx, buffer))
            );
            self.read_failure = read.err().map(Error::from);
        }
        Poll::Ready(
            self.read_failure
                .clone()
                .map_or(Ok(()), |failure| Err(failure.into())),
        )
    }

    fn poll<T>(
        &self,
        operation: impl FnOnce(
            &mut crate::session::Streams,
            &mut quinn_proto::Connection,
            StreamId,
        ) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let id = self.id.ok_or(io::ErrorKind::NotConnected)?;
        self.shared.with(|state| {
            state
                .sessions
                .poll_streams(self.session, |streams, connection| {
                    operation(streams, connection, id)
                })
        })?
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let turn = ready!(tokio::task::coop::poll_proceed(cx));
        ready!(self.poll_greeting(cx))?;
        let read = ready!(self.poll_bytes(cx, buffer));
        turn.made_progress();
        Poll::Ready(read)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let turn = ready!(tokio::task::coop::poll_proceed(cx));
        let written = ready!(
            self.poll(|streams, connection, id| streams.poll_write(connection, id, cx, data))
        );
        turn.made_progress();
        Poll::Ready(written)
    }

    /// What is written is sent at once, so there is nothing to flush.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(|streams, connection, id| {
            streams.finish(connection, id);
            Poll::Ready(Ok(()))
        })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A reply that a panic cut short must not look whole.
        let reset = self
            .reset
            .or(std::thread::panicking().then_some(Reset::Aborted));
        let _ = self.shared.with(|state| {
            state
                .sessions
                .release(state.env.now, self.session, self.id, reset)
        });
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}
