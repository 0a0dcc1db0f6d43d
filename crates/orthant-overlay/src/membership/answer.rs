//! Telling others about our peers. Only active peers are named, and all of those were verified.

use orthant_routing::{HopOptions, RouteState, Table};
use orthant_wire::Peer;
use orthant_wire::membership::{
    Digest, Find, Found, MAX_CONTACTS, MAX_DIGESTS, MembershipMessage, pack_contacts,
};

use super::Membership;

impl Membership {
    pub(super) fn answer_find(&mut self, from: &Peer, find: &Find) {
        let asker = from.contact().map(|relay| relay.id());
        let options = HopOptions {
            secure: find.secure,
            ignore_exact: find.ignore_exact,
            exact: true,
            avoid: asker.as_slice(),
            ..HopOptions::default()
        };
        let mut state = find.state.unwrap_or(RouteState::euclidean(self.own.id()));
        let hops = if find.progress_only {
            self.tables
                .best_hops(&find.target, &mut state, &options, find.count.into())
        } else {
            self.tables
                .search_hops(&find.target, &mut state, &options, find.count.into())
        };
        let lists = pack_contacts(hops.into_iter().map(|peer| peer.contact.clone()));
        let (parts, state) = (lists.len() as u8, find.state.and(Some(state)));
        for contacts in lists {
            let found = Found {
                nonce: find.nonce,
                parts,
                state,
                contacts,
            };
            self.outbox
                .push_back((from.clone(), MembershipMessage::Found(found)));
        }
    }

    pub(super) fn answer_list(&mut self, from: &Peer) {
        self.outbox
            .push_back((from.clone(), MembershipMessage::PeerList(self.digests())));
    }

    pub(super) fn answer_fetch(&mut self, from: &Peer, wanted: &[[u8; 4]]) {
        let matching = self
            .tables
            .active()
            .filter(|(id, _)| wanted.contains(&Digest::of(id).short()));
        let lists = pack_contacts(
            matching
                .take(2 * MAX_CONTACTS)
                .map(|(_, peer)| peer.contact.clone()),
        );
        let count = lists.len();
        for (index, contacts) in lists.into_iter().enumerate() {
            let answer = MembershipMessage::Contacts {
                last: index + 1 == count,
                contacts,
            };
            self.outbox.push_back((from.clone(), answer));
        }
    }

    /// As many peers as one message holds, and all neighbours among them.
    pub(super) fn digests(&self) -> Vec<Digest> {
        let mut digests: Vec<Digest> = self.tables.active().map(|(id, _)| Digest::of(id)).collect();
        if digests.len() > MAX_DIGESTS {
            let neighbours: Vec<Digest> = self
                .tables
                .active_in(Table::Neighbourhood)
                .map(|(id, _)| Digest::of(id))
                .collect();
            digests.sort_by_key(|digest| !neighbours.contains(digest));
            digests.truncate(MAX_DIGESTS);
        }
        digests
    }
}
