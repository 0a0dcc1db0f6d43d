//! A rustls provider that hands all its work to AWS-LC: AES-GCM with SHA-2, for QUIC only.

use std::sync::{Arc, LazyLock};

use aws_lc_rs::aead::{self, Aad, LessSafeKey, UnboundKey};
use aws_lc_rs::{digest, hmac};
use rustls::crypto::cipher::{
    self, AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter,
    MessageEncrypter, OutboundOpaqueMessage, OutboundPlainMessage, UnsupportedOperationError,
};
use rustls::crypto::{self, CryptoProvider, GetRandomFailed, hash, tls13::HkdfUsingHmac};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ConnectionTrafficSecrets, Error, quic, sign};

use super::exchange::Hybrid;

/// How many packets one AES-GCM key may seal, and how many forgeries it may meet (RFC 9001, 6.6).
const MAX_SEALED: u64 = 1 << 23;
const MAX_FORGED: u64 = 1 << 52;
const KEY_FITS: &str = "rustls derives a key of the length that we state";

pub(super) static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    Arc::new(CryptoProvider {
        cipher_suites: [&SUITE, &INITIAL_SUITE]
            .map(rustls::SupportedCipherSuite::Tls13)
            .into(),
        kx_groups: vec![&Hybrid],
        // Our verifiers check signatures themselves.
        signature_verification_algorithms: crypto::WebPkiSupportedAlgorithms {
            all: &[],
            mapping: &[],
        },
        secure_random: &SystemRandom,
        key_provider: &Unused,
    })
});

static SUITE: rustls::Tls13CipherSuite = suite(
    rustls::CipherSuite::TLS13_AES_256_GCM_SHA384,
    &AES_256,
    &HkdfUsingHmac(&AES_256),
);

/// QUIC fixes this one for its first packets, whose keys are public (RFC 9001, 5.2).
pub(super) static INITIAL_SUITE: rustls::Tls13CipherSuite = suite(
    rustls::CipherSuite::TLS13_AES_128_GCM_SHA256,
    &AES_128,
    &HkdfUsingHmac(&AES_128),
);

const fn suite(
    name: rustls::CipherSuite,
    algorithms: &'static AwsLc,
    hkdf_provider: &'static HkdfUsingHmac<'static>,
) -> rustls::Tls13CipherSuite {
    rustls::Tls13CipherSuite {
        common: crypto::CipherSuiteCommon {
            suite: name,
            hash_provider: algorithms,
            confidentiality_limit: MAX_SEALED,
        },
        hkdf_provider,
        aead_alg: &Unused,
        quic: Some(algorithms),
    }
}

/// The algorithms of one suite.
pub(super) struct AwsLc {
    hash: hash::HashAlgorithm,
    hmac: &'static hmac::Algorithm,
    packet: &'static aead::Algorithm,
    header: &'static aead::quic::Algorithm,
}

static AES_256: AwsLc = AwsLc {
    hash: hash::HashAlgorithm::SHA384,
    hmac: &hmac::HMAC_SHA384,
    packet: &aead::AES_256_GCM,
    header: &aead::quic::AES_256,
};

pub(super) static AES_128: AwsLc = AwsLc {
    hash: hash::HashAlgorithm::SHA256,
    hmac: &hmac::HMAC_SHA256,
    packet: &aead::AES_128_GCM,
    header: &aead::quic::AES_128,
};

#[derive(Debug)]
struct SystemRandom;

/// Wraps a type of AWS-LC's, so that it can have a trait of rustls's.
struct Ours<T>(T);

impl crypto::SecureRandom for SystemRandom {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), GetRandomFailed> {
        aws_lc_rs::rand::fill(bytes).or(Err(GetRandomFailed))
    }
}

impl hash::Hash for AwsLc {
    fn start(&self) -> Box<dyn hash::Context> {
        Box::new(Ours(digest::Context::new(self.hmac.digest_algorithm())))
    }

    fn hash(&self, data: &[u8]) -> hash::Output {
        hash::Output::new(digest::digest(self.hmac.digest_algorithm(), data).as_ref())
    }

    fn output_len(&self) -> usize {
        self.hmac.digest_algorithm().output_len()
    }

    fn algorithm(&self) -> hash::HashAlgorithm {
        self.hash
    }
}

impl hash::Context for Ours<digest::Context> {
    fn fork_finish(&self) -> hash::Output {
        self.fork().finish()
    }

    fn fork(&self) -> Box<dyn hash::Context> {
        Box::new(Self(self.0.clone()))
    }

    fn finish(self: Box<Self>) -> hash::Output {
        hash::Output::new(self.0.finish().as_ref())
    }

    fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }
}

impl crypto::hmac::Hmac for AwsLc {
    fn with_key(&self, key: &[u8]) -> Box<dyn crypto::hmac::Key> {
        Box::new(Ours(hmac::Key::new(*self.hmac, key)))
    }

    fn hash_output_len(&self) -> usize {
        self.hmac.digest_algorithm().output_len()
    }
}

impl crypto::hmac::Key for Ours<hmac::Key> {
    fn sign_concat(&self, first: &[u8], middle: &[&[u8]], last: &[u8]) -> crypto::hmac::Tag {
        let mut signer = hmac::Context::with_key(&self.0);
        for part in [first].iter().chain(middle).chain([&last]) {
            signer.update(part);
        }
        crypto::hmac::Tag::new(signer.sign().as_ref())
    }

    fn tag_len(&self) -> usize {
        self.0.algorithm().digest_algorithm().output_len()
    }
}

impl quic::Algorithm for AwsLc {
    fn packet_key(&self, key: AeadKey, iv: Iv) -> Box<dyn quic::PacketKey> {
        let key = UnboundKey::new(self.packet, key.as_ref()).expect(KEY_FITS);
        Box::new(PacketKey(LessSafeKey::new(key), iv))
    }

    fn header_protection_key(&self, key: AeadKey) -> Box<dyn quic::HeaderProtectionKey> {
        let key = aead::quic::HeaderProtectionKey::new(self.header, key.as_ref());
        Box::new(Ours(key.expect(KEY_FITS)))
    }

    fn aead_key_len(&self) -> usize {
        self.packet.key_len()
    }
}

struct PacketKey(LessSafeKey, Iv);

impl PacketKey {
    fn nonce(&self, number: u64) -> aead::Nonce {
        aead::Nonce::assume_unique_for_key(cipher::Nonce::new(&self.1, number).0)
    }
}

impl quic::PacketKey for PacketKey {
    fn encrypt_in_place(&self, n: u64, header: &[u8], body: &mut [u8]) -> Result<quic::Tag, Error> {
        self.0
            .seal_in_place_separate_tag(self.nonce(n), Aad::from(header), body)
            .map_or(Err(Error::EncryptError), |tag| Ok(tag.as_ref().into()))
    }

    fn decrypt_in_place<'a>(
        &self,
        n: u64,
        header: &[u8],
        body: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        let opened = self.0.open_in_place(self.nonce(n), Aad::from(header), body);
        Ok(opened.or(Err(Error::DecryptError))?)
    }

    fn tag_len(&self) -> usize {
        self.0.algorithm().tag_len()
    }

    fn confidentiality_limit(&self) -> u64 {
        MAX_SEALED
    }

    fn integrity_limit(&self) -> u64 {
        MAX_FORGED
    }
}

impl Ours<aead::quic::HeaderProtectionKey> {
    /// Masks the low bits of the first byte (RFC 9001, 5.4.1), and returns the packet number's mask.
    fn mask_flags(&self, sample: &[u8], first: &mut u8) -> Result<[u8; 4], Error> {
        let [flags, number @ ..] = self.0.new_mask(sample).or(Err(Error::DecryptError))?;
        let is_long_header = *first & 0x80 != 0;
        *first ^= flags & if is_long_header { 0x0f } else { 0x1f };
        Ok(number)
    }
}

/// Masks a packet number, whose length is in the last two bits of the unmasked first byte.
fn mask_number(number: &mut [u8], mask: [u8; 4], plain_first: u8) {
    for (byte, mask) in number
        .iter_mut()
        .zip(&mask[..=usize::from(plain_first & 3)])
    {
        *byte ^= mask;
    }
}

impl quic::HeaderProtectionKey for Ours<aead::quic::HeaderProtectionKey> {
    fn encrypt_in_place(&self, sample: &[u8], first: &mut u8, n: &mut [u8]) -> Result<(), Error> {
        let plain_first = *first;
        mask_number(n, self.mask_flags(sample, first)?, plain_first);
        Ok(())
    }

    fn decrypt_in_place(&self, sample: &[u8], first: &mut u8, n: &mut [u8]) -> Result<(), Error> {
        let mask = self.mask_flags(sample, first)?;
        mask_number(n, mask, *first);
        Ok(())
    }

    fn sample_len(&self) -> usize {
        self.0.algorithm().sample_len()
    }
}

/// Refuses what a provider must offer and we never use: loading keys, and TLS records, which QUIC lacks.
#[derive(Debug)]
struct Unused;

impl crypto::KeyProvider for Unused {
    fn load_private_key(&self, _: PrivateKeyDer<'_>) -> Result<Arc<dyn sign::SigningKey>, Error> {
        Err(Error::General("only an identity can sign".into()))
    }
}

impl cipher::Tls13AeadAlgorithm for Unused {
    fn encrypter(&self, _: AeadKey, _: Iv) -> Box<dyn MessageEncrypter> {
        Box::new(Self)
    }

    fn decrypter(&self, _: AeadKey, _: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(Self)
    }

    fn key_len(&self) -> usize {
        aead::AES_256_GCM.key_len()
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

impl MessageEncrypter for Unused {
    fn encrypt(&mut self, _: OutboundPlainMessage, _: u64) -> Result<OutboundOpaqueMessage, Error> {
        Err(Error::EncryptError)
    }

    fn encrypted_payload_len(&self, plain: usize) -> usize {
        plain
    }
}

impl MessageDecrypter for Unused {
    fn decrypt<'a>(
        &mut self,
        _: InboundOpaqueMessage<'a>,
        _: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        Err(Error::DecryptError)
    }
}
