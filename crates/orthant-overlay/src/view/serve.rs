//! A relay's answers to requests for its view.

use orthant_routing::Time;
use orthant_wire::view::{CONTACTS_ROOM, MAX_CONTACTS, Mention, PAGE, Tag, ViewMessage};

use super::{RelayView, revision, seconds};

impl RelayView {
    /// The page that starts at `from`.
    pub(crate) fn listing(&self, now: Time, from: Tag) -> ViewMessage {
        let lifetime = self.lifetime();
        let mut listed = self.starting_at(from).filter_map(|member| {
            let age = seconds(now).saturating_sub(member.heard).max(0);
            (!member.silent && age < lifetime).then(|| Mention {
                tag: member.tag,
                revision: revision(&member.contact),
                age: age as u16,
            })
        });
        let mentions = listed.by_ref().take(PAGE).collect();
        ViewMessage::Listing {
            from,
            more: listed.next().is_some(),
            mentions,
        }
    }

    /// The contacts that we hold of `tags`, in as few messages as hold them.
    pub(crate) fn contacts(&self, tags: &[Tag]) -> Vec<ViewMessage> {
        let mut messages = Vec::new();
        let (mut contacts, mut used) = (Vec::new(), 0);
        for index in tags.iter().filter_map(|&tag| self.find(tag).ok()) {
            let contact = &self.members[index].contact;
            if contacts.len() == MAX_CONTACTS || used + contact.encoded_len() > CONTACTS_ROOM {
                messages.push(ViewMessage::Contacts {
                    last: false,
                    contacts: std::mem::take(&mut contacts),
                });
                used = 0;
            }
            used += contact.encoded_len();
            contacts.push(contact.clone());
        }
        messages.push(ViewMessage::Contacts {
            last: true,
            contacts,
        });
        messages
    }
}
