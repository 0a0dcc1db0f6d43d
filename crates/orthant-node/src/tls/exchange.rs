//! The X25519MLKEM768 key exchange. In both shares and in the secret, the ML-KEM part comes first.

use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey, X25519};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::kem::{self, DecapsulationKey, EncapsulationKey, ML_KEM_768};
use rustls::crypto::{ActiveKeyExchange, CompletedKeyExchange, SharedSecret, SupportedKxGroup};
use rustls::{Error, NamedGroup, PeerMisbehaved};

const BAD_SHARE: Error = Error::PeerMisbehaved(PeerMisbehaved::InvalidKeyShare);

#[derive(Debug)]
pub(super) struct Hybrid;

impl SupportedKxGroup for Hybrid {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        Ok(Box::new(offer().or(Err(Error::FailedToGetRandomBytes))?))
    }

    fn start_and_complete(&self, offered: &[u8]) -> Result<CompletedKeyExchange, Error> {
        answer(offered).or(Err(BAD_SHARE))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }
}

/// The caller's keys, while it waits for the answer. AWS-LC erases them when they are dropped.
struct Offer {
    kem: DecapsulationKey,
    curve: PrivateKey,
    share: Vec<u8>,
}

impl ActiveKeyExchange for Offer {
    fn complete(self: Box<Self>, answered: &[u8]) -> Result<SharedSecret, Error> {
        let (ciphertext, point) = answered.split_last_chunk().ok_or(BAD_SHARE)?;
        let secret = self.kem.decapsulate(ciphertext.into());
        secret
            .and_then(|secret| combine(&secret, &self.curve, point))
            .or(Err(BAD_SHARE))
    }

    fn pub_key(&self) -> &[u8] {
        &self.share
    }

    fn group(&self) -> NamedGroup {
        Hybrid.name()
    }
}

fn offer() -> Result<Offer, Unspecified> {
    let kem = DecapsulationKey::generate(&ML_KEM_768)?;
    let (curve, share) = add_curve_key(kem.encapsulation_key()?.key_bytes()?.as_ref())?;
    Ok(Offer { kem, curve, share })
}

fn answer(offered: &[u8]) -> Result<CompletedKeyExchange, Unspecified> {
    let (key, point) = offered.split_last_chunk().ok_or(Unspecified)?;
    let (ciphertext, secret) = EncapsulationKey::new(&ML_KEM_768, key)?.encapsulate()?;
    let (curve, share) = add_curve_key(ciphertext.as_ref())?;
    Ok(CompletedKeyExchange {
        group: Hybrid.name(),
        pub_key: share,
        secret: combine(&secret, &curve, point)?,
    })
}

/// A new X25519 key, and the share that holds its public half after `kem_part`.
fn add_curve_key(kem_part: &[u8]) -> Result<(PrivateKey, Vec<u8>), Unspecified> {
    let key = PrivateKey::generate(&X25519)?;
    let share = [kem_part, key.compute_public_key()?.as_ref()].concat();
    Ok((key, share))
}

/// Both secrets as one. AWS-LC refuses a `point` that makes the X25519 secret zero.
fn combine(
    kem: &kem::SharedSecret,
    own: &PrivateKey,
    point: &[u8; 32],
) -> Result<SharedSecret, Unspecified> {
    let point = UnparsedPublicKey::new(&X25519, point);
    agreement::agree(own, point, Unspecified, |curve| {
        Ok([kem.as_ref(), curve].concat().into())
    })
}
