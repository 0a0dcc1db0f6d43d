//! A roll: the hashes of some cards, in buckets that can be compared by a hash of their own.

use std::sync::OnceLock;

use orthant_crypto::hash;
use orthant_wire::Codec;
use orthant_wire::view::{
    BUCKETS, BucketHash, Card, CardHash, LIST_ROOM, MAX_CARDS, MAX_HASHES, RollPage, RollRange,
    Tag, ViewMessage,
};

/// The most pages that answer one request.
const BURST: usize = 8;

fn first_half(digest: [u8; 32]) -> [u8; 16] {
    digest.as_chunks().0[0]
}

/// The name of `card` in a roll.
pub fn card_hash(card: &Card) -> CardHash {
    CardHash(first_half(hash("orthant v2 card", &[&card.encode()])))
}

/// `hashes` must be in rising order.
pub(super) fn bucket_hash(hashes: impl Iterator<Item = CardHash>) -> BucketHash {
    let bytes: Vec<[u8; 16]> = hashes.map(|hash| hash.0).collect();
    first_half(hash("orthant v2 bucket", &[bytes.as_flattened()]))
}

/// Splits `items` into lists that each fit a message. No items make one empty list.
pub(super) fn pack<T: Codec>(
    items: impl Iterator<Item = T>,
) -> impl Iterator<Item = (bool, Vec<T>)> {
    let (mut lists, mut list, mut used) = (Vec::new(), Vec::new(), 0);
    for item in items {
        let len = item.encode().len();
        if list.len() == MAX_CARDS || used + len > LIST_ROOM {
            lists.push((false, std::mem::take(&mut list)));
            used = 0;
        }
        used += len;
        list.push(item);
    }
    lists.into_iter().chain([(true, list)])
}

#[derive(Clone, Default)]
struct Bucket {
    /// In rising order, each with the tag of its relay.
    hashes: Vec<(CardHash, Tag)>,
    hash: OnceLock<BucketHash>,
}

impl Bucket {
    fn find(&self, hash: &CardHash) -> Result<usize, usize> {
        self.hashes.binary_search_by_key(hash, |&(hash, _)| hash)
    }
}

/// The hashes of the cards that a relay lists, or that a client holds.
#[derive(Clone)]
pub struct Roll(Vec<Bucket>);

impl Default for Roll {
    fn default() -> Self {
        Self(vec![Bucket::default(); BUCKETS])
    }
}

impl Roll {
    /// Lists the card that has this hash, of the relay that has this tag.
    pub fn insert(&mut self, hash: CardHash, tag: Tag) {
        let bucket = &mut self.0[hash.bucket()];
        if let Err(index) = bucket.find(&hash) {
            bucket.hashes.insert(index, (hash, tag));
            bucket.hash.take();
        }
    }

    /// Lists a card no longer.
    pub fn remove(&mut self, hash: &CardHash) {
        let bucket = &mut self.0[hash.bucket()];
        if let Ok(index) = bucket.find(hash) {
            bucket.hashes.remove(index);
            bucket.hash.take();
        }
    }

    /// The answer to a request for a summary, for pages or for cards, which `card_of` supplies.
    pub fn answer(
        &self,
        request: &ViewMessage,
        card_of: impl Fn(Tag) -> Option<Card>,
    ) -> Vec<ViewMessage> {
        match request {
            ViewMessage::AskSummary if self.len() <= MAX_HASHES => self.pages(RollRange::ALL),
            ViewMessage::AskSummary => {
                let hashes = std::array::from_fn(|bucket| self.hash_of(bucket));
                vec![ViewMessage::Summary(Box::new(hashes))]
            }
            ViewMessage::AskRoll(range) => self.pages(*range),
            ViewMessage::AskCards(hashes) => {
                let cards = hashes.iter().filter_map(|hash| card_of(self.tag_of(hash)?));
                let part = |(last, cards)| ViewMessage::Cards { last, cards };
                pack(cards).map(part).collect()
            }
            _ => Vec::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|bucket| bucket.hashes.len()).sum()
    }

    pub(super) fn tag_of(&self, hash: &CardHash) -> Option<Tag> {
        let bucket = &self.0[hash.bucket()];
        bucket.find(hash).ok().map(|index| bucket.hashes[index].1)
    }

    pub(super) fn bucket(&self, bucket: usize) -> impl Iterator<Item = CardHash> {
        self.0[bucket].hashes.iter().map(|&(hash, _)| hash)
    }

    pub(super) fn hash_of(&self, bucket: usize) -> BucketHash {
        let hash = &self.0[bucket].hash;
        *hash.get_or_init(|| bucket_hash(self.bucket(bucket)))
    }

    fn pages(&self, mut range: RollRange) -> Vec<ViewMessage> {
        let asked = range;
        let buckets = (0..BUCKETS).filter(|bucket| asked.buckets >> bucket & 1 == 1);
        let hashes = buckets.flat_map(|bucket| self.bucket(bucket));
        let mut rest = hashes.filter(|hash| asked.holds(hash)).peekable();
        let mut pages = Vec::new();
        loop {
            let hashes = rest.by_ref().take(MAX_HASHES).collect();
            let next = rest.peek().map(CardHash::position);
            let last = next.is_none() || pages.len() + 1 == BURST;
            pages.push(ViewMessage::Roll(RollPage {
                range,
                next,
                last,
                hashes,
            }));
            match next.filter(|_| !last) {
                Some(next) => range.from = next,
                None => return pages,
            }
        }
    }
}
