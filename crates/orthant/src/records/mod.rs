//! Records: signed values that the relays keep for someone who is offline.

mod address;
mod database;
mod filter;
mod keeper;
mod record;
mod writer;

use orthant_crypto::key_id;
use orthant_onion::Purpose;
use orthant_store::{
    Author, Found, Operation, Outcome, OwnedAddress, Reach, StoreError, canonical,
};
use orthant_wire::store::{Attribute, Location, Query};

pub use self::address::RecordAddress;
pub use self::filter::{RecordAccess, RecordAction};
pub(crate) use self::keeper::{Disk, attach};
pub use self::record::Record;
pub use self::writer::RecordWriter;
use crate::operation::operate;
use crate::{Error, ErrorKind, Identity, Node, Result, Route};

/// What the store made of an operation, inside what the node made of it.
type Attempt<T> = Result<Result<T, StoreError>>;

/// Records. Every call takes the handle's [`Route`], so by default no holder learns who made it.
impl Node {
    /// A writer for `owner`'s record called `name`.
    ///
    /// The value is encrypted: holders learn neither it, nor the name, nor the owner. Whoever is
    /// given [`RecordAddress::of`] the two can read it.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> orthant::Result<()> {
    /// use orthant::{Identity, Node, RecordAddress, Testnet};
    ///
    /// let testnet = Testnet::start(6).await?;
    /// let (alice, bob) = (Node::join(testnet.network()).await?, Node::join(testnet.network()).await?);
    /// let owner = Identity::generate();
    /// alice.record(&owner, "status").put(b"gone fishing").await?;
    /// alice.shutdown().await;
    ///
    /// let address = RecordAddress::of(&owner, "status");
    /// assert_eq!(bob.get_record(&address).await?.value(), b"gone fishing");
    /// # Ok(()) }
    /// ```
    pub fn record(&self, owner: &Identity, name: &str) -> RecordWriter {
        let author = Author::owned(&address::signer(owner, name), &[]);
        RecordWriter::new(self.clone(), author)
    }

    /// A writer for `owner`'s one entry under the shared `key`, where anyone may add theirs.
    ///
    /// Nothing is encrypted: the holders and every reader see the value, the attributes and the
    /// owner's public key.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> orthant::Result<()> {
    /// # use orthant::{Identity, Node, Testnet};
    /// # let testnet = Testnet::start(6).await?;
    /// # let node = Node::join(testnet.network()).await?;
    /// for (language, greeting) in [("en", "hello"), ("pl", "cześć")] {
    ///     let entry = node.entry(&Identity::generate(), "greetings");
    ///     entry.with_attribute("language", language).put(greeting.as_bytes()).await?;
    /// }
    /// assert_eq!(node.get_entries("greetings", &[]).await?.len(), 2);
    /// let english = node.get_entries("greetings", &[("language", "en")]).await?;
    /// assert_eq!(english[0].value(), b"hello");
    /// # Ok(()) }
    /// ```
    pub fn entry(&self, owner: &Identity, key: &str) -> RecordWriter {
        let author = Author::shared(&owner.0, key_id(key.as_bytes()));
        RecordWriter::new(self.clone(), author)
    }

    /// The newest version of a record.
    ///
    /// Fails with [`NotFound`](ErrorKind::NotFound), [`Expired`](ErrorKind::Expired) or
    /// [`Deleted`](ErrorKind::Deleted) if there is none to give.
    pub async fn get_record(&self, address: &RecordAddress) -> Result<Record> {
        self.read_record(address, Reach::Quorum).await
    }

    /// Some version of a record, from the first holder on the way to it: for popular records that
    /// seldom change.
    ///
    /// It costs one request where [`get_record`](Self::get_record) costs eight. The value is the
    /// owner's, but any relay on the way can hide it, or serve one that was replaced or deleted.
    pub async fn get_any_version(&self, address: &RecordAddress) -> Result<Record> {
        self.read_record(address, Reach::FirstHolder).await
    }

    async fn read_record(&self, address: &RecordAddress, reach: Reach) -> Result<Record> {
        let address = OwnedAddress::new(address.key(), &[]).map_err(error)?;
        let get = async { Ok(self.get(address.query(), reach).await?.and_then(only)) };
        let found = self
            .within("reading the record", get)
            .await?
            .map_err(error)?;
        Ok(Record::owned(
            address.open(&found.entry).map_err(error)?,
            found,
        ))
    }

    /// The entries under a shared key that have all these attributes, ordered by owner.
    ///
    /// It never returns an empty list, but fails as [`get_record`](Self::get_record) does.
    pub async fn get_entries(&self, key: &str, criteria: &[(&str, &str)]) -> Result<Vec<Record>> {
        let criteria: Vec<_> = criteria
            .iter()
            .map(|&(name, value)| attribute(name, value))
            .collect();
        let (key, shared) = (key_id(key.as_bytes()), true);
        let query = Query {
            criteria: canonical(&criteria).map_err(error)?,
            ..Query::all(Location { key, shared })
        };
        let found = self
            .within("reading the entries", self.get(query, Reach::Quorum))
            .await?
            .map_err(error)?;
        Ok(found.into_iter().map(Record::shared).collect())
    }

    async fn get(&self, query: Query, reach: Reach) -> Attempt<Vec<Found>> {
        let outcome = self.perform(Operation::Get(query), reach).await?;
        Ok(outcome.map(|outcome| match outcome {
            Outcome::Found(found) => found,
            Outcome::Stored { .. } => Vec::new(),
        }))
    }

    async fn get_one(&self, query: Query) -> Attempt<Found> {
        Ok(self.get(query, Reach::Quorum).await?.and_then(only))
    }

    async fn perform(&self, operation: Operation, reach: Reach) -> Attempt<Outcome> {
        let route = self.settings.route;
        let run = || operate(self.shared(), route, Purpose::Overlay, &operation, &reach);
        match run().await? {
            // The silence may be the work of the circuit's last relay.
            Err(StoreError::Unreachable { .. }) if route == Route::Onion => run().await,
            result => Ok(result),
        }
    }
}

fn only(mut found: Vec<Found>) -> Result<Found, StoreError> {
    found.pop().ok_or(StoreError::NotFound)
}

fn attribute(name: &str, value: &str) -> Attribute {
    let (name, value) = (name.to_owned(), value.to_owned());
    Attribute { name, value }
}

/// Not `From`, which would put an inner crate's type into the public API.
fn error(cause: StoreError) -> Error {
    let kind = match cause {
        StoreError::NotFound => ErrorKind::NotFound,
        StoreError::Expired { .. } => ErrorKind::Expired,
        StoreError::Deleted { .. } => ErrorKind::Deleted,
        StoreError::Conflict { .. } => ErrorKind::Conflict,
        StoreError::TooLarge => ErrorKind::TooLarge,
        StoreError::Attributes | StoreError::Lifetime => ErrorKind::InvalidInput,
        StoreError::Unreadable => ErrorKind::InvalidTarget,
        StoreError::Clock { .. } => ErrorKind::Clock,
        StoreError::Refused(_) | StoreError::Busy => ErrorKind::Refused,
        StoreError::Unreachable { .. } | StoreError::FirstHopLost => ErrorKind::NetworkUnreachable,
    };
    Error::new(kind, cause.to_string())
}
