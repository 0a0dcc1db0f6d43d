//! The streams of one session, and the tasks that wait on them.
//!
//! Each direction of a stream starts with one greeting byte: the caller's makes the stream known
//! before it has anything to say, and the answerer's accepts it.

use std::collections::{HashMap, HashSet};
use std::io;
use std::task::{Context, Poll, Waker};

use quinn_proto::{Connection, Dir, ReadError, StreamEvent, StreamId, VarInt, WriteError};
use tokio::io::ReadBuf;

use crate::{Error, ErrorKind};

pub(crate) const GREETING: u8 = 1;

/// Why a stream was reset.
#[derive(Clone, Copy)]
pub(crate) enum Reset {
    Aborted = 0,
    Refused = 1,
}

#[derive(Default)]
pub(crate) struct Streams {
    readers: HashMap<StreamId, Waker>,
    writers: HashMap<StreamId, Waker>,
    openers: Vec<Waker>,
    /// Those whose greeting waits for flow control, and whether their end follows it.
    ungreeted: Vec<(StreamId, bool)>,
    /// Those that we ended and whose end is not acknowledged.
    undelivered: HashSet<StreamId>,
}

impl Streams {
    pub(super) fn wake_for(&mut self, connection: &mut Connection, event: &StreamEvent) {
        match event {
            StreamEvent::Readable { id } => {
                self.readers.remove(id).into_iter().for_each(Waker::wake)
            }
            StreamEvent::Writable { id } => {
                self.writers.remove(id).into_iter().for_each(Waker::wake)
            }
            StreamEvent::Finished { id } => _ = self.undelivered.remove(id),
            StreamEvent::Stopped { id, error_code } => {
                // A stopped stream is freed only by a reset.
                let _ = connection.send_stream(*id).reset(*error_code);
                self.undelivered.remove(id);
                self.writers.remove(id).into_iter().for_each(Waker::wake);
            }
            StreamEvent::Available { .. } => self.openers.drain(..).for_each(Waker::wake),
            StreamEvent::Opened { .. } => {}
        }
    }

    pub(super) fn wake_all(&mut self) {
        let waiting = self
            .readers
            .drain()
            .chain(self.writers.drain())
            .map(|(_, waker)| waker);
        waiting.chain(self.openers.drain(..)).for_each(Waker::wake);
    }

    pub(super) fn all_delivered(&self) -> bool {
        self.undelivered.is_empty()
    }

    pub(super) fn wait_to_open(&mut self, cx: &Context<'_>) {
        if !self.openers.iter().any(|waker| waker.will_wake(cx.waker())) {
            self.openers.push(cx.waker().clone());
        }
    }

    pub(super) fn open(&mut self, connection: &mut Connection) -> Option<StreamId> {
        let id = (!connection.is_handshaking()).then(|| connection.streams().open(Dir::Bi))??;
        self.start(connection, id);
        Some(id)
    }

    /// Sends our greeting on a stream.
    pub(crate) fn start(&mut self, connection: &mut Connection, id: StreamId) {
        self.ungreeted.push((id, false));
        self.greet(connection);
    }

    pub(super) fn greet(&mut self, connection: &mut Connection) {
        self.ungreeted.retain(|&(id, ends)| {
            let mut stream = connection.send_stream(id);
            let blocked = stream.write(&[GREETING]) == Err(WriteError::Blocked);
            if !blocked && ends && stream.finish().is_err() {
                self.undelivered.remove(&id);
            }
            blocked
        });
    }

    pub(crate) fn poll_read(
        &mut self,
        connection: &mut Connection,
        id: StreamId,
        cx: &Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut stream = connection.recv_stream(id);
        let Ok(mut chunks) = stream.read(true) else {
            return Poll::Ready(Ok(()));
        };
        let before = buffer.remaining();
        let mut outcome = Poll::Ready(Ok(()));
        while buffer.remaining() > 0 {
            match chunks.next(buffer.remaining()) {
                Ok(Some(chunk)) => {
                    buffer.put_slice(&chunk.bytes);
                    continue;
                }
                Ok(None) => {}
                Err(ReadError::Blocked) if buffer.remaining() < before => {}
                Err(ReadError::Blocked) => {
                    self.readers.insert(id, cx.waker().clone());
                    outcome = Poll::Pending;
                }
                Err(ReadError::Reset(code)) => outcome = Poll::Ready(Err(reset_error(code).into())),
            }
            break;
        }
        let _ = chunks.finalize();
        outcome
    }

    pub(crate) fn poll_write(
        &mut self,
        connection: &mut Connection,
        id: StreamId,
        cx: &Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.greet(connection);
        let greeted = self.ungreeted.iter().all(|&(waiting, _)| waiting != id);
        match if greeted {
            connection.send_stream(id).write(data)
        } else {
            Err(WriteError::Blocked)
        } {
            Ok(written) => Poll::Ready(Ok(written)),
            Err(WriteError::Blocked) => {
                self.writers.insert(id, cx.waker().clone());
                Poll::Pending
            }
            Err(WriteError::Stopped(_) | WriteError::ClosedStream) => {
                Poll::Ready(Err(io::Error::new(
                    io::ErrorKind::BrokenPipe,
                    "the stream was shut down, or the other end no longer reads it",
                )))
            }
        }
    }

    /// Ends our direction after what was written. Harmless if it has ended.
    pub(crate) fn finish(&mut self, connection: &mut Connection, id: StreamId) {
        if let Some((_, ends)) = self
            .ungreeted
            .iter_mut()
            .find(|(waiting, _)| *waiting == id)
        {
            *ends = true;
            self.undelivered.insert(id);
            return;
        }
        if connection.send_stream(id).finish().is_ok() {
            self.undelivered.insert(id);
        }
    }

    /// Lets go of a stream: what was written is delivered, unless there is a `reset`.
    pub(crate) fn release(
        &mut self,
        connection: &mut Connection,
        id: StreamId,
        reset: Option<Reset>,
    ) {
        self.readers.remove(&id);
        self.writers.remove(&id);
        let code = VarInt::from(reset.unwrap_or(Reset::Aborted) as u8);
        let _ = connection.recv_stream(id).stop(code);
        if reset.is_some() {
            self.ungreeted.retain(|&(waiting, _)| waiting != id);
            self.undelivered.remove(&id);
            let _ = connection.send_stream(id).reset(code);
        } else {
            self.finish(connection, id);
        }
    }
}

fn reset_error(code: VarInt) -> Error {
    if code == VarInt::from(Reset::Refused as u8) {
        Error::new(ErrorKind::Refused, "the other end refused the stream")
    } else {
        Error::new(ErrorKind::ConnectionLost, "the other end reset the stream")
    }
}
