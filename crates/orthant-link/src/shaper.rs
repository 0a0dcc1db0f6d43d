//! The queue in front of a bandwidth cap: control first, then one cell from each lane in turn.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use orthant_routing::Time;
use orthant_wire::{FULL_DATAGRAM, PeerKey};

use crate::Class;
use crate::backlog::{Parcel, Pool};

/// The lanes' queues hold this much sending, within the bounds below.
const QUEUE_TIME: Duration = Duration::from_millis(40);
/// Under a low cap the time above is a cell or two, too few for a burst or for many lanes.
pub(crate) const MIN_CELLS_PER_LANE: usize = 32;
const MIN_CELLS: usize = 128;
const MAX_CELLS: usize = 4096;
const MAX_CONTROL: usize = 128;
/// Control bytes after which a waiting lane gets a cell, so that control cannot starve the lanes.
const CONTROL_RUN: usize = 3 * FULL_DATAGRAM;
/// Waiting this long past the first chance to send gathers a batch.
const GATHER: Duration = Duration::from_millis(1);

type Queue = VecDeque<(PeerKey, Parcel)>;

pub(crate) struct Shaper {
    control: Queue,
    control_run: usize,
    lanes: HashMap<u64, Queue>,
    /// The lanes that have cells, in the order of their turns.
    turns: VecDeque<u64>,
    cells: usize,
    max_cells: usize,
    max_cells_per_lane: usize,
    spare_queues: Vec<Queue>,
    pool: Pool,
}

impl Shaper {
    pub(crate) fn new(bytes_per_second: u64) -> Self {
        let cells = (QUEUE_TIME.as_secs_f64() * bytes_per_second as f64) as usize / FULL_DATAGRAM;
        Self {
            control: Queue::new(),
            control_run: 0,
            lanes: HashMap::new(),
            turns: VecDeque::new(),
            cells: 0,
            max_cells: cells.clamp(MIN_CELLS, MAX_CELLS),
            max_cells_per_lane: cells.clamp(MIN_CELLS_PER_LANE, MAX_CELLS),
            spare_queues: Vec::new(),
            pool: Pool::default(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.control.is_empty() && self.turns.is_empty()
    }

    /// When to wake, given when the cap next allows a message.
    pub(crate) fn deadline(&self, ready_at: Time) -> Option<Time> {
        (!self.is_empty()).then(|| ready_at + GATHER)
    }

    /// Queues a message. Returns false if it, or another to make room, was dropped.
    pub(crate) fn push(&mut self, to: PeerKey, message: &[u8], class: Class) -> bool {
        let Class::Lane(lane) = class else {
            let has_room = self.control.len() < MAX_CONTROL;
            if has_room {
                self.control.push_back((to, self.pool.copy(message, class)));
            }
            return has_room;
        };
        let queued = self.lanes.get(&lane).map_or(0, Queue::len);
        let was_full = self.cells >= self.max_cells;
        if queued >= self.max_cells_per_lane || (was_full && !self.shorten_longest(queued)) {
            return false;
        }
        let queue = self.lanes.entry(lane).or_insert_with(|| {
            self.turns.push_back(lane);
            self.spare_queues.pop().unwrap_or_default()
        });
        queue.push_back((to, self.pool.copy(message, class)));
        self.cells += 1;
        !was_full
    }

    /// Drops a cell of the longest lane, unless a lane with `queued` cells has its share already.
    fn shorten_longest(&mut self, queued: usize) -> bool {
        if (queued + 1) * self.turns.len() > self.cells && queued > 0
            || self.turns.len() == self.cells
        {
            return false;
        }
        let longest = self
            .turns
            .iter()
            .max_by_key(|lane| self.lanes.get(lane).map_or(0, Queue::len));
        let dropped = longest.and_then(|lane| self.lanes.get_mut(lane)?.pop_back());
        dropped.is_some_and(|(_, parcel)| {
            self.cells -= 1;
            self.pool.give_back(parcel);
            true
        })
    }

    /// The next message to send. Its parcel goes to [`Self::give_back`] afterwards.
    pub(crate) fn pop(&mut self) -> Option<(PeerKey, Parcel)> {
        if (self.control_run < CONTROL_RUN || self.turns.is_empty())
            && let Some((to, parcel)) = self.control.pop_front()
        {
            let len = parcel.class.datagram_len(&parcel.message);
            self.control_run = if self.turns.is_empty() {
                0
            } else {
                self.control_run + len
            };
            return Some((to, parcel));
        }
        self.control_run = 0;
        let lane = self.turns.pop_front()?;
        let Entry::Occupied(mut queue) = self.lanes.entry(lane) else {
            return None;
        };
        let next = queue.get_mut().pop_front();
        self.cells -= 1;
        if !queue.get().is_empty() {
            self.turns.push_back(lane);
        } else if self.spare_queues.len() < MIN_CELLS {
            self.spare_queues.push(queue.remove());
        } else {
            queue.remove();
        }
        next
    }

    pub(crate) fn give_back(&mut self, parcel: Parcel) {
        self.pool.give_back(parcel);
    }
}
