//! A client's first hops.

use orthant_routing::{Id, Time};
use orthant_wire::Contact;

/// The most guards, and the most other relays, that are kept as first hops.
const MAX_ENTRIES: usize = 64;

struct Entry {
    contact: Contact,
    silent_since: Option<Time>,
}

/// The relays that a client sends through: its guards or, while it has none, those it started from.
#[derive(Default)]
pub(crate) struct Entries {
    guards: Vec<Entry>,
    sources: Vec<Entry>,
}

impl Entries {
    pub(crate) fn set_guards(&mut self, guards: Vec<Contact>) {
        let entry = |contact: Contact| {
            let known = self
                .guards
                .iter()
                .chain(&self.sources)
                .find(|entry| entry.contact == contact);
            Entry {
                silent_since: known.and_then(|entry| entry.silent_since),
                contact,
            }
        };
        self.guards = guards.into_iter().take(MAX_ENTRIES).map(entry).collect();
    }

    /// Notes a relay that has served us its view.
    pub(crate) fn add_source(&mut self, contact: &Contact) {
        if self
            .sources
            .iter()
            .all(|entry| entry.contact.id() != contact.id())
        {
            self.sources.truncate(MAX_ENTRIES - 1);
            self.sources.push(Entry {
                contact: contact.clone(),
                silent_since: None,
            });
        }
    }

    /// Notes that a relay fell silent at some time, or with `None` that it spoke.
    pub(crate) fn set_silent(&mut self, id: &Id, since: Option<Time>) {
        for entry in self.guards.iter_mut().chain(&mut self.sources) {
            if entry.contact.id() == *id {
                entry.silent_since = since;
            }
        }
    }

    /// Those that answer, in order of preference; if none does, the one that has had longest to recover.
    pub(crate) fn usable(&self) -> Vec<&Contact> {
        let entries = if self.guards.is_empty() {
            &self.sources
        } else {
            &self.guards
        };
        let best = entries.iter().map(|entry| entry.silent_since).min();
        entries
            .iter()
            .filter(|entry| Some(entry.silent_since) == best)
            .map(|entry| &entry.contact)
            .collect()
    }

    /// The first hop of an attempt. Each new one sees who we are, so only every other retry moves on.
    pub(crate) fn choose(&self, attempt: u8) -> Option<&Contact> {
        self.usable()
            .into_iter()
            .cycle()
            .nth(usize::from(attempt / 2))
    }
}
