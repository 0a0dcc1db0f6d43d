//! The programs that scenarios run over their nodes: an echo, records, and downloads that check every byte.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use orthant_crypto::{Identity, key_id};
use orthant_node::{Answer, Change, Command, Draft, Result, Target};
use orthant_routing::Random;
use orthant_store::{Author, OwnedAddress, Reach};
use rand::{RngExt, SeedableRng};

use crate::harness::*;

const ECHO: u8 = b'e';
const DOWNLOAD: u8 = b'd';
/// What a download writes at a time.
pub const CHUNK: usize = 4096;
/// A prime, so that a lost or repeated run shows unless it is this long.
const PERIOD: usize = 1_000_003;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; PERIOD];
    Random::seed_from_u64(0).fill(&mut noise[..]);
    noise.repeat(2)
});

/// Up to a megabyte of an endless sequence.
pub fn pattern(offset: usize, len: usize) -> &'static [u8] {
    &NOISE[offset % PERIOD..][..len]
}

/// Serves [`echo`] and [`Download`] until the node stops.
pub fn answer(service: Listener) -> Target {
    let address = service.address;
    spawn(async move {
        while let Some(stream) = service.accept().await {
            spawn(async { _ = answer_stream(stream).await });
        }
    });
    address
}

async fn answer_stream(stream: Stream) -> Result<()> {
    if stream.read_exact(1).await? == [ECHO] {
        stream.write_all(&stream.read_to_end().await?).await?;
    } else {
        let order = stream.read_exact(8).await?;
        let [chunks, pause] = [0, 1].map(|at| u32::from_be_bytes(order.as_chunks().0[at]));
        for chunk in 0..chunks as usize {
            stream.write_all(pattern(chunk * CHUNK, CHUNK)).await?;
            sleep(Duration::from_millis(pause.into())).await;
        }
    }
    stream.finish()
}

/// Sends `payload`, and checks that it comes back.
pub async fn try_echo(node: &Handle, target: &Target, payload: &[u8]) -> Result<()> {
    let reply = node.request(target, &[&[ECHO], payload].concat()).await?;
    assert!(reply == payload, "the reply differs from the request");
    Ok(())
}

pub async fn echo(node: &Handle, target: &Target) -> Result<()> {
    try_echo(node, target, pattern(0, 2000)).await
}

/// The median of fifteen short echoes, with `pause` between them.
pub async fn median_echo(client: &Handle, target: &Target, pause: Duration) -> Duration {
    let mut trips = Vec::new();
    for _ in 0..15 {
        let (echoed, took) = timed(try_echo(client, target, b"hello")).await;
        trips.push(echoed.map(|()| took).unwrap());
        sleep(pause).await;
    }
    trips.sort();
    trips[trips.len() / 2]
}

/// The same for a word each second on a stream that is open already.
pub async fn median_chat(client: &Handle, target: &Target) -> Duration {
    let mut trips = Vec::new();
    for _ in 0..15 {
        let stream = client.connect(target).await.unwrap();
        let echo = async {
            stream.write_all(&[ECHO, 7]).await?;
            stream.finish()?;
            stream.read_to_end().await
        };
        let (echoed, took) = timed(echo).await;
        assert_eq!(echoed.unwrap(), [7]);
        trips.push(took);
        sleep(Duration::from_secs(1)).await;
    }
    trips.sort();
    trips[trips.len() / 2]
}

/// Asks again each second, and fails unless an echo comes within 30 s.
pub async fn reaches_in_time(node: &Handle, target: &Target) {
    let mut failures = Vec::new();
    let tries = async {
        while let Err(error) = echo(node, target).await {
            failures.push(error.to_string());
            sleep(secs(1)).await;
        }
    };
    let outcome = timeout(secs(30), tries).await;
    assert!(outcome.is_some(), "no echo within 30 s: {failures:?}");
}

pub async fn put(writer: &Handle, author: Author, value: &[u8]) -> Result<()> {
    let draft = Draft {
        author: Arc::new(author),
        lifetime: 24 * HOUR,
        attributes: Vec::new(),
    };
    let put = Command::Write(draft, Change::Put(value.to_vec()));
    writer.call(put).await.map(drop)
}

/// Puts an entry under a shared key, where its holders can read it.
pub async fn post(writer: &Handle, owner: &Identity, value: &[u8]) {
    let author = Author::shared(owner, key_id(b"board"));
    put(writer, author, value).await.unwrap();
}

/// Writes a new owner's record, and checks that `reader` gets it.
pub async fn store_and_fetch(writer: &Handle, reader: &Handle, value: &[u8]) {
    let owner = identity();
    put(writer, Author::owned(&owner, &[]), value)
        .await
        .unwrap();
    let address = OwnedAddress::new(&owner.public(), &[]).unwrap();
    let read = reader.call(Command::Read(address.query(), Reach::Quorum));
    let Answer::Found(found) = read.await.unwrap() else {
        panic!("the answer is no record")
    };
    assert!(address.open(&found[0].entry).unwrap() == value);
}

/// Asks the other end of `stream` for `chunks` of [`pattern`], with a pause after each.
pub async fn order(stream: &Stream, chunks: u32, pause: Duration) {
    let pause = (pause.as_millis() as u32).to_be_bytes();
    let order = [&[DOWNLOAD][..], &chunks.to_be_bytes(), &pause].concat();
    stream.write_all(&order).await.unwrap();
}

/// A stream that is read and checked in the background.
pub struct Download {
    received: Rc<Cell<usize>>,
    reader: Task<Duration>,
}

impl Download {
    /// One that lasts `span`, with a chunk after each `pause`.
    pub async fn paced(node: &Handle, target: &Target, span: Duration, pause: Duration) -> Self {
        let chunks = span.div_duration_f64(pause) as u32;
        Self::start(node.connect(target).await.unwrap(), chunks, pause).await
    }

    pub async fn start(stream: Stream, chunks: u32, pause: Duration) -> Self {
        order(&stream, chunks, pause).await;
        let received = Rc::new(Cell::new(0));
        let reader = task(read_all(stream, chunks as usize * CHUNK, received.clone()));
        Self { received, reader }
    }

    pub fn received(&self) -> usize {
        self.received.get()
    }

    /// Waits for the last byte, and gives the longest wait for any.
    pub async fn finish(self) -> Duration {
        self.reader.await
    }
}

/// Reads [`pattern`] to its end, which must be at `len`. Gives the longest wait.
pub async fn read_all(stream: Stream, len: usize, received: Rc<Cell<usize>>) -> Duration {
    let mut stall = Duration::ZERO;
    loop {
        let (bytes, waited) = timed(stream.read(1 << 16)).await;
        let (bytes, offset) = (bytes.unwrap(), received.get());
        stall = stall.max(waited);
        assert!(
            bytes == pattern(offset, bytes.len()),
            "wrong bytes after {offset}"
        );
        received.set(offset + bytes.len());
        if bytes.is_empty() {
            assert_eq!(offset, len);
            return stall;
        }
    }
}
