//! Hooks for the fuzzers: a node without its links, and a node that plays a hostile end of a session.

use orthant_routing::Env;
use orthant_wire::Peer;
use quinn_proto::Connection;

use crate::session::Io;
use crate::{Node, Outgoing, StreamId};

impl Node {
    /// Keeps all later messages from the links, and returns those kept since the last call.
    pub fn bypass_links(&mut self) -> Vec<Outgoing> {
        std::mem::take(self.bypassed.get_or_insert_default())
    }

    /// Takes a message as if a link had decrypted it. See [`Stack::handle_in_place`](crate::Stack::handle_in_place).
    pub fn handle_bypassed(
        &mut self,
        env: &mut Env,
        from: &Peer,
        message: &mut [u8],
    ) -> Option<(Peer, u64)> {
        self.core.handle_message(env, from, message)
    }

    /// The QUIC connection under a stream, and the stream's ID there, to misuse as a hostile end could.
    pub fn quic_as_hostile_end(
        &mut self,
        stream: StreamId,
    ) -> Option<(&mut Connection, quinn_proto::StreamId)> {
        self.core.sessions.quic_under(stream)
    }

    /// Sends any content in a valid envelope of a stream's session, as a hostile end could.
    pub fn send_as_hostile_end(&mut self, env: &mut Env, stream: StreamId, content: &[u8]) {
        let io = &mut Io::new(&mut self.core.stack, env);
        self.core.sessions.send_beside(io, stream, content);
    }
}
