//! Standard input and output, which carry data and nothing else.

use std::fmt::Display;
use std::io::{self, IsTerminal, Read, Write};

use crate::failure::{Failure, Outcome};

/// Writes bytes to standard output. A reader that has seen enough, such as `head`, is no failure.
pub fn write(bytes: &[u8]) -> Outcome {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(Failure::failed(format!(
            "cannot write to standard output: {cause}"
        ))),
        _ => Ok(()),
    }
}

/// Writes one line to standard output.
pub fn write_line(line: impl Display) -> Outcome {
    write(format!("{line}\n").as_bytes())
}

/// Writes what a peer sent: byte for byte to a file or a pipe, and to a terminal with its control
/// characters escaped, so that the peer cannot drive the terminal.
pub fn write_untrusted(bytes: &[u8]) -> Outcome {
    if io::stdout().is_terminal() {
        write(harmless(bytes).as_bytes())
    } else {
        write(bytes)
    }
}

fn harmless(bytes: &[u8]) -> String {
    let mut text = String::new();
    for character in String::from_utf8_lossy(bytes).replace("\r\n", "\n").chars() {
        if character.is_control() && !matches!(character, '\n' | '\t') {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

/// Reads standard input to its end, but at most `limit + 1` bytes, so the caller can tell that it was too long.
pub fn read(limit: usize) -> Outcome<Vec<u8>> {
    let stdin = io::stdin().lock();
    if stdin.is_terminal() {
        tracing::info!("reading standard input; end it with Ctrl-D, or Ctrl-Z on Windows");
    }
    let mut bytes = Vec::new();
    stdin
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|cause| Failure::usage(format!("cannot read standard input: {cause}")))?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_cannot_drive_the_terminal() {
        assert_eq!(
            harmless(b"a\x1b[2J\tb\r\nc\rd\xc2\x9b"),
            "a\\u{1b}[2J\tb\nc\\rd\\u{9b}"
        );
    }
}
