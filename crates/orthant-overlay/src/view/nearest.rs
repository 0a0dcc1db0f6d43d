//! Finding the one relay nearest to a key without reading the whole view, since peers can ask for that.

use orthant_routing::{DIMENSIONS, Id};
use orthant_wire::Contact;
use orthant_wire::view::Tag;

use super::{Member, RelayView};

/// So few members are compared one by one.
const LEAF: usize = 8;

impl RelayView {
    /// The relay nearest to `key`.
    pub(crate) fn nearest_one(&self, key: &Id) -> Option<&Contact> {
        let mut best = (f64::INFINITY, None);
        descend(&self.members, 0, key, &mut best);
        best.1
    }
}

/// Members whose tags share their first `bits` bits lie in one box, which the next bit halves.
fn descend<'a>(members: &'a [Member], bits: u32, key: &Id, best: &mut (f64, Option<&'a Contact>)) {
    if members
        .first()
        .is_none_or(|first| gap(&first.card.contact.id(), bits, key) >= best.0)
    {
        return;
    }
    if members.len() <= LEAF || bits == u64::BITS {
        for member in members.iter().filter(|member| !member.silent) {
            let distance = member.card.contact.id().distance_squared(key);
            if distance < best.0 {
                *best = (distance, Some(&member.card.contact));
            }
        }
        return;
    }
    let is_low = |tag: Tag| (tag.0 << bits).leading_zeros() > 0;
    let (low, high) = members.split_at(members.partition_point(|member| is_low(member.tag)));
    for half in if is_low(Tag::of(key)) {
        [low, high]
    } else {
        [high, low]
    } {
        descend(half, bits + 1, key, best);
    }
}

/// The squared distance from `key` to the box of the IDs that share `bits` bits with `member`.
fn gap(member: &Id, bits: u32, key: &Id) -> f64 {
    let axes = member
        .coordinates()
        .into_iter()
        .zip(key.coordinates())
        .zip(0..);
    axes.map(|((member, key), axis)| {
        let free = u32::MAX >> bits.saturating_sub(axis).div_ceil(DIMENSIONS as u32);
        let (low, high) = (member & !free, member | free);
        let apart = if (low..=high).contains(&key) {
            0
        } else {
            low.wrapping_sub(key).min(key.wrapping_sub(high))
        };
        f64::from(apart).powi(2)
    })
    .sum()
}

#[cfg(test)]
mod tests {
    use orthant_crypto::{Identity, NetworkParams};
    use orthant_routing::Env;
    use orthant_wire::view::Card;

    use super::*;
    use crate::ViewConfig;

    #[test]
    fn agrees_with_reading_the_whole_view() {
        let (mut env, network) = (Env::seeded(1), NetworkParams::new([1; 32], 0, true, None));
        let mut view = RelayView::new(&mut env, ViewConfig::default(), network.clone());
        assert!(view.nearest_one(&Id::random(&mut env.rng)).is_none());
        for port in 1..=500 {
            let contact = network.sign_contact(
                &Identity::generate(&mut env.rng),
                1,
                vec![([127, 0, 0, 1], port).into()],
            );
            let card = Card {
                contact: contact.clone(),
                address: 0,
                profile: None,
            };
            assert!(view.insert(card, true));
            if port % 5 == 0 {
                view.update(&contact.id(), |member| member.silent = true);
            }
        }
        for _ in 0..500 {
            let key = Id::random(&mut env.rng);
            assert_eq!(view.nearest_one(&key), view.nearest(&key, 1).first());
        }
    }
}
