//! What the flooder has: cores, and links on which it sends and reads whatever it likes.

use std::cell::Cell;
use std::sync::{Arc, Mutex, PoisonError};

use orthant_crypto::Puzzle;
use orthant_link::Class;
use orthant_routing::Time;
use orthant_testkit::nodes::{CORE_SPEED, Handle, network, now};
use orthant_wire::{Codec, Contact, Message, Peer, Price, Proof};
use rand::RngExt;

/// A toll honours work for this many seconds.
const SAVINGS: f64 = 60.0;
/// In bursts, it pays only in the first 3 seconds of each 20.
const BURST: (u64, u64) = (3, 20);

/// How the flooder spends its cores. Under all of them it also takes all that is free.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tactic {
    /// Each core runs an ordinary client.
    Clients,
    /// It pays for bare requests as fast as it can.
    Steady,
    /// It saves its work, and drives the price up with it now and then.
    Bursts,
}

pub(super) struct Rig {
    pub(super) cores: usize,
    tactic: Cell<Tactic>,
    /// Attempts that are made and not yet spent, and when they were counted.
    saved: Cell<(f64, Time)>,
}

impl Rig {
    pub(super) fn new(cores: usize) -> Self {
        Self {
            cores,
            tactic: Cell::new(Tactic::Clients),
            saved: Cell::default(),
        }
    }

    pub(super) fn tactic(&self) -> Tactic {
        self.tactic.get()
    }

    pub(super) fn set_tactic(&self, tactic: Tactic) {
        self.tactic.set(tactic);
        self.saved.set((0.0, now()));
    }

    /// A proof, if the cores have earned one. It is granted that saved work fits any request, and that
    /// it pays the bare price, which is two thirds of a quote.
    pub(super) fn pay(&self, price: Option<Price>, subject: &[u8]) -> Option<Proof> {
        let is_paying = match self.tactic() {
            Tactic::Clients => false,
            Tactic::Steady => true,
            Tactic::Bursts => now().since(Time::ZERO).as_secs() % BURST.1 < BURST.0,
        };
        let (price, speed) = (
            price.filter(|_| is_paying)?,
            (self.cores as u64 * CORE_SPEED) as f64,
        );
        let (saved, counted) = self.saved.get();
        let saved = (saved + speed * now().since(counted).as_secs_f64()).min(speed * SAVINGS);
        let left = saved - price.effort as f64 / 1.5;
        (left >= 0.0).then(|| self.saved.set((left, now())))?;
        Puzzle::new(&price, subject).search(random(), u64::MAX)
    }
}

pub(super) fn random<T>() -> T
where
    rand::distr::StandardUniform: rand::distr::Distribution<T>,
{
    network(|network| network.rng.random())
}

/// A node of the flooder's, with all that it is sent.
pub(super) struct Tapped {
    pub(super) node: Handle,
    seen: Arc<Mutex<Vec<(Peer, Message)>>>,
}

impl Tapped {
    pub(super) fn new(node: Handle) -> Self {
        let seen = Arc::<Mutex<Vec<_>>>::default();
        let list = seen.clone();
        let tap = move |from: &Peer, bytes: &[u8]| {
            let mut list = list.lock().unwrap_or_else(PoisonError::into_inner);
            list.extend(Message::decode(bytes).ok().map(|it| (from.clone(), it)));
            true
        };
        node.with(|node, _| node.stack_mut().tap = Some(Box::new(tap)));
        Self { node, seen }
    }

    pub(super) fn take_seen(&self) -> Vec<(Peer, Message)> {
        std::mem::take(&mut self.seen.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn send(&self, to: &Contact, messages: impl IntoIterator<Item = Message>) {
        let (to, messages) = (Peer::Relay(to.clone()), Vec::from_iter(messages));
        self.node.with(|node, env| {
            for message in messages {
                node.links.send(env, &to, &message.encode(), Class::Lane(0));
            }
        });
    }
}
