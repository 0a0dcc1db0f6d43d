//! Tests of the stored formats, on a sample of each in version 1.

mod addresses;
mod config;
mod keys;
mod network;
mod state;

use rand::{RngExt, SeedableRng};

use crate::{Config, ErrorKind, Identity, Network, Result};

const KEY: &str = include_str!("../../../tests/fixtures/v1/identity.key");
const NETWORK: &str = include_str!("../../../tests/fixtures/v1/network.toml");
const CONFIG: &str = include_str!("../../../tests/fixtures/v1/config.toml");
const CACHE: &[u8] = include_bytes!("../../../tests/fixtures/v1/peers.cache");

/// Asserts that a file was refused in one line that holds each of `words`.
#[track_caller]
fn assert_refused<T>(result: Result<T>, words: &[&str]) {
    let Err(error) = result else {
        panic!("accepted, where {words:?} was expected")
    };
    let message = error.to_string();
    assert_eq!(error.kind(), ErrorKind::InvalidFile, "{message}");
    assert!(!message.contains(char::is_control), "{message:?}");
    assert!(
        words.iter().all(|word| message.contains(word)),
        "{words:?} is not in: {message}"
    );
}

#[cfg(unix)]
fn mode(path: impl AsRef<std::path::Path>) -> u32 {
    std::os::unix::fs::MetadataExt::mode(&path.as_ref().metadata().unwrap()) & 0o777
}

#[cfg(unix)]
fn set_mode(path: impl AsRef<std::path::Path>, mode: u32) {
    std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
}

/// `text` as Notepad, PowerShell, `cmd` and a careless transfer would save it.
fn as_saved_on_windows(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{FEFF}{crlf}");
    let mut files = vec![
        text.trim_end().into(),
        text.replace('\n', " \r\r\n").into(),
        text.replace('\n', "\r").into(),
        format!("{crlf}\u{1A}").into(),
        crlf.chars().map(|latin1| latin1 as u8).collect(),
    ];
    for text in [crlf, marked] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(
            text.chars()
                .map(u32::from)
                .flat_map(u32::to_le_bytes)
                .collect(),
        );
        files.push(
            text.chars()
                .map(u32::from)
                .flat_map(u32::to_be_bytes)
                .collect(),
        );
        files.push(text.into());
    }
    files
}

#[test]
fn files_saved_on_windows_read_as_the_clean_ones() {
    for file in as_saved_on_windows(KEY) {
        assert_eq!(
            Identity::parse(&file).unwrap().public_key(),
            Identity::parse(KEY.as_bytes()).unwrap().public_key()
        );
    }
    for file in as_saved_on_windows(NETWORK) {
        assert_eq!(Network::parse(&file).unwrap().to_toml(), NETWORK);
    }
    for file in as_saved_on_windows(CONFIG) {
        assert_eq!(Config::parse(&file).unwrap(), CONFIG.parse().unwrap());
    }
    for file in as_saved_on_windows("# first\n\nrout = 'open'\n") {
        assert_refused(Config::parse(&file), &["line 3"]);
    }
}

#[test]
fn what_is_missing_huge_or_binary_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("the.toml");
    assert_refused(
        Config::load(&path),
        &["cannot read config file", "the.toml"],
    );
    assert_refused(Network::load(folder.path()), &["cannot read network file"]);

    std::fs::write(&path, "#".repeat(2 << 20)).unwrap();
    assert_refused(Config::load(&path), &["the.toml", "1 MiB"]);
    std::fs::write(&path, [0; 100]).unwrap();
    assert_refused(Config::load(&path), &["the.toml", "not text"]);
}

#[test]
fn garbled_files_give_one_line_and_never_a_secret() {
    let secrets = [
        KEY.split_whitespace().last().unwrap(),
        NETWORK.split('"').nth(3).unwrap(),
    ];
    let mut rng = orthant_routing::Random::seed_from_u64(1);
    for _ in 0..3000 {
        let mut file = [KEY, NETWORK, CONFIG][rng.random_range(0..3)]
            .as_bytes()
            .to_vec();
        let at = rng.random_range(0..file.len());
        match rng.random_range(0..3) {
            0 => file.truncate(at),
            1 => file[at] = rng.random(),
            _ => drop(file.remove(at)),
        }
        let errors = [
            Identity::parse(&file).err(),
            Network::parse(&file).err(),
            Config::parse(&file).err(),
        ];
        for message in errors.into_iter().flatten().map(|error| error.to_string()) {
            assert!(!message.contains(char::is_control), "{message:?}");
            assert!(
                !secrets.iter().any(|secret| message.contains(&secret[..20])),
                "{message}"
            );
        }
    }
}
