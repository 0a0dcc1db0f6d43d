//! A reliable byte stream to or from a target.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use orthant_node::{Reset, StreamId, Wake};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::Error;
use crate::driver::Driver;

/// A two-way stream of bytes, encrypted from end to end, that outlives the relays under it.
///
/// It behaves as a TCP stream does. `shutdown` ends the writing direction alone, and dropping the
/// stream ends both after what was written is delivered; [`abort`](Self::abort) does not wait.
/// It does not keep its [`Node`](crate::Node) running: call [`shutdown_within`](crate::Node::shutdown_within)
/// before a program ends, to deliver what was written and to learn whether all of it was.
///
/// Its I/O errors wrap an [`Error`], which `Error::from` takes back out.
pub struct Stream {
    driver: Arc<Driver>,
    id: StreamId,
    /// How it ends if it is dropped.
    reset: Option<Reset>,
}

impl Stream {
    pub(crate) fn new(driver: Arc<Driver>, id: StreamId, reset: Option<Reset>) -> Self {
        Self { driver, id, reset }
    }

    /// Ends both directions at once. The other end gets an error rather than the end of the stream.
    pub fn abort(mut self) {
        self.reset = Some(Reset::Aborted);
    }

    /// Tells the caller of an incoming stream that it is taken.
    pub(crate) fn accept(&mut self) {
        self.reset = None;
        let _ = self.driver.with(|state| state.node.accept(self.id));
    }

    /// Reads or writes, within the task's share of its thread.
    fn poll(
        &self,
        cx: &mut Context<'_>,
        wake: Wake,
        operation: impl FnOnce(&mut orthant_node::Node) -> Poll<orthant_node::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let turn = ready!(tokio::task::coop::poll_proceed(cx));
        let outcome = ready!(self.driver.with(|state| state.poll(wake, cx, operation))?);
        turn.made_progress();
        Poll::Ready(outcome.map_err(io_error))
    }
}

fn io_error(error: orthant_node::Error) -> io::Error {
    match error.kind {
        orthant_node::ErrorKind::BrokenPipe => {
            io::Error::new(io::ErrorKind::BrokenPipe, error.message)
        }
        _ => Error::from_node(error).into(),
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (id, most) = (self.id, buffer.remaining());
        let sink = |bytes: &[u8]| buffer.put_slice(bytes);
        (self.poll(cx, Wake::Readable(id), |node| node.read(id, most, sink))).map_ok(drop)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(cx, Wake::Writable(self.id), |node| {
            node.write(self.id, data)
        })
    }

    /// What is written is sent at once, so there is nothing to flush.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready((self.driver.with(|state| state.node.finish(self.id))?).map_err(io_error))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A reply that a panic cut short must not look whole.
        let reset = (self.reset).or(std::thread::panicking().then_some(Reset::Aborted));
        let _ = self.driver.with(|state| {
            state.waiting.remove(&Wake::Readable(self.id));
            state.waiting.remove(&Wake::Writable(self.id));
            state.node.release(&state.env, self.id, reset)
        });
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}
