//! The node's state, and the one lock that every handle and task goes through.

use std::collections::HashMap;
use std::future::Future;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;
use std::time::{Duration, SystemTime};

use orthant_node::{Event, Machine};
use orthant_onion::HostId;
use orthant_overlay::OverlayEvent;
use orthant_routing::{Env, Time};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::descriptors::Descriptors;
use crate::files::{StateDir, os_random};
use crate::lookup::Lookups;
use crate::messages::Ports;
use crate::operation::Operations;
use crate::records::Disk;
use crate::session::{Io, Sessions};
use crate::socket::Socket;
use crate::status::Announcer;
use crate::{Config, Error, ErrorKind, Network, Result};

/// How often a wait looks again at what no event announces.
const RECHECK: Duration = Duration::from_millis(200);
/// How often the generator is replaced. Its state can be rewound to every key that it gave.
const RESEED_EVERY: Duration = Duration::from_secs(10);

pub(crate) struct Shared {
    /// `None` once the node has stopped, which frees its port and its state folder.
    state: Mutex<Option<State>>,
    pub(crate) network: Network,
    pub(crate) config: Config,
    /// Fires when readiness, a tunnel or a service's gateways change.
    changed: Notify,
    stopped: watch::Sender<bool>,
    runtime: Handle,
}

pub(crate) struct State {
    pub(crate) machine: Machine,
    pub(crate) env: Env,
    pub(crate) socket: Socket,
    pub(crate) state_dir: Option<Arc<StateDir>>,
    pub(crate) sessions: Sessions,
    pub(crate) operations: Operations,
    pub(crate) descriptors: Descriptors,
    pub(crate) lookups: Lookups,
    pub(crate) ports: Ports,
    pub(crate) announcer: Announcer,
    /// The database of a relay with a state folder.
    pub(crate) disk: Option<Disk>,
    /// Wakes each service's publisher.
    pub(crate) publishers: HashMap<HostId, Arc<Notify>>,
    /// Wakes the task that saves the guards.
    pub(crate) save: Arc<Notify>,
    /// The driver, and when it will wake by itself.
    pub(crate) driver: Option<(Waker, Option<Time>)>,
    epoch: Instant,
    seeded: Time,
    changed: bool,
}

pub(crate) fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_secs())
}

impl State {
    /// `env` is at `Time::ZERO`.
    pub(crate) fn new(
        mut machine: Machine,
        env: Env,
        socket: Socket,
        state_dir: Option<Arc<StateDir>>,
    ) -> Self {
        Self {
            sessions: Sessions::default(),
            ports: Ports::new(&mut machine.stack.overlay),
            machine,
            env,
            socket,
            state_dir,
            operations: Operations::default(),
            descriptors: Descriptors::default(),
            lookups: Lookups::default(),

            announcer: Announcer::default(),
            disk: None,
            publishers: HashMap::new(),
            save: Arc::default(),
            driver: None,
            epoch: Instant::now(),
            seeded: Time::ZERO,
            changed: false,
        }
    }

    pub(crate) fn read_clocks(&mut self) {
        self.env.now = Time::ZERO + self.epoch.elapsed();
        self.env.unix_time = unix_time();
        if self.env.now.since(self.seeded) >= RESEED_EVERY {
            (self.env.rng, self.seeded) = (os_random(), self.env.now);
        }
        #[cfg(test)]
        self.socket.read_wall_clock(&mut self.env);
    }

    pub(crate) fn instant_of(&self, time: Time) -> Instant {
        self.epoch + time.since(Time::ZERO)
    }

    /// The sessions, and what they need of the rest.
    pub(crate) fn sessions_io(&mut self) -> (&mut Sessions, Io<'_>) {
        (
            &mut self.sessions,
            Io {
                stack: &mut self.machine.stack,
                env: &mut self.env,
                epoch: self.epoch.into_std(),
            },
        )
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.machine
            .poll_timeout()
            .into_iter()
            .chain(self.sessions.poll_timeout())
            .min()
    }

    /// Lets every layer act on what has happened, and sends the result.
    pub(crate) fn settle(&mut self) {
        let mut busy = true;
        while busy {
            self.machine.settle(&mut self.env);
            busy = false;
            while let Some(event) = self.machine.stack.poll_event() {
                self.dispatch(event);
                busy = true;
            }
            let (sessions, mut io) = self.sessions_io();
            busy |= sessions.drive(&mut io);
        }
        self.changed |= self.announcer.observe(&self.machine);
        if let Some(disk) = &self.disk {
            disk.attend(&self.machine.stack.store);
        }
        self.flush();
    }

    fn flush(&mut self) {
        while let Some(transmit) = self.machine.poll_transmit(&mut self.env) {
            self.socket.send(&transmit);
        }
    }

    fn dispatch(&mut self, event: Event) {
        match event {
            Event::Datagram(channel, datagram) => {
                let (sessions, mut io) = self.sessions_io();
                sessions.handle_datagram(&mut io, channel, datagram);
            }
            Event::ChannelLost(channel) => self.sessions.channel_lost(channel),
            Event::TunnelChanged => self.changed = true,
            Event::GatewaysChanged(host) => {
                self.changed = true;
                self.publishers
                    .get(&host)
                    .into_iter()
                    .for_each(|publisher| publisher.notify_one());
            }
            Event::GuardsChanged => self.save.notify_one(),
            Event::Store(event) => self.operations.handle(event),
            Event::Overlay(event) => self.dispatch_overlay(event),
        }
    }

    fn dispatch_overlay(&mut self, event: OverlayEvent) {
        self.lookups.handle(&event);
        self.announcer.handle(&event);
        self.ports
            .handle(&mut self.env, &mut self.machine.stack.overlay, event);
    }
}

impl Shared {
    pub(crate) fn new(state: State, network: Network, config: Config) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(Some(state)),
            network,
            config,
            changed: Notify::new(),
            stopped: watch::Sender::new(false),
            runtime: Handle::current(),
        })
    }

    /// A panic under the lock leaves the state untrustworthy, so the node stops.
    fn lock(&self) -> MutexGuard<'_, Option<State>> {
        self.state.lock().unwrap_or_else(|poisoned| {
            self.stopped.send_replace(true);
            let mut state = poisoned.into_inner();
            *state = None;
            state
        })
    }

    /// Reads the state.
    pub(crate) fn look<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T> {
        self.lock().as_ref().map(read).ok_or_else(stopped)
    }

    /// Changes the state, and sends whatever follows from that.
    pub(crate) fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> Result<T> {
        self.access(|state| {
            state.read_clocks();
            let result = change(state);
            state.settle();
            let deadline = state.deadline();
            let too_late = |(_, wakes_at): &mut (Waker, Option<Time>)| {
                deadline.is_some_and(|due| wakes_at.is_none_or(|wakes_at| due < wakes_at))
            };
            if let Some((driver, _)) = state.driver.take_if(too_late) {
                driver.wake();
            }
            result
        })
    }

    /// For the driver, which settles by itself.
    pub(crate) fn access<T>(&self, change: impl FnOnce(&mut State) -> T) -> Result<T> {
        let mut guard = self.lock();
        let state = guard.as_mut().ok_or_else(stopped)?;
        let result = change(state);
        if std::mem::take(&mut state.changed) {
            self.changed.notify_waiters();
        }
        Ok(result)
    }

    /// Waits until `check` gives something.
    pub(crate) async fn until<T>(&self, mut check: impl FnMut(&State) -> Option<T>) -> Result<T> {
        loop {
            let mut changed = pin!(self.changed.notified());
            changed.as_mut().enable();
            if let Some(found) = self.look(&mut check)? {
                return Ok(found);
            }
            let _ = tokio::time::timeout(RECHECK, changed).await;
        }
    }

    /// Runs a task that ends with the node, if not before.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        #[cfg(test)]
        let task = crate::scenarios::freezable(self, task);
        let mut stopped = self.stopped.subscribe();
        self.runtime.spawn(async move {
            tokio::select! {
                biased;
                () = task => {}
                _ = stopped.wait_for(|&stopped| stopped) => {}
            }
        });
    }

    /// Closes every session, says goodbye, and frees the port. Harmless a second time.
    pub(crate) fn stop(&self) {
        let Some(mut state) = self.lock().take() else {
            return;
        };
        state.read_clocks();
        let (sessions, mut io) = state.sessions_io();
        sessions.close_all(&mut io);
        state.settle();
        state.machine.shut_down(&mut state.env);
        state.flush();
        drop(state);
        self.stopped.send_replace(true);
        self.changed.notify_waiters();
    }
}

pub(crate) fn stopped() -> Error {
    Error::new(ErrorKind::Stopped, "the node has been shut down")
}
