//! Runs the binary in a scratch folder, and ends whatever it has started.

pub mod net;
mod process;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use process::{Command, Daemon};

/// How long anything may take. Generous, since no test here measures speed.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A scratch folder, in which every command runs. Command lines are split at spaces.
pub struct Lab {
    folder: tempfile::TempDir,
}

impl Lab {
    pub fn new() -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// The name and contents of each file in a folder, in order.
    pub fn files(&self, folder: &str) -> Vec<(String, Vec<u8>)> {
        let entries = std::fs::read_dir(self.path(folder))
            .unwrap()
            .map(|entry| entry.unwrap());
        let mut files: Vec<_> = entries
            .filter_map(|entry| {
                Some((
                    entry.file_name().into_string().unwrap(),
                    std::fs::read(entry.path()).ok()?,
                ))
            })
            .collect();
        files.sort();
        files
    }

    /// The network file of [`relays`](Self::relays) or [`testnet`](Self::testnet).
    pub fn network(&self) -> &'static str {
        "relay0/network.toml"
    }

    pub fn command(&self, line: &str) -> Command {
        Command::new(self.folder.path(), line)
    }

    /// A command that joins [`network`](Self::network).
    pub fn client(&self, line: &str) -> Command {
        self.command(&format!("{line} --network {}", self.network()))
    }

    /// A network of echoing relays, each a process. Relay `n` keeps its state in `relay<n>`; the first founds.
    pub fn relays(&self, count: usize) -> Vec<Daemon> {
        (0..count).map(|index| self.relay(index)).collect()
    }

    /// One more relay. It keeps its port when restarted.
    pub fn relay(&self, index: usize) -> Daemon {
        let line = |listen: &str| {
            let line = format!("node --echo --state relay{index} --listen {listen}");
            if index == 0 {
                self.command(&line)
            } else {
                self.client(&line)
            }
        };
        let mut relay = line("127.0.0.1:0").ready();
        relay.restarts_as(line(self.relay_contact(index).rsplit(' ').next().unwrap()));
        relay
    }

    /// The line by which a relay names itself in its network file. It ends with the address.
    pub fn relay_contact(&self, index: usize) -> String {
        let file = self.read(&format!("relay{index}/network.toml"));
        file.lines()
            .skip_while(|line| *line != "contacts = [")
            .nth(1)
            .unwrap()
            .into()
    }

    /// A network of echoing relays in one process.
    pub fn testnet(&self, count: usize) -> Daemon {
        self.command(&format!("testnet --nodes {count} --dir relay0"))
            .ready()
    }

    pub fn status(&self, state: &str) -> serde_json::Value {
        serde_json::from_slice(&self.command(&format!("status --json --state {state}")).ok())
            .unwrap()
    }
}

/// Repeats `attempt` until it gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Bytes in which a lost, doubled or swapped piece shows.
pub fn pattern(length: usize) -> Vec<u8> {
    (0..length as u64)
        .map(|index| (index.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56) as u8)
        .collect()
}

/// `address` with one character wrong.
pub fn mistyped(address: &str) -> String {
    let wrong = if &address[10..11] == "a" { "b" } else { "a" };
    format!("{}{wrong}{}", &address[..10], &address[11..])
}
