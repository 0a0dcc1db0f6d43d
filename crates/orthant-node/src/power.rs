//! What an idle client spends: the links that it keeps, and the setting that spends least.

use orthant_link::Links;

use crate::{NodeConfig, Stack};

impl NodeConfig {
    /// Trades a slower first call for fewer bytes and wake-ups, in every layer of a client.
    pub fn save_power(&mut self) {
        self.links.low_power = true;
        self.stack.overlay.low_power = true;
        self.stack.onion.low_power = true;
    }
}

/// Has the links keep those to our circuits' guards, so that circuits need few keepalives of their own.
pub(crate) fn keep_guard_links(links: &mut Links, stack: &Stack) {
    let is_hosting = stack.onion.hosts().next().is_some();
    links.keep(stack.onion.first_hops(), is_hosting);
}
