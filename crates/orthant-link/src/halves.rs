//! Joins the halves of split cells.

use orthant_wire::MAX_MESSAGE;
use orthant_wire::datagram::TransportHeader;

/// Halves that may wait for their partners, over all links. A newcomer takes its place from the old.
const PLACES: usize = 2048;

#[derive(Clone, Default)]
struct Place {
    /// The header of the pair's first half, and whether the half that waits is the second.
    waiting: Option<(TransportHeader, bool)>,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Halves {
    places: Vec<Place>,
}

impl Halves {
    /// Takes one half. With both there, writes the message to `joined` and returns its length.
    pub(crate) fn join(
        &mut self,
        header: TransportHeader,
        is_second: bool,
        bytes: &[u8],
        joined: &mut [u8; MAX_MESSAGE],
    ) -> Option<usize> {
        let pair = TransportHeader {
            counter: header.counter.wrapping_sub(is_second.into()),
            ..header
        };
        self.places.resize_with(PLACES, Place::default);
        let place =
            &mut self.places[pair.receiver.wrapping_add(pair.counter / 2) as usize % PLACES];
        if place.waiting.take() != Some((pair, !is_second)) {
            place.waiting = Some((pair, is_second));
            place.bytes.clear();
            place.bytes.extend_from_slice(bytes);
            return None;
        }
        let (first, second) = if is_second {
            (&place.bytes[..], bytes)
        } else {
            (bytes, &place.bytes[..])
        };
        let message = joined.get_mut(..first.len() + second.len())?;
        message[..first.len()].copy_from_slice(first);
        message[first.len()..].copy_from_slice(second);
        Some(message.len())
    }
}
