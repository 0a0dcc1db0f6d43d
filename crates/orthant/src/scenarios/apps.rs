//! The programs that scenarios run over their nodes: an echo, and downloads that check every byte.

use std::io;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use orthant_routing::Random;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::harness::secs;
use crate::{Node, Service, Stream, Target};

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
pub fn answer(mut service: Service) -> Target {
    let address = service.address();
    tokio::spawn(async move {
        while let Some(stream) = service.accept().await {
            tokio::spawn(answer_stream(stream));
        }
    });
    address
}

async fn answer_stream(mut stream: Stream) -> io::Result<()> {
    if stream.read_u8().await? == ECHO {
        let mut request = Vec::new();
        stream.read_to_end(&mut request).await?;
        stream.write_all(&request).await?;
    } else {
        let (chunks, pause) = (stream.read_u32().await?, stream.read_u32().await?);
        for chunk in 0..chunks as usize {
            stream.write_all(pattern(chunk * CHUNK, CHUNK)).await?;
            if pause > 0 {
                sleep(Duration::from_millis(pause.into())).await;
            }
        }
    }
    stream.shutdown().await
}

/// Sends `payload`, and checks that it comes back.
pub async fn try_echo(node: &Node, target: &Target, payload: &[u8]) -> crate::Result<()> {
    let reply = node.request(target, &[&[ECHO], payload].concat()).await?;
    assert!(reply == payload, "the reply differs from the request");
    Ok(())
}

pub async fn echo(node: &Node, target: &Target) -> crate::Result<()> {
    try_echo(node, target, pattern(0, 2000)).await
}

/// Asks again each second, and fails unless an echo comes within 30 s.
pub async fn reaches_in_time(node: &Node, target: &Target) {
    let mut failures = Vec::new();
    let tries = async {
        while let Err(error) = echo(node, target).await {
            failures.push(error.to_string());
            sleep(secs(1)).await;
        }
    };
    let outcome = timeout(secs(30), tries).await;
    assert!(outcome.is_ok(), "no echo within 30 s: {failures:?}");
}

/// A stream that is read and checked in the background.
pub struct Download {
    received: Arc<Mutex<usize>>,
    reader: JoinHandle<Duration>,
}

impl Download {
    /// One that lasts `span`, with a chunk after each `pause`.
    pub async fn paced(node: &Node, target: &Target, span: Duration, pause: Duration) -> Self {
        let chunks = span.div_duration_f64(pause) as u32;
        Self::start(node.connect(target).await.unwrap(), chunks, pause).await
    }

    pub async fn start(mut stream: Stream, chunks: u32, pause: Duration) -> Self {
        let order = [
            &[DOWNLOAD][..],
            &chunks.to_be_bytes(),
            &(pause.as_millis() as u32).to_be_bytes(),
        ];
        stream.write_all(&order.concat()).await.unwrap();
        let received = Arc::new(Mutex::new(0));
        let reader = tokio::spawn(read_all(stream, chunks as usize * CHUNK, received.clone()));
        Self { received, reader }
    }

    pub fn received(&self) -> usize {
        *self.received.lock().unwrap()
    }

    /// Waits for the last byte, and gives the longest wait for any.
    pub async fn finish(mut self) -> Duration {
        (&mut self.reader).await.unwrap()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

/// Reads [`pattern`] to its end, which must be at `len`. Gives the longest wait.
pub async fn read_all(mut stream: Stream, len: usize, received: Arc<Mutex<usize>>) -> Duration {
    let (mut buffer, mut offset, mut stall) = (vec![0; 1 << 16], 0, Duration::ZERO);
    loop {
        let since = Instant::now();
        let read = stream.read(&mut buffer).await.unwrap();
        stall = stall.max(since.elapsed());
        assert!(
            buffer[..read] == *pattern(offset, read),
            "wrong bytes after {offset}"
        );
        offset += read;
        *received.lock().unwrap() = offset;
        if read == 0 {
            assert_eq!(offset, len);
            return stall;
        }
    }
}
