//! What a victim uses its circuits for: requests, visits, and a service's gateways and descriptors.

use std::time::Duration;

use orthant_onion::{GATEWAYS, HostId, OnionEvent, Purpose};
use orthant_wire::circuit::{Command, Gateway};
use orthant_wire::{Contact, Peer, TunnelId};

use super::victim::{Target, Victim};

/// A call's default timeout.
const TIMEOUT: Duration = Duration::from_secs(30);
const RESEND: Duration = Duration::from_millis(400);

impl Victim<'_> {
    /// Lets the node do what it has to for `span`.
    pub(super) fn run_for(&mut self, span: Duration) {
        let end = self.env.now + span;
        while self.next_event(end).is_some() {}
    }

    /// Asks `targets` in turn until one answers. False if the call times out first.
    pub(super) fn ask(&mut self, targets: &[(Purpose, Target)]) -> bool {
        let end = self.env.now + TIMEOUT;
        let (mut open, mut turn, mut next_try) = (Vec::new(), 0, self.env.now);
        let mut answered = false;
        while !answered && self.env.now < end {
            if self.env.now >= next_try {
                let (purpose, target) = &targets[turn % targets.len()];
                if open.len() == 3 {
                    self.owner.close(&mut self.out, open.remove(1));
                }
                let tunnel = self.owner.open(self.env.now, purpose.clone());
                let tunnel = tunnel.expect("few tunnels are open");
                open.push(tunnel);
                self.send(tunnel, purpose, *target);
                turn += 1;
                next_try = self.env.now + (RESEND * (2 + turn as u32 / 2)).min(RESEND * 8);
            }
            match self.next_event(next_try.min(end)) {
                Some(
                    OnionEvent::Data(tunnel, _) | OnionEvent::Tunnelled(Peer::Tunnel(tunnel), _),
                ) => answered = open.contains(&tunnel),
                Some(OnionEvent::TunnelLost(tunnel)) => {
                    open.retain(|it| *it != tunnel);
                    if open.is_empty() {
                        next_try = self.env.now;
                    }
                }
                _ => {}
            }
        }
        for tunnel in open {
            self.owner.close(&mut self.out, tunnel);
        }
        answered
    }

    fn send(&mut self, tunnel: TunnelId, purpose: &Purpose, target: Target) {
        let command = match purpose {
            Purpose::Visit(_) => Command::Data(vec![target as u8]),
            _ => Command::Tunnel(vec![target as u8]),
        };
        (self.owner).send(&mut self.env, &mut self.out, tunnel, command);
    }

    /// Gets a service its gateways, and closes their circuits again.
    pub(super) fn find_gateways(&mut self) -> Vec<Contact> {
        let end = self.env.now + TIMEOUT;
        let open = |this: &mut Self| {
            let tunnel = this.owner.open(this.env.now, Purpose::Host(HostId(1)));
            tunnel.expect("few tunnels are open")
        };
        let mut tunnels: Vec<TunnelId> = (0..GATEWAYS).map(|_| open(self)).collect();
        let gateways = |this: &Self, tunnels: &[TunnelId]| -> Vec<Contact> {
            let gateways = tunnels.iter().filter_map(|it| this.owner.gateway_of(*it));
            gateways.map(|it| it.relay.clone()).collect()
        };
        while gateways(self, &tunnels).len() < GATEWAYS
            && let Some(event) = self.next_event(end)
        {
            if let OnionEvent::TunnelLost(lost) = event {
                tunnels.retain(|it| *it != lost);
                tunnels.push(open(self));
            }
        }
        let found = gateways(self, &tunnels);
        for tunnel in tunnels {
            self.owner.close(&mut self.out, tunnel);
        }
        found
    }
}

/// A visit through `relay`.
pub(super) fn visit(relay: &Contact) -> Purpose {
    Purpose::Visit(Gateway {
        relay: relay.clone(),
        token: Default::default(),
    })
}
