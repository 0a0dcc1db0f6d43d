//! A bounded memory of recent messages.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use orthant_routing::Time;

/// The first half of a digest, which is enough to tell messages apart.
type Key = [u8; 16];

/// Values by digest, each forgotten after a time or when the newest need its room.
pub(crate) struct Recent<V> {
    values: BTreeMap<Key, V>,
    order: VecDeque<(Time, Key)>,
    capacity: usize,
    lifetime: Duration,
}

fn key(digest: &[u8; 32]) -> Key {
    std::array::from_fn(|index| digest[index])
}

impl<V> Recent<V> {
    pub(crate) fn new(capacity: usize, lifetime: Duration) -> Self {
        Self {
            values: BTreeMap::new(),
            order: VecDeque::new(),
            capacity,
            lifetime,
        }
    }

    pub(crate) fn get_mut(&mut self, digest: &[u8; 32]) -> Option<&mut V> {
        self.values.get_mut(&key(digest))
    }

    /// The value for `digest`, which starts as the default.
    pub(crate) fn entry(&mut self, now: Time, digest: &[u8; 32]) -> &mut V
    where
        V: Default,
    {
        while let Some(&(added, oldest)) = self.order.front()
            && (self.order.len() >= self.capacity || now.since(added) >= self.lifetime)
        {
            self.order.pop_front();
            self.values.remove(&oldest);
        }
        self.values.entry(key(digest)).or_insert_with(|| {
            self.order.push_back((now, key(digest)));
            V::default()
        })
    }
}
