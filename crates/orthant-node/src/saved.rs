//! What a node keeps between runs, and when its driver should write that down.

use std::time::Duration;

use orthant_routing::{Env, Time};
use orthant_wire::Contact;

use crate::Stack;

/// The most peers that are saved.
pub const MAX_SAVED_PEERS: usize = 255;
/// A young node saves often, so that even a short run leaves it peers; then less and less.
const FIRST_SAVE: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(600);
/// How long a disk that has failed is left alone.
const DISK_REST: Duration = Duration::from_secs(1);

/// What a node remembers. A part that is `None` has nothing to replace the stored one with.
#[derive(Clone, Default)]
pub struct Saved {
    /// The guards and pinned hops, in their stored format.
    pub guards: Option<Vec<u8>>,
    /// Relays to join through if the bootstrap ones are gone.
    pub peers: Option<Vec<Contact>>,
    /// The relay view and its sources, in their stored format.
    pub view: Option<Vec<u8>>,
}

impl Saved {
    pub(crate) fn of(stack: &Stack) -> Self {
        let view = stack.overlay.view();
        let step = view.len().div_ceil(MAX_SAVED_PEERS).max(1);
        let peers: Vec<Contact> = view.iter().step_by(step).cloned().collect();
        // An outage empties the view, and the node then needs the peers from before it.
        let has_peers = peers.len() > usize::from(stack.overlay.membership().is_some());
        Self {
            guards: (!stack.onion.all_guards().is_empty()).then(|| stack.onion.save_guards()),
            peers: has_peers.then_some(peers),
            view: has_peers.then(|| stack.overlay.save_view()),
        }
    }

    pub(crate) fn restore(self, env: &mut Env, stack: &mut Stack) {
        if let Some(Err(error)) = self.guards.map(|it| stack.onion.restore_guards(&it)) {
            tracing::warn!("the stored guards are damaged, so new ones will be chosen: {error}");
        }
        if let Some(Err(error)) = self.view.map(|it| stack.overlay.restore_view(env, &it)) {
            tracing::warn!("the stored relay view cannot be read, so it is fetched anew: {error}");
        }
        let guards = stack.onion.all_guards();
        stack.overlay.set_guards(guards.clone());
        let peers = guards.into_iter().chain(self.peers.unwrap_or_default());
        stack.overlay.remember(env, peers.collect());
    }
}

/// When a node with a disk asks its driver to write.
pub(crate) struct DiskSchedule {
    save_at: Time,
    pause: Duration,
    /// Whether the driver has been asked to write records, and has not reported back.
    writing: bool,
    resting_until: Option<Time>,
}

impl DiskSchedule {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            save_at: now + FIRST_SAVE,
            pause: FIRST_SAVE,
            writing: false,
            resting_until: None,
        }
    }

    /// True once for each time that [`Saved`] is due to be written.
    pub(crate) fn should_save(&mut self, now: Time) -> bool {
        let due = self.save_at <= now;
        if due {
            self.pause = (self.pause * 2).min(SAVE_EVERY);
            self.save_at = now + self.pause;
        }
        due
    }

    /// True once for each batch of records.
    pub(crate) fn should_write(&mut self, now: Time, stack: &Stack) -> bool {
        self.resting_until.take_if(|until| *until <= now);
        let due = !self.writing && self.resting_until.is_none() && stack.store.has_batch();
        self.writing |= due;
        due
    }

    pub(crate) fn written(&mut self, now: Time, succeeded: bool) {
        (self.writing, self.resting_until) = (false, (!succeeded).then(|| now + DISK_REST));
    }

    pub(crate) fn deadline(&self) -> Time {
        (self.resting_until).map_or(self.save_at, |until| until.min(self.save_at))
    }
}
