//! How long a quiet link lasts, and the pings by which a client keeps it and its NAT's mapping.

use std::time::Duration;

use orthant_routing::{Id, Time};
use orthant_wire::PeerKey;

use crate::Links;
use crate::link::Link;

/// A link with a client at one end closes after this long without use, or without a sign of its peer.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(180);
/// The same between relays: longer than a quiet circuit stays silent, so that its next cell waits for
/// no handshake.
pub(crate) const RELAY_IDLE_TIMEOUT: Duration = Duration::from_secs(540);
/// A client that expects a message pings this often, so that a new mapping is soon known.
pub(crate) const KEEPALIVE: Duration = Duration::from_secs(5);
/// It expects one for this long after the link's last.
pub(crate) const KEEPALIVE_FOR: Duration = Duration::from_secs(20);
/// These keep a mapping in a NAT that forgets in 30 s, and in one that forgets in 60 s.
const RESTING_KEEPALIVE: Duration = Duration::from_secs(25);
const LOW_POWER_KEEPALIVE: Duration = Duration::from_secs(50);

impl Links {
    /// Names the relays on whose links a client's circuits rest, which are kept open however quiet.
    /// A client that `is_hosting` expects visitors on them at any time.
    pub fn keep(&mut self, relays: impl IntoIterator<Item = Id>, is_hosting: bool) {
        if self.listener.is_some() {
            return;
        }
        let every = match (self.config.low_power, is_hosting) {
            (true, _) => LOW_POWER_KEEPALIVE,
            (false, true) => KEEPALIVE,
            (false, false) => RESTING_KEEPALIVE,
        };
        let kept: Vec<_> = relays.into_iter().map(PeerKey::Relay).collect();
        for slot in self.table.slots() {
            let link = &mut self.table[slot];
            let wanted = kept.contains(&link.peer.key()).then_some(every);
            if std::mem::replace(&mut link.kept, wanted) != wanted {
                self.table.reschedule(slot);
            }
        }
    }
}

impl Link {
    /// When a client next pings because the link has lately carried a message.
    pub(crate) fn lively_ping_at(&self) -> Option<Time> {
        let due = self.watchdog.last_ping()? + KEEPALIVE;
        (!self.low_power && due <= self.last_used + KEEPALIVE_FOR).then_some(due)
    }

    /// When a client next pings a link that is otherwise quiet.
    pub(crate) fn keepalive_at(&self) -> Option<Time> {
        if self.throwaway.is_none() || self.key_sets.is_empty() {
            return None;
        }
        self.lively_ping_at().or_else(|| {
            // All kept links ping at the same instants, so that they wake the radio once.
            let (last, every) = (self.watchdog.last_ping()?, self.kept?.as_micros() as u64);
            Some(Time::from_micros((last.as_micros() / every + 1) * every))
        })
    }

    /// When the link closes. One that is still trying to reach its peer does not.
    pub(crate) fn idle_at(&self) -> Option<Time> {
        let busy = self.dial.is_some() || self.watchdog.deadline().is_some();
        let quiet_since = match self.kept {
            Some(_) => self.last_heard,
            None => self.last_heard.min(self.last_used),
        };
        let timeout = match self.has_client_end() {
            true => IDLE_TIMEOUT,
            false => RELAY_IDLE_TIMEOUT,
        };
        (!busy).then(|| quiet_since + timeout)
    }
}
