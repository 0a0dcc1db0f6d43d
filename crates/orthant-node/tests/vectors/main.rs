//! Checks files of `spec/vectors`. With `ORTHANT_WRITE_VECTORS` set, writes them anew.

mod identity;
mod messages;
mod services;
mod sessions;
mod view;
mod work;

use data_encoding::HEXLOWER;
use orthant_crypto::{Identity, NetworkParams, Secret};
use orthant_routing::{Env, Random};
use orthant_wire::Contact;
use serde_json::Value;

fn check(name: &str, made: Value) {
    let file = format!(
        "{}/../../spec/vectors/{name}.json",
        env!("CARGO_MANIFEST_DIR")
    );
    if std::env::var_os("ORTHANT_WRITE_VECTORS").is_some() {
        std::fs::write(&file, format!("{made:#}\n")).unwrap();
    }
    let published: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    assert_eq!(made, published);
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    HEXLOWER.encode(bytes.as_ref())
}

fn rng(seed: u64) -> Random {
    Env::seeded(seed).rng
}

fn identity(byte: u8) -> Identity {
    Identity::from_seed(&Secret::new([byte; 32]))
}

fn network() -> NetworkParams {
    NetworkParams::new([0x11; 32], 0, true, None)
}

fn contact(byte: u8) -> Contact {
    network().sign_contact(&identity(byte), 1, vec![([192, 0, 2, byte], 7000).into()])
}
