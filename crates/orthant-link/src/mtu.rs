//! Learns from pongs whether full datagrams pass, and so whether cells must be split.

use std::time::Duration;

use orthant_routing::Time;

/// Pongs in a row that report every full datagram lost before the line counts as narrow.
/// All but the first follow probes, so chance would have to take thirteen datagrams and spare the pings.
const ROUNDS_TO_SPLIT: u8 = 4;
const PROBES_PER_ROUND: u32 = 4;
/// The pause after the first such pong. It doubles, so that a burst of loss can pass.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// A narrow line is probed after this long, then half as often each time.
const FIRST_RETURN_PROBE: Duration = Duration::from_secs(1);
const MAX_RETURN_PROBE: Duration = Duration::from_secs(64);

pub(crate) enum Verdict {
    /// Nothing speaks against the size in use.
    Passing,
    /// Full datagrams went missing: probe again after this pause.
    Suspect(Duration),
    /// They do not pass, and cells are split from now on.
    Narrow,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Untested,
    Wide,
    Suspect {
        rounds: u8,
    },
    Narrow {
        next_probe: Time,
        interval: Duration,
    },
}

#[derive(Default)]
pub(crate) struct Mtu {
    state: State,
    /// Whether the peer sent halves before any full datagram of ours was known to pass.
    peer_splits: bool,
    pub full_sent: u32,
    pub full_received: u32,
    /// Our count and the peer's at the last pong.
    settled: (u32, u32),
}

impl Mtu {
    pub(crate) fn splits(&self) -> bool {
        matches!(self.state, State::Narrow { .. })
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        matches!(self.state, State::Untested | State::Suspect { .. })
    }

    pub(crate) fn received_half(&mut self) {
        self.peer_splits |= matches!(self.state, State::Untested);
    }

    /// How many probes go before the ping that is about to be sent.
    pub(crate) fn probes_due(&mut self, now: Time) -> u32 {
        match &mut self.state {
            State::Suspect { .. } => PROBES_PER_ROUND,
            State::Narrow {
                next_probe,
                interval,
            } if *next_probe <= now => {
                *interval = MAX_RETURN_PROBE.min(*interval * 2);
                *next_probe = now + *interval;
                1
            }
            _ => 0,
        }
    }

    /// Starts counting afresh, for a peer that has lost its count.
    pub(crate) fn rebase(&mut self, sent: u32, arrived: u32) {
        self.settled = (sent, arrived);
    }

    /// Judges a pong which says that `arrived` of the `sent` before its ping have arrived.
    pub(crate) fn judge(&mut self, now: Time, sent: u32, arrived: u32) -> Verdict {
        let (any_sent, any_arrived) = (sent != self.settled.0, arrived != self.settled.1);
        self.rebase(sent, arrived);
        if any_arrived {
            (self.state, self.peer_splits) = (State::Wide, false);
        }
        if any_arrived || !any_sent || self.splits() {
            return Verdict::Passing;
        }
        let rounds = if let State::Suspect { rounds } = self.state {
            rounds + 1
        } else {
            1
        };
        if rounds < ROUNDS_TO_SPLIT && !self.peer_splits {
            self.state = State::Suspect { rounds };
            return Verdict::Suspect(FIRST_PAUSE * (1 << (rounds - 1)));
        }
        self.state = State::Narrow {
            next_probe: now + FIRST_RETURN_PROBE,
            interval: FIRST_RETURN_PROBE,
        };
        Verdict::Narrow
    }
}
