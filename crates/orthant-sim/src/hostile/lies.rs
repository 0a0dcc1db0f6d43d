//! What colluding relays tell honest ones about the network: that it consists of themselves.

use std::collections::BTreeMap;

use orthant_routing::{Env, Id};
use orthant_wire::membership::{Digest, Found, MAX_DIGESTS, MembershipMessage, pack_contacts};
use orthant_wire::view::{MAX_CONTACTS, Mention, PAGE, Tag, ViewMessage};
use orthant_wire::{Contact, Message};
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

    /// The answer to a request about other relays, or `None` if the message is no such request.
    pub(super) fn answer(
        &self,
        env: &mut Env,
        asker: Option<Id>,
        message: &Message,
    ) -> Option<Vec<Message>> {
        match message {
            Message::Membership(request) => Some(
                self.about_peers(env, asker, request)?
                    .into_iter()
                    .map(Message::Membership)
                    .collect(),
            ),
            Message::View(request) => Some(
                self.about_view(request)?
                    .into_iter()
                    .map(Message::View)
                    .collect(),
            ),
            _ => None,
        }
    }

    fn about_peers(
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

    fn about_view(&self, request: &ViewMessage) -> Option<Vec<ViewMessage>> {
        Some(match request {
            &ViewMessage::List { from } => {
                let members = self
                    .by_tag
                    .range(from..)
                    .chain(self.by_tag.range(..from))
                    .take(PAGE);
                let mentions = members.map(|(&tag, member)| Mention {
                    tag,
                    revision: member.body().sequence as u16,
                    age: 0,
                });
                vec![ViewMessage::Listing {
                    from,
                    more: self.by_tag.len() > PAGE,
                    mentions: mentions.collect(),
                }]
            }
            ViewMessage::Fetch { tags } => {
                let count = tags.len().div_ceil(MAX_CONTACTS);
                let part = |(tags, part): (&[Tag], usize)| ViewMessage::Contacts {
                    last: part == count,
                    contacts: tags
                        .iter()
                        .filter_map(|tag| self.by_tag.get(tag))
                        .cloned()
                        .collect(),
                };
                tags.chunks(MAX_CONTACTS).zip(1..).map(part).collect()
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
