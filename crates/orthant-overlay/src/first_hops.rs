//! A client's first hops.

use orthant_routing::{Id, Time};
use orthant_wire::Contact;

/// The most guards, and the most other relays, that are kept as first hops.
const MAX_KEPT: usize = 64;

struct FirstHop {
    contact: Contact,
    silent_since: Option<Time>,
}

/// The relays that a client sends through: its guards or, while it has none, those it started from.
#[derive(Default)]
pub(crate) struct FirstHops {
    guards: Vec<FirstHop>,
    sources: Vec<FirstHop>,
}

impl FirstHops {
    pub(crate) fn set_guards(&mut self, guards: Vec<Contact>) {
        let hop = |contact: Contact| {
            let known = self
                .guards
                .iter()
                .chain(&self.sources)
                .find(|hop| hop.contact == contact);
            FirstHop {
                silent_since: known.and_then(|hop| hop.silent_since),
                contact,
            }
        };
        self.guards = guards.into_iter().take(MAX_KEPT).map(hop).collect();
    }

    /// Notes a relay that has served us its view.
    pub(crate) fn add_source(&mut self, contact: &Contact) {
        if self
            .sources
            .iter()
            .all(|hop| hop.contact.id() != contact.id())
        {
            self.sources.truncate(MAX_KEPT - 1);
            self.sources.push(FirstHop {
                contact: contact.clone(),
                silent_since: None,
            });
        }
    }

    /// Notes that a relay fell silent at some time, or with `None` that it spoke.
    pub(crate) fn set_silent(&mut self, id: &Id, since: Option<Time>) {
        for hop in self.guards.iter_mut().chain(&mut self.sources) {
            if hop.contact.id() == *id {
                hop.silent_since = since;
            }
        }
    }

    /// The first hops that answer, in order of preference. If none does, the one that fell silent longest ago.
    pub(crate) fn usable(&self) -> Vec<&Contact> {
        let first_hops = if self.guards.is_empty() {
            &self.sources
        } else {
            &self.guards
        };
        let best = first_hops.iter().map(|hop| hop.silent_since).min();
        first_hops
            .iter()
            .filter(|hop| Some(hop.silent_since) == best)
            .map(|hop| &hop.contact)
            .collect()
    }

    /// The first hop of an attempt. It changes only every other retry, since each new one learns our address.
    pub(crate) fn choose(&self, attempt: u8) -> Option<&Contact> {
        self.usable()
            .into_iter()
            .cycle()
            .nth(usize::from(attempt / 2))
    }
}
