//! Drives the protocol's state machine: its one lock, its socket and clocks, and the tasks that wait on it.
//!
//! Every handle calls into this module, and it calls into none of them.

pub(crate) mod ports;
mod solver;
mod task;

use std::collections::HashMap;
use std::future::{Future, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use orthant_node::{Answer, CallId, Command, HealthChange, Node, NodeEvent, Options, Wake};
use orthant_routing::{Env, Time};
use tokio::runtime::Handle;
use tokio::sync::{Notify, broadcast, watch};
use tokio::time::Instant;

use self::ports::Ports;
use crate::error::{Error, ErrorKind, Result};
use crate::files::{Database, StateDir, os_random, unix_time};
use crate::socket::Socket;

/// How often the generator is replaced. Its state can be rewound to every key that it gave.
const RESEED_EVERY: Duration = Duration::from_secs(10);
/// A subscriber that falls this far behind misses the oldest events.
const EVENT_BACKLOG: usize = 64;
const PANICKED: &str = "the node has stopped after a panic, which is a bug in Orthant";

pub(crate) struct Driver {
    /// Once the node has stopped, why. That frees its port and its state folder.
    state: Mutex<Result<State>>,
    /// Fires when the guards and peers should be saved.
    pub(crate) save: Notify,
    /// Fires when the store has records to write.
    pub(crate) write_records: Notify,
    /// Fires when someone asks for work.
    work: Notify,
    stopped: watch::Sender<bool>,
    runtime: Handle,
}

pub(crate) struct State {
    pub(crate) node: Node,
    pub(crate) env: Env,
    pub(crate) socket: Socket,
    /// A relay's, while it works. After a failed write, redb refuses all others until it is opened again.
    pub(crate) database: Option<Arc<Database>>,
    pub(crate) state_dir: Option<Arc<StateDir>>,
    pub(crate) ports: Ports,
    pub(crate) health: broadcast::Sender<HealthChange>,
    pub(crate) waiting: HashMap<Wake, Waker>,
    /// The task that reads the socket, and when it will wake by itself.
    task: Option<(Waker, Option<Time>)>,
    epoch: Instant,
    seeded: Time,
}

impl State {
    /// `env` is at `Time::ZERO`.
    pub(crate) fn new(node: Node, env: Env, socket: Socket) -> Self {
        Self {
            node,
            env,
            socket,
            database: None,
            state_dir: None,
            ports: Ports::default(),
            health: broadcast::Sender::new(EVENT_BACKLOG),
            waiting: HashMap::new(),
            task: None,
            epoch: Instant::now(),
            seeded: Time::ZERO,
        }
    }

    /// Polls the node, and if it is pending has `cx` woken by `wake`.
    pub(crate) fn poll<T>(
        &mut self,
        wake: Wake,
        cx: &Context<'_>,
        poll: impl FnOnce(&mut Node) -> Poll<T>,
    ) -> Poll<T> {
        let outcome = poll(&mut self.node);
        if outcome.is_pending() {
            self.waiting.insert(wake, cx.waker().clone());
        }
        outcome
    }

    fn read_clocks(&mut self) {
        self.env.now = Time::ZERO + self.epoch.elapsed();
        self.env.unix_time = unix_time();
        if self.env.now.since(self.seeded) >= RESEED_EVERY {
            (self.env.rng, self.seeded) = (os_random(), self.env.now);
        }
    }

    /// Lets the node act on what has happened, wakes those who can go on, and sends the result.
    fn settle(&mut self, driver: &Driver) {
        self.node.settle(&mut self.env);
        while let Some(event) = self.node.poll_event() {
            match event {
                NodeEvent::Wake(wake) => {
                    self.waiting.remove(&wake).into_iter().for_each(Waker::wake)
                }
                NodeEvent::Health(change) => _ = self.health.send(change),
                NodeEvent::Save => driver.save.notify_one(),
                NodeEvent::WriteRecords => driver.write_records.notify_one(),
                NodeEvent::Work => driver.work.notify_one(),
                NodeEvent::Message(event) => {
                    (self.ports).handle(&mut self.env, &mut self.node.stack_mut().overlay, event);
                    self.node.settle(&mut self.env);
                }
            }
        }
        self.flush();
    }

    fn flush(&mut self) {
        while let Some(transmit) = self.node.poll_transmit(&mut self.env) {
            self.socket.send(&transmit);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.waiting.drain().for_each(|(_, waker)| waker.wake());
    }
}

/// Cancels a call when dropped.
struct Pending<'a>(&'a Driver, CallId);

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let _ = self.0.with(|state| {
            state.waiting.remove(&Wake::Call(self.1));
            state.node.cancel(&mut state.env, self.1);
        });
    }
}

impl Driver {
    /// Starts driving a node on the current runtime.
    pub(crate) fn start(state: State) -> Arc<Self> {
        let driver = Arc::new(Self {
            state: Mutex::new(Ok(state)),
            save: Notify::new(),
            write_records: Notify::new(),
            work: Notify::new(),
            stopped: watch::Sender::new(false),
            runtime: Handle::current(),
        });
        let _ = driver.with(|_| {});
        driver.spawn(task::run(driver.clone()));
        driver.spawn(solver::run(driver.clone()));
        driver
    }

    fn lock(&self) -> MutexGuard<'_, Result<State>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reaches the state without settling it. A panic leaves it untrustworthy, so the node stops.
    pub(crate) fn access<T>(&self, act: impl FnOnce(&mut State) -> T) -> Result<T> {
        let mut guard = self.lock();
        let state = guard.as_mut().map_err(|stopped| stopped.clone())?;
        catch_unwind(AssertUnwindSafe(|| act(state))).map_err(|_| {
            let stopped = Error::new(ErrorKind::Stopped, PANICKED);
            let state = std::mem::replace(&mut *guard, Err(stopped.clone()));
            drop((guard, state));
            self.stopped.send_replace(true);
            stopped
        })
    }

    /// Changes the state, and sends whatever follows from that.
    pub(crate) fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> Result<T> {
        self.access(|state| {
            state.read_clocks();
            let result = change(state);
            state.settle(self);
            let deadline = state.node.poll_timeout();
            let too_late = |(_, wakes_at): &mut (Waker, Option<Time>)| {
                deadline.is_some_and(|due| wakes_at.is_none_or(|wakes_at| due < wakes_at))
            };
            if let Some((task, _)) = state.task.take_if(too_late) {
                task.wake();
            }
            result
        })
    }

    /// Runs a call to its end. Dropping the future cancels it.
    pub(crate) async fn call(&self, command: Command, options: Options) -> Result<Answer> {
        let id = self.with(|state| state.node.start(&mut state.env, command, options))?;
        let pending = Pending(self, id);
        let answer = poll_fn(|cx| {
            let poll = |state: &mut State| state.poll(Wake::Call(id), cx, |it| it.poll_call(id));
            self.access(poll)?.map_err(Error::from_node)
        });
        let answer = answer.await;
        std::mem::forget(pending);
        answer
    }

    /// Runs a task that ends with the node, if not before.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut stopped = self.stopped.subscribe();
        self.runtime.spawn(async move {
            tokio::select! {
                biased;
                () = task => {}
                _ = stopped.wait_for(|&stopped| stopped) => {}
            }
        });
    }

    /// Closes every session, says goodbye, and frees the port. From then on calls fail with the first `reason`.
    pub(crate) fn stop(&self, reason: &str) {
        let mut guard = self.lock();
        if guard.is_ok() {
            let state = std::mem::replace(&mut *guard, Err(Error::new(ErrorKind::Stopped, reason)));
            drop(guard);
            self.stopped.send_replace(true);
            if let Ok(mut state) = state {
                state.read_clocks();
                let State { node, env, .. } = &mut state;
                node.stop(env);
                state.flush();
            }
        }
    }
}

/// The node answers each command with one kind of answer.
pub(crate) fn wrong_answer() -> ! {
    unreachable!("the node answered a call in the wrong kind")
}

/// Runs disk work, or a puzzle, off the threads that forward.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let ended = |cause| Error::new(ErrorKind::Stopped, "work on disk was cut short").because(cause);
    tokio::task::spawn_blocking(work).await.map_err(ended)?
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use crate::{Network, Node};

    #[tokio::test(start_paused = true)]
    async fn the_generator_that_made_past_keys_is_not_kept() {
        let builder = Node::builder(Network::found(true)).relay("127.0.0.1:0".parse().unwrap());
        let node = builder.start().await.unwrap();
        let seed = || node.driver().access(|it| it.env.rng.get_seed()).unwrap();
        let first = seed();
        tokio::time::sleep(Duration::from_secs(30)).await;
        assert_ne!(seed(), first);
    }
}
