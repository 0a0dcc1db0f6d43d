//! What a victim uses its circuits for: requests, visits, and a service's gateways and descriptors.

use std::time::Duration;

use orthant_onion::{Errand, Finding, GATEWAYS, Host, HostId, OnionEvent, Purpose};
use orthant_wire::circuit::{Command, Gateway};
use orthant_wire::{Contact, Peer, TunnelId};

use super::victim::{Target, Victim};

/// A call's default timeout.
pub(super) const TIMEOUT: Duration = Duration::from_secs(30);
/// The most channels that a session lets race.
const RIVALS: usize = 3;

impl Victim<'_> {
    /// Lets the node do what it has to for `span`.
    pub(super) fn run_for(&mut self, span: Duration) {
        let end = self.env.now + span;
        while self.next_event(end).is_some() {}
    }

    /// Asks `targets` in turn until one answers, as a session's dial does. False if the call times out.
    ///
    /// The owner's findings alone decide when a rival starts, and whether it goes to the next target.
    pub(super) fn ask(&mut self, errand: Errand, targets: &[(Purpose, Target)]) -> bool {
        let (end, failed_before) = (
            self.env.now + TIMEOUT,
            self.owner.troubles(errand).at_gateways,
        );
        let (mut open, mut troubles) = (Vec::new(), None);
        let answered = loop {
            let latest = self.owner.troubles(errand);
            if troubles.replace(latest) != Some(latest) || open.is_empty() {
                let turn = (latest.at_gateways - failed_before) as usize;
                let (purpose, target) = &targets[turn % targets.len()];
                if open.len() == RIVALS {
                    self.owner.close(&mut self.out, open.remove(1));
                }
                let tunnel = self.open(purpose.clone(), errand);
                open.push(tunnel);
                let command = match purpose {
                    Purpose::Visit(_) => Command::Data(vec![*target as u8]),
                    _ => Command::Tunnel(vec![*target as u8]),
                };
                (self.owner).send(&mut self.env, &mut self.out, tunnel, command);
            }
            match self.next_event(end) {
                Some(
                    OnionEvent::Data(tunnel, _) | OnionEvent::Tunnelled(Peer::Tunnel(tunnel), _),
                ) if open.contains(&tunnel) => break true,
                Some(OnionEvent::TunnelLost(tunnel)) => open.retain(|it| *it != tunnel),
                Some(_) => {}
                None => break false,
            }
        };
        for tunnel in open {
            self.owner.close(&mut self.out, tunnel);
        }
        answered
    }

    /// Asks `holders` in turn until one answers, as the reading of a descriptor does.
    pub(super) fn fetch(&mut self, errand: Errand, holders: &[Target]) -> bool {
        let (end, mut turn, mut open) = (self.env.now + TIMEOUT, 0, None);
        let answered = loop {
            let finding = open.and_then(|it| self.owner.finding(it));
            if let Some(tunnel) = open.take_if(|_| finding == Some(Finding::Circuit)) {
                self.owner.close(&mut self.out, tunnel);
            }
            turn += usize::from(finding == Some(Finding::Beyond));
            if open.is_none() || finding.is_some() {
                let tunnel = *open.get_or_insert_with(|| self.open(Purpose::Overlay, errand));
                let command = Command::Tunnel(vec![holders[turn % holders.len()] as u8]);
                (self.owner).send(&mut self.env, &mut self.out, tunnel, command);
                self.owner
                    .expect_answer(&mut self.env, &mut self.out, tunnel);
            }
            match self.next_event(end) {
                Some(OnionEvent::Tunnelled(..)) => break true,
                Some(OnionEvent::TunnelLost(tunnel)) => _ = open.take_if(|it| *it == tunnel),
                Some(_) => {}
                None => break false,
            }
        };
        if let Some(tunnel) = open {
            self.owner.close(&mut self.out, tunnel);
        }
        answered
    }

    /// Asks one target, on an errand of its own.
    pub(super) fn call(&mut self, purpose: Purpose, target: Target) -> bool {
        let errand = self.owner.new_errand();
        self.ask(errand, &[(purpose, target)])
    }

    fn open(&mut self, purpose: Purpose, errand: Errand) -> TunnelId {
        let tunnel = self.owner.open(self.env.now, purpose, errand);
        tunnel.expect("few tunnels are open")
    }

    /// Has a new service get its gateways, and closes their circuits again.
    pub(super) fn find_gateways(&mut self, within: Duration) -> Vec<Contact> {
        let (end, mut host) = (self.env.now + within, Host::new(self.env.now, HostId(1)));
        loop {
            host.maintain(&mut self.env, &mut self.out, &mut self.owner);
            if host.gateways(&self.owner).len() == GATEWAYS || self.next_event(end).is_none() {
                break;
            }
        }
        let gateways = host.gateways(&self.owner);
        host.close(&mut self.out, &mut self.owner);
        gateways.into_iter().map(|it| it.relay).collect()
    }
}

/// A visit through `relay`.
pub(super) fn visit(relay: &Contact) -> Purpose {
    Purpose::Visit(Gateway {
        relay: relay.clone(),
        token: Default::default(),
    })
}
