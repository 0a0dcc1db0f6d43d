//! An owner's changes to one record.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use orthant_routing::Env;
use orthant_store::{Author, Entry, Operation, Reach, StoreError};
use orthant_wire::store::Attribute;
use rand::RngExt;

use super::{Attempt, attribute, error};
use crate::{Error, ErrorKind, Node, Record, Result};

/// How often a write is made again while other writers of the same record get in its way.
const MAX_TRIES: u32 = 16;
/// Racing swaps that all lost wait up to this long, times the number of tries, so that one is first.
const BACK_OFF: Duration = Duration::from_millis(30);

/// Writes one record or one shared entry; from [`Node::record`] or [`Node::entry`].
///
/// A write succeeds once five of the eight relays nearest to the record have it, on disk if they
/// have a state folder; in a network of fewer than eight, once a majority has. Any later get sees
/// it. A write that fails or is dropped midway may take effect all the same.
#[derive(Clone)]
#[must_use]
pub struct RecordWriter {
    node: Node,
    author: Arc<Author>,
    lifetime: Duration,
    attributes: Vec<Attribute>,
}

impl RecordWriter {
    pub(super) fn new(node: Node, author: Author) -> Self {
        Self {
            node,
            author: Arc::new(author),
            lifetime: Record::DEFAULT_LIFETIME,
            attributes: Vec::new(),
        }
    }

    /// Has what is written or refreshed live this long: from a second to [`Record::MAX_LIFETIME`].
    pub fn with_lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime, ..self }
    }

    /// Describes a shared entry, so that readers can select it. Up to 16, with 512 bytes in all.
    ///
    /// An owned record can have none, since its holders would see them.
    pub fn with_attribute(mut self, name: &str, value: &str) -> Self {
        self.attributes.push(attribute(name, value));
        self
    }

    /// Stores `value` in place of whatever is there, and returns its sequence number.
    ///
    /// The writer needs no memory of earlier versions.
    pub async fn put(&self, value: &[u8]) -> Result<u64> {
        let put = self.supersede(0, |env, sequence| self.write(env, value, sequence));
        self.node.within("storing the record", put).await
    }

    /// Stores `value` only if the present version has the `expected` sequence number or, with
    /// `None`, only if there is none. Otherwise it fails with [`ErrorKind::Conflict`].
    ///
    /// Of writers that race from one version, one succeeds, provided that the holders are honest.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> orthant::Result<()> {
    /// # use orthant::{ErrorKind, Identity, Node, Testnet};
    /// # let testnet = Testnet::start(6).await?;
    /// # let node = Node::join(testnet.network()).await?;
    /// let counter = node.record(&Identity::generate(), "counter");
    /// let first = counter.compare_and_swap(None, b"1").await?;
    /// counter.compare_and_swap(Some(first), b"2").await?;
    /// let stale = counter.compare_and_swap(Some(first), b"2").await;
    /// assert_eq!(stale.unwrap_err().kind(), ErrorKind::Conflict);
    /// # Ok(()) }
    /// ```
    pub async fn compare_and_swap(&self, expected: Option<u64>, value: &[u8]) -> Result<u64> {
        self.sign(|env| self.write(env, value, 0))?;
        let swap = self.swap(expected, value);
        self.node.within("storing the record", swap).await
    }

    /// Starts the lifetime of the present version anew. Its sequence number stays the same.
    pub async fn refresh(&self) -> Result<()> {
        self.node
            .within("refreshing the record", self.renew())
            .await
    }

    /// Replaces the record with a signed tombstone. Readers get [`ErrorKind::Deleted`] for thirty days.
    pub async fn delete(&self) -> Result<()> {
        let delete = async {
            let last = match self.node.get_one(self.author.query()).await? {
                Ok(found) => found.entry.sequence(),
                Err(StoreError::Expired { sequence }) => sequence,
                Err(cause) => return Err(error(cause)),
            };
            let tombstone = |env: &mut Env, sequence| Ok(self.author.tombstone(env, sequence));
            self.supersede(last, tombstone).await.map(drop)
        };
        self.node.within("deleting the record", delete).await
    }

    fn write(&self, env: &mut Env, value: &[u8], sequence: u64) -> Result<Entry> {
        if !self.attributes.is_empty() && !self.author.query().location.shared {
            let message = "only an entry under a shared key can have attributes";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        (self
            .author
            .write(env, value, &self.attributes, sequence, self.lifetime))
        .map_err(error)
    }

    fn sign(&self, make: impl FnOnce(&mut Env) -> Result<Entry>) -> Result<Entry> {
        self.node.shared().with(|state| make(&mut state.env))?
    }

    async fn store(&self, entry: Entry, expected: Option<u64>) -> Attempt<u64> {
        let sequence = entry.sequence();
        let outcome = self
            .node
            .perform(Operation::Put { entry, expected }, Reach::Quorum)
            .await?;
        Ok(outcome.map(|_| sequence))
    }

    /// The time is nearly always above the last sequence number. If not, the holders say what is.
    async fn supersede(
        &self,
        mut last: u64,
        make: impl Fn(&mut Env, u64) -> Result<Entry>,
    ) -> Result<u64> {
        for tries in 1..=MAX_TRIES {
            let entry = self.sign(|env| {
                // Racing writers that all added one would collide again.
                let step = env.rng.random_range(1..=u64::from(tries * tries));
                // The random part keeps a second put of the same value from passing for the first.
                let time = self.author.clock(env) << 16 | u64::from(env.rng.random::<u16>());
                make(env, last.saturating_add(step).max(time))
            })?;
            match self.store(entry, None).await? {
                Err(StoreError::Conflict { sequence }) => last = sequence,
                result => return result.map_err(error),
            }
        }
        Err(error(StoreError::Conflict { sequence: last }))
    }

    async fn swap(&self, expected: Option<u64>, value: &[u8]) -> Result<u64> {
        let mut ours: Option<Entry> = None;
        for tries in 1..=MAX_TRIES {
            let (present, last) = match self.node.get_one(self.author.query()).await? {
                Ok(found) if ours.as_ref() == Some(&found.entry) => {
                    return Ok(found.entry.sequence());
                }
                Ok(found) => (Some(found.entry.sequence()), found.entry.sequence()),
                Err(StoreError::Expired { sequence } | StoreError::Deleted { sequence }) => {
                    (None, sequence)
                }
                Err(StoreError::NotFound) => (None, 0),
                Err(cause) => return Err(error(cause)),
            };
            if present != expected {
                return Err(stale(present));
            }
            let entry = self.sign(|env| match last {
                0 => self.write(env, value, self.author.clock(env).max(1)),
                // Any other write is then at least as high, and so cannot be overwritten unseen.
                _ => self.write(env, value, last.saturating_add(1)),
            })?;
            ours = Some(entry.clone());
            match self.store(entry, Some(last)).await? {
                Err(StoreError::Conflict { .. }) => {}
                result => return result.map_err(error),
            }
            let share: f64 = self.node.shared().with(|state| state.env.rng.random())?;
            tokio::time::sleep((BACK_OFF * tries).mul_f64(share)).await;
        }
        let message = "conflict: another writer has reserved the record; try again in ten seconds";
        Err(Error::new(ErrorKind::Conflict, message))
    }

    async fn renew(&self) -> Result<()> {
        let mut tries = 0;
        loop {
            let found = self
                .node
                .get_one(self.author.query())
                .await?
                .map_err(error)?;
            let renew = |env: &mut Env| {
                self.author
                    .renew(env, &found.entry, self.lifetime)
                    .map_err(error)
            };
            tries += 1;
            match self.store(self.sign(renew)?, None).await? {
                Err(StoreError::Conflict { .. }) if tries < MAX_TRIES => {}
                result => return result.map(drop).map_err(error),
            }
        }
    }
}

fn stale(present: Option<u64>) -> Error {
    let message = match present {
        Some(sequence) => format!("conflict: the record is now at sequence number {sequence}"),
        None => "conflict: the record does not exist, or no longer".to_owned(),
    };
    Error::new(ErrorKind::Conflict, message)
}

impl fmt::Debug for RecordWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecordWriter")
            .field("lifetime", &self.lifetime)
            .finish_non_exhaustive()
    }
}
