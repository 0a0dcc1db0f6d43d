//! The process under measurement: a copy of this program in another role.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub struct Process(Child);

impl Process {
    /// Also returns what the process passed to [`announce`].
    pub fn start(role: &str) -> (Self, String) {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let mut process = Self(
            command
                .arg(role)
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let lines = BufReader::new(process.0.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap);
        let lines: Vec<String> = lines.take_while(|line| line != "ready").collect();
        (process, lines.join("\n"))
    }

    /// The time that its main thread, which does all the work, has spent on a core.
    pub fn cpu(&self) -> Duration {
        Duration::from_nanos(self.field("schedstat", 0))
    }

    pub fn resident_bytes(&self) -> u64 {
        self.field("statm", 1) * 4096
    }

    fn field(&self, file: &str, index: usize) -> u64 {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.0.id()))
            .expect("this needs Linux");
        text.split_whitespace().nth(index).unwrap().parse().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// In the measured process: says how to reach it, and ends it when its parent ends.
pub fn announce(text: &str) {
    println!("{text}\nready");
    std::thread::spawn(|| {
        let _ = std::io::stdin().read(&mut [0]);
        std::process::exit(0);
    });
}
