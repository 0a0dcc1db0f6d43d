//! Calling: streams, and requests on top of them.

use std::future::poll_fn;
use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::dial::Dialler;
use crate::session::{Reset, SessionId, SessionKey};
use crate::target::TargetKind;
use crate::{Error, ErrorKind, Node, Result, Route, Stream, Target};

/// A session silent for longer may be dead, so it must accept a stream before it gets a request.
const TRUSTED_SILENCE: Duration = Duration::from_millis(500);

impl Node {
    /// Opens a stream to `target`, and returns once the other end has accepted it.
    ///
    /// Streams to one target share a session and its circuit, unless their handles differ in route,
    /// isolation or client key.
    pub async fn connect(&self, target: &Target) -> Result<Stream> {
        let mut stream = self
            .within("connecting", self.open_stream(target, true))
            .await?;
        stream.reset = None;
        Ok(stream)
    }

    /// Sends `request` to `target` as one stream, and returns the whole reply.
    ///
    /// The timeout covers connecting, and from then on each wait for progress, so a long transfer that
    /// keeps moving is not cut off. A reply over the [limit](Self::with_reply_limit), 64 MiB by default,
    /// is [`ErrorKind::TooLarge`]. A request is never sent twice.
    pub async fn request(&self, target: &Target, request: &[u8]) -> Result<Vec<u8>> {
        let stream = self
            .within("connecting", self.open_stream(target, false))
            .await?;
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut unsent, mut sending, mut reply) = (request, true, Vec::new());
        // The two directions run together, since an answerer may reply while it reads.
        loop {
            reply.reserve(4096);
            let step = async {
                tokio::select! {
                    biased;
                    written = async { if unsent.is_empty() { writer.shutdown().await.map(|()| 0) } else { writer.write(unsent).await } }, if sending => {
                        match written {
                            Ok(written) => (unsent, sending) = (&unsent[written..], written > 0),
                            // It has read enough; its reply may still come.
                            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => sending = false,
                            Err(error) => return Err(error.into()),
                        }
                        Ok(false)
                    }
                    read = reader.read_buf(&mut reply) => Ok(read? == 0),
                }
            };
            let ended = self.within("waiting for the reply", step).await?;
            if reply.len() > self.settings.reply_limit {
                let message = format!(
                    "the reply is over the limit of {} bytes; raise the limit, or read it as a stream",
                    self.settings.reply_limit
                );
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
            if ended {
                if sending {
                    self.within("sending the request", finish_sending(&mut writer, unsent))
                        .await?;
                }
                reader.unsplit(writer).reset = None;
                return Ok(reply);
            }
        }
    }

    pub(crate) fn session_key(&self, target: &Target) -> SessionKey {
        let client = self
            .settings
            .client_key
            .as_ref()
            .map(|identity| identity.public());
        SessionKey {
            target: target.kind(),
            route: self.settings.route,
            isolation: self.settings.isolation.clone(),
            client,
        }
    }

    /// A stream that resets when dropped. It is accepted already if `confirm`, or if its session was in doubt.
    async fn open_stream(&self, target: &Target, confirm: bool) -> Result<Stream> {
        if matches!(target.kind(), TargetKind::Service(_)) && self.settings.route != Route::Onion {
            let message = format!(
                "a service is reached only by the onion route, not the {} one",
                self.settings.route
            );
            return Err(Error::new(ErrorKind::InvalidTarget, message));
        }
        let shared = self.shared();
        let key = self.session_key(target);
        loop {
            let (session, silence) = self.session_for(&key)?;
            let mut stream = Stream::new(shared.clone(), session, None, Reset::Aborted);
            let in_doubt = silence.is_some_and(|silence| silence > TRUSTED_SILENCE);
            let opening = async {
                stream.open().await?;
                if confirm || in_doubt {
                    poll_fn(|cx| stream.poll_greeting(cx)).await?;
                }
                Ok::<(), Error>(())
            };
            // No byte of ours has been sent, so an old session that turns out dead can be replaced.
            let opened = tokio::select! {
                opened = opening => opened,
                _ = shared.until(|state| state.sessions.is_cut_off(session).then_some(())) => continue,
            };
            match opened {
                Err(error)
                    if silence.is_some()
                        && error.kind() == ErrorKind::ConnectionLost
                        && shared.look(|state| state.sessions.progress(session).is_none())? => {}
                other => return other.map(|()| stream),
            }
        }
    }

    /// Takes a handle on a session. For one that existed, also says how long it has been silent.
    fn session_for(&self, key: &SessionKey) -> Result<(SessionId, Option<Duration>)> {
        let shared = self.shared();
        let client = self.settings.client_key.clone();
        let (session, silence, changed) = shared.with(|state| {
            let (sessions, mut io) = state.sessions_io();
            if let Some((session, silence)) = sessions.reuse(io.env.now, key) {
                return (session, Some(silence), None);
            }
            let (session, changed) = sessions.start(&mut io, key.clone(), client.clone());
            (session, None, Some(changed))
        })?;
        if let Some(changed) = changed {
            shared.spawn(
                Dialler {
                    shared: shared.clone(),
                    session,
                    changed,
                    key: key.clone(),
                    client,
                }
                .run(),
            );
        }
        Ok((session, silence))
    }
}

/// The reply is complete, so the request's fate no longer changes the result.
async fn finish_sending(writer: &mut (impl AsyncWriteExt + Unpin), unsent: &[u8]) -> Result<()> {
    if writer.write_all(unsent).await.is_ok() {
        let _ = writer.shutdown().await;
    }
    Ok(())
}
