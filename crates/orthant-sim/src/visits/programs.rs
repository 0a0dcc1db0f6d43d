//! What the services answer, and what each client does and times.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_node::{Result, Target};
use orthant_testkit::nodes::{Handle, Listener, Stream, now, sleep, spawn, timeout};

const ECHO: u8 = b'E';
const GET: u8 = b'G';
const PUT: u8 = b'P';
const PING_LEN: usize = 64;
const TRANSFERS: [(&str, u8, usize); 3] = [
    ("get_50k", GET, 50 << 10),
    ("get_5m", GET, 5 << 20),
    ("put_1m", PUT, 1 << 20),
];
static FILLER: [u8; 1 << 16] = [0; 1 << 16];
/// A client gives a round up when nothing arrives for this long.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) async fn serve(service: Listener) {
    while let Some(stream) = service.accept().await {
        spawn(async move { _ = answer(&stream).await });
    }
}

/// The first byte asks for echoes, or to get or put as many bytes as the next four say.
async fn answer(stream: &Stream) -> Result<()> {
    let mode = stream.read_exact(1).await?[0];
    if mode != ECHO {
        let len = u32::from_be_bytes(stream.read_exact(4).await?.as_chunks().0[0]) as usize;
        if mode == PUT {
            stream.read_exact(len).await?;
        }
        fill(stream, if mode == GET { len } else { 1 }).await?;
    }
    loop {
        match stream.read(4096).await? {
            bytes if bytes.is_empty() => return Ok(()),
            bytes => stream.write_all(&bytes).await?,
        }
    }
}

async fn fill(stream: &Stream, len: usize) -> Result<()> {
    for offset in (0..len).step_by(FILLER.len()) {
        stream
            .write_all(&FILLER[..FILLER.len().min(len - offset)])
            .await?;
    }
    Ok(())
}

/// Sends `head` and `sent` more bytes, and waits for `wanted`.
async fn exchange(stream: &Stream, head: &[u8], sent: usize, mut wanted: usize) -> Option<()> {
    let first = FILLER.len().min(sent);
    stream
        .write_all(&[head, &FILLER[..first]].concat())
        .await
        .ok()?;
    timeout(PATIENCE, fill(stream, sent - first)).await?.ok()?;
    while wanted > 0 {
        let bytes = timeout(PATIENCE, stream.read(wanted)).await?.ok()?;
        wanted -= Some(bytes.len()).filter(|&len| len > 0)?;
    }
    Some(())
}

/// One client's program.
pub(super) struct Visitor {
    pub(super) node: Handle,
    /// The seconds that each kind of step took.
    pub(super) samples: BTreeMap<&'static str, Vec<f64>>,
    /// The bytes that its transfers have moved.
    pub(super) payload: usize,
}

impl Visitor {
    /// Times `work` as one sample of `step`, if it succeeds.
    pub(super) async fn time(
        &mut self,
        step: &'static str,
        work: impl Future<Output = Option<()>>,
    ) -> Option<()> {
        let start = now();
        work.await?;
        self.samples
            .entry(step)
            .or_default()
            .push(now().since(start).as_secs_f64());
        Some(())
    }

    /// Every step once, in a new isolation group.
    pub(super) async fn round(&mut self, number: usize, service: Target) -> Option<()> {
        let node = self.node.with_isolation(number.to_be_bytes());
        self.time("fresh", echo(&node, service)).await?;
        sleep(Duration::from_secs(3)).await;
        self.time("again", echo(&node, service)).await?;
        let stream = node.connect(&service).await.ok()?;
        exchange(&stream, &[ECHO], PING_LEN, PING_LEN).await?;
        self.time("rtt", exchange(&stream, &[], PING_LEN, PING_LEN))
            .await?;
        drop(stream);
        for (step, mode, len) in TRANSFERS {
            self.time(step, transfer(&node, service, mode, len)).await?;
            self.payload += len;
        }
        Some(())
    }
}

/// One echo on a new stream.
pub(super) async fn echo(node: &Handle, service: Target) -> Option<()> {
    exchange(
        &node.connect(&service).await.ok()?,
        &[ECHO],
        PING_LEN,
        PING_LEN,
    )
    .await
}

async fn transfer(node: &Handle, service: Target, mode: u8, len: usize) -> Option<()> {
    let head = [&[mode][..], &(len as u32).to_be_bytes()].concat();
    let (sent, wanted) = if mode == GET { (0, len) } else { (len, 1) };
    exchange(&node.connect(&service).await.ok()?, &head, sent, wanted).await
}
