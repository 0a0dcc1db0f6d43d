//! `orthant keygen` and `orthant id`.

use std::path::PathBuf;

use orthant::Identity;

use crate::failure::Outcome;
use crate::stdio;

#[derive(clap::Args)]
pub struct KeyArgs {
    /// The key file, which only its owner may read
    file: PathBuf,
}

pub fn keygen(args: KeyArgs) -> Outcome {
    let identity = Identity::generate();
    identity.save(args.file)?;
    stdio::write_line(identity.public_key())
}

pub fn id(args: KeyArgs) -> Outcome {
    stdio::write_line(Identity::load(args.file)?.public_key())
}
