//! How much an answerer buffers for a session. Its caller is told, so that must say nothing of other sessions.
//!
//! Every session starts with the least, and earns more by its own traffic. Only when a
//! listener has handed out half of what it has does one session's window depend on the others.

use super::budget::{MAX_WINDOW, MIN_WINDOW};
use super::state::End;
use super::{SessionId, Sessions};

/// What one listener hands out beyond each session's first window.
pub(super) const SPARE_WINDOW: u32 = 1 << 30;
/// A writer fills a quarter of a window, and hears of a wider one a round trip late.
const WINDOW_PER_BYTE: u64 = 16;
/// A stream needs no more. A window grows past this four times more slowly, and only from the first half of the spare.
const AMPLE: u64 = 16 << 20;

impl Sessions {
    /// Widens the window of a session that we answer, once it has earned twice as much.
    pub(super) fn widen(&mut self, id: SessionId) -> Option<()> {
        let session = self.table.get_mut(&id).filter(|it| it.failure.is_none())?;
        let End::Answerer(answerer) = &mut session.end else {
            return None;
        };
        let window = MIN_WINDOW + answerer.earned_window;
        let (connection, streams) = session.quic.parts().filter(|_| window < MAX_WINDOW)?;
        let stats = connection.stats();
        let (received, sending) = (
            stats.udp_rx.bytes * WINDOW_PER_BYTE,
            stats.path.cwnd.saturating_mul(4),
        );
        let earned = received.min((3 * AMPLE + received) / 4).max(sending);
        let spare = &mut self.listeners.get_mut(&answerer.listener)?.spare_window;
        let most = if *spare > SPARE_WINDOW / 2 {
            MAX_WINDOW.into()
        } else {
            AMPLE
        };
        let wider = 1 << earned.min(most).max(window.into()).ilog2();
        *spare = spare
            .checked_sub(wider - window)
            .filter(|_| wider > window)?;
        answerer.earned_window = wider - MIN_WINDOW;
        connection.set_receive_window(wider.into());
        connection.set_send_window(wider.into());
        streams.budget.widen(wider);
        Some(())
    }
}
