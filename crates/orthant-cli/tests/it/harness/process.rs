//! One run of the binary.

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{self, Child};

use tempfile::NamedTempFile;

use super::eventually;

/// A command that is yet to run.
#[derive(Clone)]
#[must_use]
pub struct Command {
    folder: PathBuf,
    words: Vec<String>,
    stdin: Vec<u8>,
}

impl Command {
    pub(super) fn new(folder: &Path, line: &str) -> Self {
        let words = [env!("CARGO_BIN_EXE_orthant")]
            .into_iter()
            .chain(line.split_whitespace());
        Self {
            folder: folder.into(),
            words: words.map(String::from).collect(),
            stdin: Vec::new(),
        }
    }

    pub fn stdin(self, bytes: impl AsRef<[u8]>) -> Self {
        Self {
            stdin: bytes.as_ref().into(),
            ..self
        }
    }

    /// Runs it from a shell script, in which `"$@"` stands for it.
    #[cfg(unix)]
    pub fn in_shell(mut self, script: &str) -> Self {
        self.words
            .splice(..0, ["sh", "-c", script, "sh"].map(String::from));
        self
    }

    pub fn spawn(self) -> Daemon {
        let mut stdin = tempfile::tempfile().unwrap();
        stdin.write_all(&self.stdin).unwrap();
        stdin.rewind().unwrap();
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let child = process::Command::new(&self.words[0])
            .args(&self.words[1..])
            .current_dir(&self.folder)
            .stdin(stdin)
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap();
        Daemon {
            command: self,
            child,
            stdout,
            stderr,
        }
    }

    /// Starts it, and waits for its `ready` line.
    #[track_caller]
    pub fn ready(self) -> Daemon {
        let mut daemon = self.spawn();
        daemon.wait_until_ready();
        daemon
    }

    /// Runs it to a successful end, and gives its output.
    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        let mut run = self.spawn();
        assert_eq!(run.exit_code(), Some(0), "{}", run.log());
        run.output()
    }

    /// Like [`ok`](Self::ok), for text. The last line end is dropped.
    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap().trim_end().into()
    }

    /// Asserts that it exits with `code`, prints no data, and says one line that holds `text`; gives that line.
    #[track_caller]
    pub fn fails(self, code: i32, text: &str) -> String {
        let mut run = self.spawn();
        let (exit_code, log) = (run.exit_code(), run.log());
        assert_eq!(exit_code, Some(code), "{log}");
        assert!(
            log.lines().count() == 1 && log.contains(text),
            "expected one line with {text:?}, but got:\n{log}"
        );
        assert_eq!(run.output(), b"");
        log
    }
}

/// A running process, which is killed when this is dropped.
pub struct Daemon {
    command: Command,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Daemon {
    pub fn output(&self) -> Vec<u8> {
        std::fs::read(&self.stdout).unwrap()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.stderr).unwrap()
    }

    /// What follows `ready` on the only line of its output.
    #[track_caller]
    pub fn detail(&self) -> String {
        let output = String::from_utf8(self.output()).unwrap();
        assert_eq!(output.lines().count(), 1, "{output}");
        output.strip_prefix("ready ").unwrap().trim_end().into()
    }

    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        eventually("a ready line", || {
            assert!(self.is_running(), "it exited: {}", self.log());
            self.output().ends_with(b"\n").then_some(())
        });
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(text, || self.log().contains(text).then_some(()));
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for its end. `None` means that a signal killed it.
    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("an exit", || self.child.try_wait().unwrap()).code()
    }

    #[cfg(unix)]
    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    /// Ends it with no chance to save anything.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Kills it if it still runs, starts it again and waits until it is ready.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        *self = self.command.clone().ready();
    }

    pub(super) fn restarts_as(&mut self, command: Command) {
        self.command = command;
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!(
                "--- orthant {}\n{}",
                self.command.words[1..].join(" "),
                self.log()
            );
        }
    }
}
