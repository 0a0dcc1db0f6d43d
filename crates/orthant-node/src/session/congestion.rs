//! QUIC's congestion controller: it keeps a short queue at the narrowest hop, and reads delay.
//!
//! A session crosses seven links, so stray losses add up and tell little; controllers that halve on
//! loss then crawl. This one follows the round trip, as TCP Vegas and FAST do, and heeds only heavy
//! loss.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use orthant_wire::session::MAX_CONTENT;
use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory};

const PACKET: u64 = MAX_CONTENT as u64;
const INITIAL_WINDOW: u64 = 64 * PACKET;
const MIN_WINDOW: u64 = 4 * PACKET;
const MAX_WINDOW: u64 = 16 << 20;
/// The wait in queues that we aim for: well inside the 40 ms that a capped relay holds.
const TARGET_DELAY: Duration = Duration::from_millis(15);
/// We may queue this much whatever the delay, so that neither TCP on the same line nor a relay that
/// is short of processor time starves us.
const DEEP_QUEUE_SHARE: u64 = 128 * PACKET;
/// The same once heavy loss has shown that the path's queue is short.
const QUEUE_SHARE: u64 = 24 * PACKET;
/// Loss is heavy above this many in a hundred, and one packet more.
const HEAVY_LOSS_PERCENT: u64 = 3;
/// After this many rounds with no queue, the window grows by an eighth in each.
const CALM_ROUNDS: u32 = 3;

/// Makes the controllers of one connection.
#[derive(Default)]
pub(super) struct ShortQueueFactory {
    closing: Arc<AtomicBool>,
}

impl ShortQueueFactory {
    /// Lifts the window for the packet that closes the connection. QUIC would hold that back behind
    /// unsent data, for good, since a closed connection reads no more acknowledgements.
    pub(super) fn let_close_pass(&self) {
        self.closing.store(true, Ordering::Relaxed);
    }
}

impl ControllerFactory for ShortQueueFactory {
    fn build(self: Arc<Self>, now: Instant, _mtu: u16) -> Box<dyn Controller> {
        Box::new(ShortQueue::new(now, self.closing.clone()))
    }
}

/// What was learnt from one round trip's packets.
#[derive(Clone)]
struct Round {
    started: Instant,
    acked: u64,
    lost: u64,
    /// The least delay leaves out jitter and the wait for an acknowledgement.
    least_delay: Duration,
    /// Whether the window, rather than the application, held the sender back.
    was_full: bool,
}

impl Round {
    fn new(started: Instant) -> Self {
        Self {
            started,
            acked: 0,
            lost: 0,
            least_delay: Duration::MAX,
            was_full: false,
        }
    }

    fn lost_heavily(&self) -> bool {
        self.lost > PACKET + (self.acked + self.lost) * HEAVY_LOSS_PERCENT / 100
    }
}

#[derive(Clone)]
struct ShortQueue {
    window: u64,
    /// While set, the window doubles in each round.
    starting: bool,
    round: Round,
    calm_rounds: u32,
    queue_share: u64,
    /// Losses among packets sent before this are already answered.
    cut_at: Instant,
    closing: Arc<AtomicBool>,
}

impl ShortQueue {
    fn new(now: Instant, closing: Arc<AtomicBool>) -> Self {
        Self {
            window: INITIAL_WINDOW,
            starting: true,
            round: Round::new(now),
            calm_rounds: 0,
            queue_share: DEEP_QUEUE_SHARE,
            cut_at: now,
            closing,
        }
    }

    fn acknowledged(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        was_full: bool,
        base: Duration,
    ) {
        let round = &mut self.round;
        round.acked += bytes;
        round.was_full |= was_full;
        round.least_delay = round.least_delay.min(now.saturating_duration_since(sent));
        if self.starting && was_full {
            self.window += bytes;
        }
        if sent > round.started {
            let round = std::mem::replace(round, Round::new(now));
            self.end_round(now, &round, base);
        }
        self.window = self.window.clamp(MIN_WINDOW, MAX_WINDOW);
    }

    fn end_round(&mut self, now: Instant, round: &Round, base: Duration) {
        let delay = round.least_delay.max(base).max(Duration::from_micros(1));
        let queued = delay - base;
        let is_calm = queued < TARGET_DELAY / 4;
        if round.lost_heavily() {
            // What came through is the best measure of what fits.
            let fits = (round.acked * 7 / 8).clamp(self.window / 3, self.window * 7 / 8);
            // Loss with no queue is likelier a bad link than our doing, and would stall a tiny window.
            let floor = if is_calm {
                QUEUE_SHARE.min(2 * self.window)
            } else {
                0
            };
            (self.window, self.queue_share) = (fits.max(floor), QUEUE_SHARE);
            (self.starting, self.calm_rounds, self.cut_at) = (false, 0, now);
            return;
        }
        self.starting &= queued < TARGET_DELAY;
        if self.starting || !round.was_full {
            return;
        }
        self.calm_rounds = if is_calm {
            self.calm_rounds.saturating_add(1)
        } else {
            0
        };
        let carried_in =
            |span: Duration| (self.window as f64 * span.div_duration_f64(delay)) as u64;
        let mut aim = carried_in(base) + carried_in(TARGET_DELAY).max(self.queue_share);
        if self.calm_rounds >= CALM_ROUNDS {
            aim = aim.max(self.window + self.window / 4);
        }
        // Halfway, since a change shows in the delay only a round later.
        self.window = self.window.midpoint(aim.min(2 * self.window));
    }
}

impl Controller for ShortQueue {
    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        // Before its first sample, the estimator holds a guess.
        let base = rtt.min().min(now.saturating_duration_since(sent));
        self.acknowledged(now, sent, bytes, !app_limited, base);
    }

    fn on_congestion_event(
        &mut self,
        now: Instant,
        sent: Instant,
        is_persistent: bool,
        lost_bytes: u64,
    ) {
        if is_persistent {
            *self = Self {
                window: MIN_WINDOW,
                ..Self::new(now, self.closing.clone())
            };
        } else if sent >= self.cut_at {
            self.round.lost += lost_bytes;
        }
    }

    fn on_mtu_update(&mut self, _mtu: u16) {}

    fn window(&self) -> u64 {
        match self.closing.load(Ordering::Relaxed) {
            true => u64::MAX,
            false => self.window,
        }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        INITIAL_WINDOW
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASE: Duration = Duration::from_millis(200);
    /// What the model path holds with no queue: a thousand packets.
    const PIPE: u64 = 1000 * PACKET;

    /// The window after forty rounds on a path that queues up to `buffer`, and loses one packet in `lose_one_in`.
    fn settled_window(buffer: u64, lose_one_in: u64) -> u64 {
        let mut now = Instant::now();
        let mut controller = ShortQueue::new(now, Arc::default());
        for _ in 0..40 {
            let (window, sent) = (controller.window, now + Duration::from_micros(1));
            let carried = window.min(PIPE + buffer);
            let lost = window - carried + carried / lose_one_in;
            now = sent + BASE.mul_f64(carried.max(PIPE) as f64 / PIPE as f64);
            controller.on_congestion_event(now, sent, false, lost);
            controller.acknowledged(now, sent, window - lost, true, BASE);
        }
        controller.window
    }

    #[test]
    fn it_fills_the_path_and_little_of_a_deep_queue() {
        let window = settled_window(10 * PIPE, u64::MAX);
        assert!((PIPE..PIPE * 12 / 10).contains(&window), "{window}");
    }

    #[test]
    fn stray_losses_do_not_slow_it() {
        assert!(settled_window(PIPE, 100) >= PIPE);
    }

    #[test]
    fn heavy_loss_holds_it_back_where_no_queue_shows() {
        assert!(settled_window(0, u64::MAX) < PIPE * 13 / 10);
        assert_eq!(settled_window(PIPE, 3), QUEUE_SHARE);
    }
}
