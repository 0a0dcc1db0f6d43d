//! 32 bytes as text that shows when it has been mistyped or damaged.

use std::fmt;

use data_encoding::BASE32_NOPAD;
use orthant_crypto::hash;
use zeroize::Zeroizing;

/// The length of the text, which fits a DNS label.
const TEXT_LEN: usize = 60;
const VERSION: u8 = 1;
const VERSION_AT: usize = 32;
const CHECKSUM_AT: usize = VERSION_AT + 1;
const RAW_LEN: usize = CHECKSUM_AT + 4;

/// Why some text does not decode. Its `Display` continues a sentence, and repeats none of the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Damage {
    Length(usize),
    Character,
    Checksum,
    Version(u8),
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Length(found) => write!(f, "has {found} characters instead of {TEXT_LEN}"),
            Self::Character => f.write_str("has a character other than a-z and 2-7"),
            Self::Checksum => f.write_str("fails its checksum"),
            Self::Version(found) => write!(
                f,
                "is of version {found}, but this release reads version {VERSION}"
            ),
        }
    }
}

/// Lower-case base32 of the bytes, the version and a checksum. Text made under one `context` fails
/// under any other, so that a secret key is never taken for a public one.
pub(crate) fn encode(context: &'static str, bytes: &[u8; 32]) -> Zeroizing<String> {
    encode_as(VERSION, context, bytes)
}

fn encode_as(version: u8, context: &'static str, bytes: &[u8; 32]) -> Zeroizing<String> {
    let mut raw = Zeroizing::new([0; RAW_LEN]);
    raw[..VERSION_AT].copy_from_slice(bytes);
    raw[VERSION_AT] = version;
    let checksum = hash(context, &[&raw[..CHECKSUM_AT]]);
    raw[CHECKSUM_AT..].copy_from_slice(&checksum[..RAW_LEN - CHECKSUM_AT]);
    let mut text = Zeroizing::new(BASE32_NOPAD.encode(&*raw));
    text.make_ascii_lowercase();
    text
}

/// The inverse of [`encode`], in either letter case.
pub(crate) fn decode(context: &'static str, text: &str) -> Result<Zeroizing<[u8; 32]>, Damage> {
    if !text
        .bytes()
        .all(|byte| byte.is_ascii_alphabetic() || (b'2'..=b'7').contains(&byte))
    {
        return Err(Damage::Character);
    }
    if text.len() != TEXT_LEN {
        return Err(Damage::Length(text.len()));
    }
    let upper = Zeroizing::new(text.to_ascii_uppercase());
    let mut raw = Zeroizing::new([0; RAW_LEN]);
    BASE32_NOPAD
        .decode_mut(upper.as_bytes(), &mut *raw)
        .map_err(|_| Damage::Checksum)?;

    let mut bytes = Zeroizing::new([0; 32]);
    bytes.copy_from_slice(&raw[..VERSION_AT]);
    match raw[VERSION_AT] {
        version if !encode_as(version, context, &bytes).eq_ignore_ascii_case(text) => {
            Err(Damage::Checksum)
        }
        VERSION => Ok(bytes),
        version => Err(Damage::Version(version)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONTEXT: &str = "orthant v1 test";

    #[test]
    fn every_slip_of_one_character_is_caught() {
        let text = encode(CONTEXT, &[7; 32]);
        assert_eq!(*decode(CONTEXT, &text).unwrap(), [7; 32]);
        for (at, original) in text.char_indices() {
            for wrong in ('a'..='z')
                .chain('2'..='7')
                .filter(|&wrong| wrong != original)
            {
                let slipped = format!("{}{wrong}{}", &text[..at], &text[at + 1..]);
                assert_eq!(decode(CONTEXT, &slipped), Err(Damage::Checksum));
            }
        }
    }

    #[test]
    fn another_context_or_version_is_refused() {
        assert_eq!(
            decode("orthant v1 other test", &encode(CONTEXT, &[7; 32])),
            Err(Damage::Checksum)
        );
        assert_eq!(
            decode(CONTEXT, &encode_as(2, CONTEXT, &[7; 32])),
            Err(Damage::Version(2))
        );
    }
}
