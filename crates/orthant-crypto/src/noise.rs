//! Noise handshakes through `snow`. Transport keys are taken out for [`CellKey`](crate::CellKey).

use orthant_routing::Random;
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, DefaultResolver};
use snow::types::{Cipher, Dh, Hash};

use crate::{CellKey, ExchangeSecret, Rejected, Secret, TAG_LEN};

/// The most that a handshake message adds to its payload: two keys and two tags.
const MAX_OVERHEAD: usize = 2 * (32 + TAG_LEN);
const KEYS_FIT: &str = "callers bring the keys that their pattern needs";
/// The top bit of an X25519 public key. The exchange ignores it, but Noise's transcript covers it.
const MARK: u8 = 0x80;

/// Whether a first message came from [`Handshake::marked_initiator`].
pub fn is_marked(message: &[u8; 48]) -> bool {
    message[31] & MARK != 0
}

/// The handshakes in use, all over `25519_AESGCM_BLAKE2s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Links: the responder is known, and the initiator hidden. ML-KEM gives the pre-shared key.
    XkPsk2,
    /// Circuit hops: no static keys, since the responder signs. ML-KEM gives the pre-shared key.
    NnPsk2,
    /// Links of protocol 1, with the network's pre-shared key.
    XkPsk3,
    /// Session envelopes, and hops of protocol 1: a known responder and an anonymous initiator.
    Nk,
    /// Envelopes to whoever is nearest a key: the responder says who it is.
    Nx,
}

impl Pattern {
    fn name(self) -> &'static str {
        match self {
            Self::XkPsk2 => "Noise_XKpsk2_25519_AESGCM_BLAKE2s",
            Self::NnPsk2 => "Noise_NNpsk2_25519_AESGCM_BLAKE2s",
            Self::XkPsk3 => "Noise_XKpsk3_25519_AESGCM_BLAKE2s",
            Self::Nk => "Noise_NK_25519_AESGCM_BLAKE2s",
            Self::Nx => "Noise_NX_25519_AESGCM_BLAKE2s",
        }
    }
}

/// What one side brings to a handshake; its pattern says which are needed.
#[derive(Clone, Copy, Default)]
pub struct HandshakeKeys<'a> {
    /// Bytes that both sides must agree on.
    pub prologue: &'a [u8],
    /// Our static key.
    pub local: Option<&'a ExchangeSecret>,
    /// Their static key.
    pub remote: Option<&'a [u8; 32]>,
    /// The network's pre-shared key, for a link; all zeros if absent.
    pub psk: Option<&'a Secret>,
}

impl HandshakeKeys<'_> {
    pub(crate) fn psk_bytes(&self) -> &[u8; 32] {
        self.psk.map_or(&[0; 32], Secret::expose)
    }
}

/// The two keys that a finished handshake leaves.
pub struct TransportKeys {
    /// For what we send.
    pub send: Secret,
    /// For what we receive.
    pub receive: Secret,
}

/// One side of a handshake in progress. A message that fails to read leaves it usable.
pub struct Handshake(Box<snow::HandshakeState>);

impl Handshake {
    /// The side that writes first.
    pub fn initiator(rng: &mut Random, pattern: Pattern, keys: HandshakeKeys<'_>) -> Self {
        Self::build(Resolver::new(rng, 0), pattern, keys, true).expect(KEYS_FIT)
    }

    /// The same, with a mark in its first message. A responder that does not look for the mark is
    /// not affected by it, and the message fails to read if anyone removes it.
    pub fn marked_initiator(rng: &mut Random, pattern: Pattern, keys: HandshakeKeys<'_>) -> Self {
        Self::build(Resolver::new(rng, MARK), pattern, keys, true).expect(KEYS_FIT)
    }

    /// The side that reads first.
    pub fn responder(rng: &mut Random, pattern: Pattern, keys: HandshakeKeys<'_>) -> Self {
        Self::build(Resolver::new(rng, 0), pattern, keys, false).expect(KEYS_FIT)
    }

    fn build(
        resolver: Box<Resolver>,
        pattern: Pattern,
        keys: HandshakeKeys<'_>,
        initiator: bool,
    ) -> Result<Self, snow::Error> {
        let mut builder = snow::Builder::with_resolver(pattern.name().parse()?, resolver)
            .prologue(keys.prologue)?;
        if let Some(local) = keys.local {
            builder = builder.local_private_key(local.expose())?;
        }
        if let Some(remote) = keys.remote {
            builder = builder.remote_public_key(remote)?;
        }
        if pattern == Pattern::XkPsk3 {
            builder = builder.psk(3, keys.psk_bytes())?;
        }
        let state = if initiator {
            builder.build_initiator()
        } else {
            builder.build_responder()
        };
        Ok(Self(Box::new(state?)))
    }

    /// Our next message. Fails if their key is of low order, or it is not our turn.
    pub fn write(&mut self, payload: &[u8]) -> Result<Vec<u8>, Rejected> {
        let mut message = vec![0; payload.len() + MAX_OVERHEAD];
        let len = self
            .0
            .write_message(payload, &mut message)
            .map_err(|_| Rejected)?;
        message.truncate(len);
        Ok(message)
    }

    /// The payload of their next message.
    pub fn read(&mut self, message: &[u8]) -> Result<Vec<u8>, Rejected> {
        let mut payload = vec![0; message.len()];
        let len = self
            .0
            .read_message(message, &mut payload)
            .map_err(|_| Rejected)?;
        payload.truncate(len);
        Ok(payload)
    }

    /// Lends `psk` to the step that handles the second message. `snow` would never erase its copy.
    pub(crate) fn with_psk2(
        &mut self,
        psk: &Secret,
        step: impl FnOnce(&mut Self) -> Result<Vec<u8>, Rejected>,
    ) -> Result<Vec<u8>, Rejected> {
        self.0.set_psk(2, psk.expose()).map_err(|_| Rejected)?;
        let outcome = step(self);
        self.0.set_psk(2, &[0; 32]).map_err(|_| Rejected)?;
        outcome
    }

    /// Noise's hash of the handshake so far.
    pub fn transcript(&self) -> &[u8] {
        self.0.get_handshake_hash()
    }

    /// Their static key, once known.
    pub fn remote_static(&self) -> Option<[u8; 32]> {
        self.0.get_remote_static()?.try_into().ok()
    }

    /// The transport keys. Fails if messages are still to come.
    pub fn finish(mut self) -> Result<TransportKeys, Rejected> {
        if !self.0.is_handshake_finished() {
            return Err(Rejected);
        }
        let (first, second) = self.0.dangerously_get_raw_split();
        let (first, second) = (Secret::new(first), Secret::new(second));
        let (send, receive) = if self.0.is_initiator() {
            (first, second)
        } else {
            (second, first)
        };
        Ok(TransportKeys { send, receive })
    }
}

/// Gives `snow` keys that are erased, an X25519 that refuses low-order points, and our randomness.
struct Resolver {
    ephemeral: Secret,
    /// Bits to set in the last byte of the ephemeral public key.
    mark: u8,
}

impl Resolver {
    fn new(rng: &mut Random, mark: u8) -> Box<Self> {
        let ephemeral = Secret::random(rng);
        Box::new(Self { ephemeral, mark })
    }
}

impl CryptoResolver for Resolver {
    fn resolve_rng(&self) -> Option<Box<dyn snow::types::Random>> {
        Some(Box::new(Ephemeral(Secret::new(*self.ephemeral.expose()))))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn Dh>> {
        Some(Box::new(X25519 {
            secret: None,
            public: [0; 32],
            mark: self.mark,
        }))
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn Hash>> {
        DefaultResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, _: &CipherChoice) -> Option<Box<dyn Cipher>> {
        Some(Box::new(AesGcm(None)))
    }
}

/// All the randomness that a handshake needs: its one ephemeral key.
struct Ephemeral(Secret);

impl snow::types::Random for Ephemeral {
    fn try_fill_bytes(&mut self, dest: &mut [u8]) -> Result<(), snow::Error> {
        let key: &mut [u8; 32] = dest.try_into().map_err(|_| snow::Error::Rng)?;
        *key = *self.0.expose();
        Ok(())
    }
}

struct X25519 {
    secret: Option<ExchangeSecret>,
    public: [u8; 32],
    mark: u8,
}

impl Dh for X25519 {
    fn name(&self) -> &'static str {
        "25519"
    }

    fn pub_len(&self) -> usize {
        32
    }

    fn priv_len(&self) -> usize {
        32
    }

    fn set(&mut self, secret: &[u8]) {
        self.secret = secret
            .try_into()
            .ok()
            .map(|bytes| ExchangeSecret::new(&Secret::new(bytes)));
        self.public = self.secret.as_ref().map_or([0; 32], |key| *key.public());
    }

    fn generate(&mut self, rng: &mut dyn snow::types::Random) -> Result<(), snow::Error> {
        let mut secret = zeroize::Zeroizing::new([0; 32]);
        rng.try_fill_bytes(secret.as_mut())?;
        self.set(secret.as_ref());
        self.public[31] |= self.mark;
        Ok(())
    }

    fn pubkey(&self) -> &[u8] {
        &self.public
    }

    fn privkey(&self) -> &[u8] {
        self.secret.as_ref().map_or(&[0; 32], |key| key.expose())
    }

    fn dh(&self, theirs: &[u8], out: &mut [u8]) -> Result<(), snow::Error> {
        let (secret, theirs) = self
            .secret
            .as_ref()
            .zip(theirs.first_chunk())
            .ok_or(snow::Error::Dh)?;
        let shared = secret.agree(theirs).map_err(|_| snow::Error::Dh)?;
        out[..32].copy_from_slice(shared.expose());
        Ok(())
    }
}

struct AesGcm(Option<Secret>);

impl AesGcm {
    fn key(&self) -> CellKey {
        CellKey::new(self.0.as_ref().expect("snow sets a key before it uses one"))
    }
}

impl Cipher for AesGcm {
    fn name(&self) -> &'static str {
        "AESGCM"
    }

    fn set(&mut self, key: &[u8; 32]) {
        self.0 = Some(Secret::new(*key));
    }

    fn encrypt(&self, nonce: u64, associated: &[u8], plaintext: &[u8], out: &mut [u8]) -> usize {
        let (body, tag) = out.split_at_mut(plaintext.len());
        body.copy_from_slice(plaintext);
        tag[..TAG_LEN].copy_from_slice(&self.key().seal(nonce, associated, body));
        plaintext.len() + TAG_LEN
    }

    fn decrypt(
        &self,
        nonce: u64,
        associated: &[u8],
        sealed: &[u8],
        out: &mut [u8],
    ) -> Result<usize, snow::Error> {
        let (ciphertext, tag) = sealed
            .split_last_chunk::<TAG_LEN>()
            .ok_or(snow::Error::Decrypt)?;
        let body = out
            .get_mut(..ciphertext.len())
            .ok_or(snow::Error::Decrypt)?;
        body.copy_from_slice(ciphertext);
        self.key()
            .open(nonce, associated, body, tag)
            .map_err(|_| snow::Error::Decrypt)?;
        Ok(body.len())
    }
}
