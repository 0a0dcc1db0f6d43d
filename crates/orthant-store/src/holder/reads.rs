//! A holder's answers to readers. It keeps no state for them.

use orthant_overlay::Overlay;
use orthant_routing::Env;
use orthant_wire::Codec;
use orthant_wire::store::{
    Answer, Ask, Envelope, Inline, Item, Location, MAX_EXCHANGE, Page, Query, Reply,
};

use super::{Asker, Holder};
use crate::transfer::{WINDOW, chunks};
use crate::{Access, Action, HOLDERS};

/// A reply with no referrals and no items: two counts, a kind, a clock and two cursors.
const EMPTY_PAGE: usize = 2 + 1 + 8 + 32 + 33;

impl Holder {
    /// Whether a request on its way to a nearer relay ends here (Olszak §7.3).
    pub(super) fn answers_in_passing(
        &self,
        env: &Env,
        overlay: &Overlay,
        envelope: &Envelope,
    ) -> bool {
        let Envelope::Request(request) = envelope else {
            return false;
        };
        let (location, found) = match &request.ask {
            Ask::List { query, .. } => {
                let mut held = self.held(env.now, &query.location);
                (&query.location, held.any(|header| query.matches(header)))
            }
            Ask::Fetch {
                location, digest, ..
            } => {
                let mut held = self.held(env.now, location);
                (location, held.any(|header| header.digest == *digest))
            }
            _ => return false,
        };
        let spread = self.shelf.place(location).map_or(1, |place| place.spread);
        let count = HOLDERS * usize::from(spread.max(1));
        found && (self.surroundings(overlay)).is_among(overlay, &location.key, count)
    }

    pub(super) fn list(
        &mut self,
        env: &mut Env,
        overlay: &mut Overlay,
        mut asker: Asker,
        query: &Query,
        mut from: [u8; 32],
    ) {
        let mut items = self.items(env, &asker, query, from).into_iter().peekable();
        for _ in 0..WINDOW {
            let referrals = std::mem::take(&mut asker.referrals);
            let referred: usize = referrals.iter().map(|it| it.encoded_len()).sum();
            let mut room = MAX_EXCHANGE - EMPTY_PAGE - referred;
            let mut listed = Vec::new();
            while let Some((item, len)) = items.next_if(|(_, len)| *len <= room) {
                room -= len;
                listed.push(item);
            }
            let next = items.peek().map(|(item, _)| item.header.signer);
            let answer = Answer::Page(Page {
                clock: env.unix_time,
                from,
                next,
                items: listed,
            });
            asker.reply(env, overlay, Reply { referrals, answer });
            let Some(next) = next else { break };
            from = next;
        }
    }

    /// What the asker may see, each with the length of its encoding.
    fn items(
        &mut self,
        env: &Env,
        asker: &Asker,
        query: &Query,
        from: [u8; 32],
    ) -> Vec<(Item, usize)> {
        let Some(place) = self.shelf.place_mut(&query.location) else {
            return Vec::new();
        };
        place.reads = place.reads.saturating_add(1);
        let visible = place.entries.iter().filter(|held| {
            let access = Access {
                action: Action::Get,
                header: &held.header,
                sender: asker.sender,
            };
            held.header.signer >= from && query.matches(&held.header) && self.policy.allows(&access)
        });
        let items = visible.map(|held| {
            let mut item = Item {
                header: (*held.header).clone(),
                remaining: held.remaining(env.now),
                body: None,
            };
            let mut len = item.encode().len();
            if let Some(body) = held.live_body(env.now)
                && EMPTY_PAGE + len + 2 + body.len() <= MAX_EXCHANGE
            {
                len += 2 + body.len();
                item.body = Some(Inline(body.to_vec()));
            }
            (item, len)
        });
        items.collect()
    }

    pub(super) fn fetch(
        &mut self,
        env: &mut Env,
        overlay: &mut Overlay,
        asker: Asker,
        (location, digest): (Location, [u8; 32]),
        wanted: u64,
    ) {
        let entries = self.shelf.place(&location).into_iter();
        let found = entries
            .flat_map(|place| &place.entries)
            .filter(|held| held.header.digest == digest)
            .find_map(|held| Some((held.header.clone(), held.live_body(env.now)?.clone())));
        match found {
            Some((header, body)) if self.allows(Action::Get, &header, asker.sender) => {
                for chunk in chunks(digest, &body, wanted) {
                    asker.answer(env, overlay, Answer::Chunk(chunk));
                }
            }
            _ => asker.answer(env, overlay, Answer::Gone(digest)),
        }
    }
}
