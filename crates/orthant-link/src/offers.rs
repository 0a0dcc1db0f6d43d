//! What the size of an offer calls for: joining its halves, and care in where it is sent.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use orthant_routing::Time;
use orthant_wire::HybridOffer;
use orthant_wire::datagram::{Half, OFFER_HALF};

use crate::listener::Caller;

/// Halves that may wait for their partners. A newcomer takes its place from the old.
pub(crate) const PLACES: u32 = 1024;
/// Addresses that may have an unanswered blind offer, and how long each counts.
pub(crate) const MAX_BLIND: usize = 64;
pub(crate) const BLIND_FOR: Duration = Duration::from_secs(180);

/// The halves of offers that a relay has received.
#[derive(Default)]
pub(crate) struct OfferHalves(pub HashMap<u32, (Caller, Half<OFFER_HALF>)>);

impl OfferHalves {
    /// Takes one half, and returns the offer if the other was waiting. That uses up both.
    pub(crate) fn join(
        &mut self,
        caller: Caller,
        half: Half<OFFER_HALF>,
    ) -> Option<Box<HybridOffer>> {
        let place = caller.index % PLACES;
        let waiting = self.0.remove(&place).filter(|(owner, _)| *owner == caller);
        let whole = waiting.and_then(|(_, other)| half.join(&other));
        if whole.is_none() {
            self.0.insert(place, (caller, half));
        }
        whole?.try_into().ok()
    }
}

/// Offers that went to addresses which had shown no sign of life.
///
/// Such an offer saves a round trip. But anyone can sign a contact with a victim's address and have us
/// dial it, so few may go unanswered, and only one to each address.
#[derive(Default)]
pub(crate) struct BlindOffers(VecDeque<(Time, SocketAddr)>);

impl BlindOffers {
    /// Whether one may go to `address` now. If so, it is counted.
    pub(crate) fn take(&mut self, now: Time, address: SocketAddr) -> bool {
        self.0.retain(|&(sent, _)| now.since(sent) < BLIND_FOR);
        let allowed = self.0.len() < MAX_BLIND && self.0.iter().all(|&(_, to)| to != address);
        if allowed {
            self.0.push_back((now, address));
        }
        allowed
    }

    /// Stops counting the offer to `address`.
    pub(crate) fn answered(&mut self, address: SocketAddr) {
        self.0.retain(|&(_, to)| to != address);
    }
}
