//! Reads text files, however an editor or a shell has saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::{iter, mem};

use zeroize::Zeroizing;

use crate::{Error, ErrorKind};

/// The largest text file that is read. A network file at its cap of contacts, saved as UTF-32, is smaller.
const MAX_TEXT_BYTES: usize = 1 << 20;

/// How many characters of a file's own text an error message repeats.
const MAX_QUOTED_CHARS: usize = 60;

const BYTE_ORDER_MARK: char = '\u{FEFF}';
const DOS_END_OF_FILE: char = '\u{1A}';
const NO_BREAK_SPACE: char = '\u{A0}';

/// What is wrong with a file's contents, before it is known which file that is.
#[derive(Debug)]
pub(super) struct Flaw {
    pub line: Option<usize>,
    pub problem: String,
}

impl Flaw {
    pub fn new(problem: impl Into<String>) -> Self {
        Self {
            line: None,
            problem: problem.into(),
        }
    }

    /// The error for a flaw in `what` ("key file"), which may have come from `path`.
    pub fn into_error(self, kind: ErrorKind, what: &str, path: Option<&Path>) -> Error {
        let path = path
            .map(|path| format!(" {}", shown(path)))
            .unwrap_or_default();
        let line = self
            .line
            .map(|line| format!(", line {line}"))
            .unwrap_or_default();
        Error::new(kind, format!("{what}{path}{line}: {}", self.problem))
    }
}

/// Reads a file to just past the cap, so that [`decode`] refuses one that is too long.
pub(super) fn read(what: &str, path: &Path) -> Result<Zeroizing<Vec<u8>>, Error> {
    let read = || -> io::Result<_> {
        let file = File::open(path)?;
        let limit = MAX_TEXT_BYTES as u64 + 1;
        // Sized in advance, since growing would leave copies of a secret behind.
        let expected = file.metadata()?.len().clamp(4096, limit) as usize;
        let mut bytes = Zeroizing::new(Vec::with_capacity(expected + 1));
        file.take(limit).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    read().map_err(|cause| {
        let message = format!("cannot read {what} {}: {cause}", shown(path));
        Error::new(ErrorKind::InvalidFile, message).because(cause)
    })
}

/// Turns UTF-8, UTF-16 or UTF-32, marked or not, into text whose lines end in `\n`.
///
/// All that our formats give meaning to is ASCII. So what cannot be decoded, such as a comment in a
/// legacy code page, becomes U+FFFD: harmless in a comment and an error anywhere else.
pub(super) fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, Flaw> {
    if bytes.len() > MAX_TEXT_BYTES {
        return Err(Flaw::new(
            "it is over the limit of 1 MiB; is it the right file?",
        ));
    }
    let characters: &mut dyn Iterator<Item = char> = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => &mut utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => &mut utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => &mut utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => &mut utf16(bytes, u16::from_be_bytes),
        _ => &mut utf8(bytes),
    };
    let mut text = Zeroizing::new(String::with_capacity(bytes.len() * 3));
    // Carriage returns before a line feed are part of it; without one, each ends a line.
    let mut returns = 0;
    for character in characters {
        match character {
            '\0' => {
                return Err(Flaw::new(
                    "it is not text; it is damaged, or is not the right file",
                ));
            }
            BYTE_ORDER_MARK | DOS_END_OF_FILE => {}
            '\r' => returns += 1,
            '\n' => {
                returns = 0;
                text.push('\n');
            }
            other => {
                text.extend(iter::repeat_n('\n', mem::take(&mut returns)));
                text.push(if other == NO_BREAK_SPACE { ' ' } else { other });
            }
        }
    }
    Ok(text)
}

fn utf8(bytes: &[u8]) -> impl Iterator<Item = char> {
    bytes.utf8_chunks().flat_map(|chunk| {
        let undecoded = chunk.invalid().first().map(|_| char::REPLACEMENT_CHARACTER);
        chunk.valid().chars().chain(undecoded)
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> impl Iterator<Item = char> {
    let (units, rest) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .map(|decoded| decoded.unwrap_or(char::REPLACEMENT_CHARACTER))
        .chain(rest.first().map(|_| char::REPLACEMENT_CHARACTER))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> impl Iterator<Item = char> {
    let (units, rest) = bytes.as_chunks();
    units
        .iter()
        .map(move |bytes| char::from_u32(unit(*bytes)).unwrap_or(char::REPLACEMENT_CHARACTER))
        .chain(rest.first().map(|_| char::REPLACEMENT_CHARACTER))
}

/// A path as it is safe to print.
pub(super) fn shown(path: &Path) -> String {
    escaped(path.to_string_lossy().chars())
}

/// The start of some text from a file, as it is safe to print.
pub(super) fn quoted(text: &str) -> String {
    let ellipsis = if text.chars().nth(MAX_QUOTED_CHARS).is_some() {
        "..."
    } else {
        ""
    };
    format!(
        "`{}{ellipsis}`",
        escaped(text.chars().take(MAX_QUOTED_CHARS))
    )
}

fn escaped(characters: impl Iterator<Item = char>) -> String {
    let mut text = String::new();
    for character in characters {
        if character.is_control() {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}
