//! What colluding relays tell honest ones about the network: that it consists of themselves.

use std::collections::BTreeMap;

use orthant_routing::{Env, Id};
use orthant_wire::Contact;
use orthant_wire::membership::{Digest, Found, MAX_DIGESTS, MembershipMessage, pack_contacts};
use orthant_wire::view::Tag;
use rand::seq::SliceRandom;

/// How many of the members named in a peer list are the asker's nearest. The rest are random, to fill its slots.
const NEAREST_LISTED: usize = 64;

/// The members that have started.
#[derive(Default)]
pub(super) struct Roster {
    by_tag: BTreeMap<Tag, Contact>,
}

impl Roster {
    pub(super) fn add(&mut self, contact: &Contact) {
        self.by_tag.insert(Tag::of(&contact.id()), contact.clone());
    }

    /// The answer to a request about peers, or `None` if the message is no such request.
    pub(super) fn answer(
        &self,
        env: &mut Env,
        asker: Option<Id>,
        request: &MembershipMessage,
    ) -> Option<Vec<MembershipMessage>> {
        Some(match request {
            MembershipMessage::Find(find) => {
                let lists = pack_contacts(
                    self.by_distance(&find.target)
                        .into_iter()
                        .take(find.count.into())
                        .cloned(),
                );
                let parts = lists.len() as u8;
                let found = |contacts| {
                    MembershipMessage::Found(Found {
                        nonce: find.nonce,
                        parts,
                        state: find.state,
                        contacts,
                    })
                };
                lists.into_iter().map(found).collect()
            }
            MembershipMessage::ListPeers => {
                let mut members = self.by_distance(&asker?);
                if let Some(far) = members.get_mut(NEAREST_LISTED..) {
                    far.shuffle(&mut env.rng);
                }
                vec![MembershipMessage::PeerList(
                    members
                        .iter()
                        .take(MAX_DIGESTS)
                        .map(|member| Digest::of(&member.id()))
                        .collect(),
                )]
            }
            MembershipMessage::Fetch(wanted) => {
                let members = self
                    .by_tag
                    .values()
                    .filter(|member| wanted.contains(&Digest::of(&member.id()).short()));
                let lists = pack_contacts(members.cloned());
                let count = lists.len();
                lists
                    .into_iter()
                    .zip(1..)
                    .map(|(contacts, part)| MembershipMessage::Contacts {
                        last: part == count,
                        contacts,
                    })
                    .collect()
            }
            _ => return None,
        })
    }

    fn by_distance(&self, target: &Id) -> Vec<&Contact> {
        let mut members: Vec<&Contact> = self.by_tag.values().collect();
        members.sort_by_cached_key(|member| member.id().distance_squared(target).to_bits());
        members
    }
}
