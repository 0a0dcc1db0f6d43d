//! What a program holds of a node.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use orthant_crypto::{Identity, PublicKey};
use orthant_node::{
    Answer, CallId, Command, Error, ErrorKind, HealthChange, ListenerId, Node, Options, Result,
    RouteKind, Stack, Target, Wake,
};
use orthant_routing::{Env, Id};
use orthant_wire::Contact;

use super::world::{Process, try_world};
use super::{Listener, Machine, Stream, network};

/// Names one node, which may have stopped.
#[derive(Clone, Copy)]
pub(super) struct ProcessId {
    pub(super) host: usize,
    pub(super) number: u64,
}

impl ProcessId {
    pub(super) fn drive<T>(self, act: impl FnOnce(&mut Process) -> T) -> Result<T> {
        let result = try_world(|world| {
            let process = world.systems[self.host].process.as_ref()?;
            (process.number == self.number).then(|| world.drive(self.host, act))?
        });
        result.flatten().ok_or_else(|| Error {
            kind: ErrorKind::ConnectionLost,
            message: "the node has stopped".into(),
            source: None,
        })
    }

    /// Polls the node, and again at each `wake`, until it is ready.
    pub(super) async fn wait<T>(
        self,
        wake: Wake,
        mut poll: impl FnMut(&mut Node) -> Poll<Result<T>>,
    ) -> Result<T> {
        let polled = poll_fn(|cx| {
            self.drive(|process| {
                let outcome = poll(&mut process.node);
                if outcome.is_pending() {
                    process.waiting.insert(wake, cx.waker().clone());
                }
                outcome
            })?
        });
        polled.await
    }

    /// Ends the process after `last_act`.
    fn end(self, last_act: impl FnOnce(&mut Process)) {
        if self.drive(last_act).is_ok() {
            let ended = try_world(|world| world.systems[self.host].process.take());
            let waiting = ended.flatten().map(|process| process.waiting);
            (waiting.unwrap_or_default().into_values()).for_each(Waker::wake);
        }
    }
}

/// Stops the node when the last handle goes.
struct Running(ProcessId);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.end(|it| it.node.stop(&mut it.env));
    }
}

/// Cancels a call when dropped, which does nothing to one that has ended.
struct Pending(ProcessId, CallId);

impl Drop for Pending {
    fn drop(&mut self) {
        let _ = self.0.drive(|it| it.node.cancel(&mut it.env, self.1));
    }
}

/// A running node, and the options of the calls that are made through it.
#[derive(Clone)]
pub struct Handle {
    /// Where it runs.
    pub machine: Machine,
    /// How its calls are made.
    pub options: Options,
    running: Rc<Running>,
}

impl Handle {
    pub(super) fn new(machine: Machine, number: u64) -> Self {
        let host = machine.index;
        Self {
            machine,
            options: Options::default(),
            running: Rc::new(Running(ProcessId { host, number })),
        }
    }

    /// Acts on the node, which must be running.
    pub fn with<T>(&self, act: impl FnOnce(&mut Node, &mut Env) -> T) -> T {
        let acted = self.running.0.drive(|it| act(&mut it.node, &mut it.env));
        acted.expect("the node has stopped")
    }

    /// Reads the node.
    pub fn node<T>(&self, read: impl FnOnce(&Node) -> T) -> T {
        self.with(|node, _| read(node))
    }

    /// Reads the layers between its links and its sessions.
    pub fn stack<T>(&self, read: impl FnOnce(&Stack) -> T) -> T {
        self.node(|node| read(node.stack()))
    }

    /// Every change of health that it has announced.
    pub fn health(&self) -> Vec<HealthChange> {
        (self.running.0.drive(|it| it.health.clone())).unwrap_or_default()
    }

    /// A relay's contact.
    pub fn contact(&self) -> Contact {
        self.stack(|stack| stack.overlay.membership().expect("a client").own().clone())
    }

    /// A relay's ID.
    pub fn id(&self) -> Id {
        self.contact().id()
    }

    /// A relay, as the target of a call.
    pub fn address(&self) -> Target {
        Target::Node(PublicKey(self.contact().body().key))
    }

    /// The guards that it believes to work, the one in use first.
    pub fn guards(&self) -> Vec<Id> {
        self.stack(|stack| stack.onion.guards().iter().map(Contact::id).collect())
    }

    fn changed(&self, change: impl FnOnce(&mut Options)) -> Self {
        let mut handle = self.clone();
        change(&mut handle.options);
        handle
    }

    /// A handle whose calls take `route`.
    pub fn with_route(&self, route: RouteKind) -> Self {
        self.changed(|options| options.route = route)
    }

    /// A handle whose calls use all of `timeout`.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        self.changed(|options| (options.timeout, options.patient) = (timeout, true))
    }

    /// A handle whose calls share sessions only within `group`.
    pub fn with_isolation(&self, group: impl AsRef<[u8]>) -> Self {
        self.changed(|options| options.isolation = Some(group.as_ref().into()))
    }

    /// A handle that proves `key` to restricted services.
    pub fn with_client_key(&self, key: &Arc<Identity>) -> Self {
        self.changed(|options| options.client_key = Some(key.clone()))
    }

    /// Runs a call to its end. Dropping the future cancels it.
    pub async fn call(&self, command: Command) -> Result<Answer> {
        let (process, options) = (self.running.0, self.options.clone());
        let id = process.drive(|it| it.node.start(&mut it.env, command, options))?;
        let _pending = Pending(process, id);
        process.wait(Wake::Call(id), |it| it.poll_call(id)).await
    }

    /// Opens a stream.
    pub async fn connect(&self, target: &Target) -> Result<Stream> {
        match self.call(Command::Connect(*target)).await? {
            Answer::Stream(id) => Ok(Stream::new(self.running.0, id)),
            _ => panic!("the answer is no stream"),
        }
    }

    /// Sends a request, and takes a reply of any length.
    pub async fn request(&self, target: &Target, request: &[u8]) -> Result<Vec<u8>> {
        let command = Command::Request(*target, request.to_vec(), usize::MAX);
        match self.call(command).await? {
            Answer::Reply(reply) => Ok(reply),
            _ => panic!("the answer is no reply"),
        }
    }

    /// Hosts the service with this key, for `clients` or for all.
    pub async fn serve(
        &self,
        key: &Arc<Identity>,
        clients: Option<Vec<PublicKey>>,
    ) -> Result<Listener> {
        let address = Target::Service(key.public());
        match self.call(Command::Serve(key.clone(), clients)).await? {
            Answer::Listener(id) => Ok(Listener::new(self.running.0, id, address)),
            _ => panic!("the answer is no listener"),
        }
    }

    /// Takes the streams that reach this relay.
    pub fn listen(&self) -> Listener {
        assert!(self.with(|node, _| node.listen()), "it cannot listen");
        Listener::new(self.running.0, ListenerId::Relay, self.address())
    }

    /// Stops the node in good order, giving its streams `grace`.
    pub async fn shutdown(&self, grace: Duration) -> Result<()> {
        let drained = self.with_timeout(grace).call(Command::Drain).await;
        self.running.0.end(|it| it.node.stop(&mut it.env));
        drained.map(drop)
    }

    /// Stops the node with no word to anyone.
    pub fn kill(&self) {
        self.running.0.end(|_| {});
    }

    /// Pulls its machine's cable, or puts it back.
    pub fn set_offline(&self, offline: bool) {
        self.machine.host(|host| host.offline = offline);
    }

    /// Gives the node no processor time.
    pub fn freeze(&self) {
        network(|network| network.freeze(self.machine.index));
    }

    /// Lets a frozen node run again.
    pub fn thaw(&self) {
        network(|network| network.thaw(self.machine.index));
    }
}
