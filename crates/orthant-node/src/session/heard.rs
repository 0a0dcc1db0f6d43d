//! The hellos that a listener has answered. Whoever carried one can repeat it, and must not learn
//! from the answer whether its session still lives.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use orthant_crypto::hash;
use orthant_routing::Time;

use crate::Channel;

/// The most hellos that are remembered.
const MAX_HEARD: usize = 1 << 16;
/// A caller sends a hello again for this long, in case the welcome was lost.
const RESENDS_END: Duration = Duration::from_secs(15);

pub(super) type Digest = [u8; 8];

#[derive(Default)]
pub(super) struct Heard {
    all: HashSet<Digest>,
    oldest_first: VecDeque<Digest>,
    welcomes: HashMap<(Digest, Channel), Vec<u8>>,
    /// When each welcome was first sent. The listener's toll bounds them.
    sent: VecDeque<(Time, Digest, Channel)>,
}

impl Heard {
    pub(super) fn digest(hello: &[u8]) -> Digest {
        hash("orthant v2 hello", &[hello]).as_chunks().0[0]
    }

    pub(super) fn contains(&self, hello: &Digest) -> bool {
        self.all.contains(hello)
    }

    /// The welcome to send again, if this can be the caller's own repeat.
    pub(super) fn welcome(
        &mut self,
        now: Time,
        hello: Digest,
        channel: Channel,
    ) -> Option<Vec<u8>> {
        self.expire(now);
        self.welcomes.get(&(hello, channel)).cloned()
    }

    pub(super) fn insert(&mut self, now: Time, hello: Digest, channel: Channel, welcome: Vec<u8>) {
        self.expire(now);
        self.welcomes.insert((hello, channel), welcome);
        self.sent.push_back((now, hello, channel));
        self.all.insert(hello);
        self.oldest_first.push_back(hello);
        if self.oldest_first.len() > MAX_HEARD {
            self.oldest_first.pop_front().map(|it| self.all.remove(&it));
        }
    }

    fn expire(&mut self, now: Time) {
        while let Some(&(sent, hello, channel)) = self.sent.front()
            && now.since(sent) >= RESENDS_END
        {
            self.sent.pop_front();
            self.welcomes.remove(&(hello, channel));
        }
    }
}
