//! Opens sealed requests, and bounds the public-key work that each peer can cause.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use orthant_crypto::ExchangeSecret;
use orthant_routing::{Time, TokenBucket};
use orthant_wire::PeerKey;
use orthant_wire::store::Request;

use crate::sealer::Sealer;

/// Requests and key agreements a second through one peer; twice as many may come at once.
const PEER_RATE: u64 = 1000;
/// The rate through all peers together: about a quarter of a core.
const TOTAL_RATE: u64 = 4000;
/// The most peers whose rates are tracked at once.
const MAX_PEERS: usize = 1024;
/// How many exchange keys are kept, so that a chunk costs no key agreement.
const MAX_SEALERS: usize = 128;

pub(super) struct Gate {
    link: ExchangeSecret,
    /// The newest first.
    sealers: VecDeque<([u8; 32], Arc<Sealer>)>,
    total: TokenBucket,
    peers: BTreeMap<PeerKey, TokenBucket>,
}

impl Gate {
    pub(super) fn new(now: Time, link: ExchangeSecret) -> Self {
        Self {
            link,
            sealers: VecDeque::new(),
            total: TokenBucket::new(now, TOTAL_RATE, 2 * TOTAL_RATE),
            peers: BTreeMap::new(),
        }
    }

    /// Charges pieces of work to `peer`. Our own requests, with no peer, are free.
    pub(super) fn admit(&mut self, now: Time, peer: Option<PeerKey>, work: u64) -> bool {
        let Some(peer) = peer else { return true };
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&peer) {
            self.peers.retain(|_, bucket| !bucket.is_full(now));
            if self.peers.len() >= MAX_PEERS {
                return false;
            }
        }
        let fresh = || TokenBucket::new(now, PEER_RATE, 2 * PEER_RATE);
        self.peers.entry(peer).or_insert_with(fresh).take(now, work) && self.total.take(now, work)
    }

    /// Whether a request under this key would cost a key agreement.
    pub(super) fn is_new(&self, ephemeral: &[u8; 32]) -> bool {
        self.sealers.iter().all(|(key, _)| key != ephemeral)
    }

    pub(super) fn open(
        &mut self,
        ephemeral: [u8; 32],
        sealed: &[u8],
    ) -> Option<(Request, Arc<Sealer>)> {
        if let Some((_, sealer)) = self.sealers.iter().find(|(key, _)| *key == ephemeral) {
            return Some((sealer.open_request(sealed)?, sealer.clone()));
        }
        let sealer = Arc::new(Sealer::to_asker(&self.link, ephemeral)?);
        let request = sealer.open_request(sealed)?;
        self.sealers.truncate(MAX_SEALERS - 1);
        self.sealers.push_front((ephemeral, sealer.clone()));
        Some((request, sealer))
    }
}
