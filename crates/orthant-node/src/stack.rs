//! The overlay, storage and onion layers, wired to each other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use orthant_crypto::{Identity, NetworkParams};
use orthant_onion::{Errand, HostId, Onion, OnionConfig, OnionEvent};
use orthant_overlay::{
    Limits, LimitsConfig, MessageClass, Overlay, OverlayConfig, OverlayEvent, RouteId, SESSION_PORT,
};
use orthant_routing::{Env, Profile, Time};
use orthant_store::{Store, StoreConfig, StoreEvent};
use orthant_wire::circuit::{CircuitMessage, EncodedCell};
use orthant_wire::{ClientId, Codec, Contact, Message, Peer, TunnelId};

use crate::Channel;
use crate::view::{Refresh, ViewAsRelays};

/// The settings of each layer.
pub struct StackConfig {
    /// Membership, the view and routes.
    pub overlay: OverlayConfig,
    /// Limits on incoming messages.
    pub limits: LimitsConfig,
    /// Storage.
    pub store: StoreConfig,
    /// Circuits.
    pub onion: OnionConfig,
}

impl StackConfig {
    /// The settings of `profile`.
    pub fn for_profile(profile: Profile) -> Self {
        Self {
            overlay: OverlayConfig::for_profile(profile),
            limits: LimitsConfig::default(),
            store: StoreConfig::for_profile(profile),
            onion: OnionConfig::default(),
        }
    }
}

/// A message for a neighbour.
pub struct Outgoing {
    /// The neighbour.
    pub to: Peer,
    /// The message.
    pub message: Message,
    /// Messages with one key share a fair queue.
    pub queue: u64,
}

/// Something for the layers above.
pub enum Event {
    /// A session's datagram arrived.
    Datagram(Channel, Vec<u8>),
    /// A channel of ours broke, and is closed.
    ChannelLost(Channel),
    /// A tunnel got its circuit, lost it, or was found wanting.
    TunnelChanged(TunnelId),
    /// An errand has one more trouble.
    Trouble(Errand),
    /// A service's descriptor is out of date.
    GatewaysChanged(HostId),
    /// The guards should be saved.
    GuardsChanged,
    /// A relay or a holder asks for work.
    Priced,
    /// A storage operation ended.
    Store(StoreEvent),
    /// What the overlay reports that is for no other layer.
    Overlay(OverlayEvent),
}

type Tap = Box<dyn FnMut(&Peer, &[u8]) -> bool + Send>;

/// One node above its links.
///
/// After any number of inputs, or of calls into a layer, call [`settle`](Self::settle) and then
/// drain [`poll_message`](Self::poll_message) and [`poll_event`](Self::poll_event).
pub struct Stack {
    /// Membership, the view and routes.
    pub overlay: Overlay,
    /// Storage.
    pub store: Store,
    /// Circuits.
    pub onion: Onion,
    /// Limits on incoming messages.
    pub limits: Limits,
    /// Shown each message and visitor's datagram as this node decrypts it, for tests of what a node learns.
    /// If it returns false for a message, that is dropped, as a hostile relay could.
    pub tap: Option<Tap>,
    pub(crate) route_tunnels: BTreeMap<RouteId, TunnelId>,
    pub(crate) refresh: Option<Refresh>,
    outbox: VecDeque<Outgoing>,
    events: VecDeque<Event>,
    malformed: u64,
}

impl Stack {
    /// A relay with this identity and contact, or with `None` a client.
    pub fn new(
        env: &mut Env,
        config: StackConfig,
        network: &NetworkParams,
        own: Option<(Arc<Identity>, Contact)>,
    ) -> Self {
        Self {
            onion: Onion::new(
                env.now,
                config.onion,
                network.clone(),
                own.as_ref()
                    .map(|(identity, contact)| (&**identity, contact)),
            ),
            refresh: own.is_none().then(|| Refresh::new(env)),
            overlay: Overlay::new(env, config.overlay, network.clone(), own.clone()),
            store: Store::new(env, config.store, network.clone(), own),
            limits: Limits::new(env, config.limits),
            tap: None,
            route_tunnels: BTreeMap::new(),
            outbox: VecDeque::new(),
            events: VecDeque::new(),
            malformed: 0,
        }
    }

    /// Takes a message from a neighbour.
    pub fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        if !self.limits.admit(env, from, MessageClass::of(&message)) {
            // A flood through an honest neighbour uses up its limit. Paid offers are not counted there.
            if let Message::Circuit(CircuitMessage::Offer(id, ..)) = message {
                self.onion.quote(env, from, id);
            }
            return;
        }
        match message {
            Message::Circuit(message) => self.onion.handle_message(env, from, message),
            Message::Store(message) => {
                self.store
                    .handle_message(env, &mut self.overlay, from, message)
            }
            message => self.overlay.handle_message(env, from, message),
        }
    }

    /// Takes an encoded message from a neighbour or out of a circuit, which carries only routes and views.
    pub fn handle_encoded(&mut self, env: &mut Env, from: &Peer, message: &[u8]) {
        if !self.show(from, message) {
            return;
        }
        match Message::decode(message) {
            Ok(message)
                if !is_virtual(from)
                    || matches!(message, Message::Routed(_) | Message::View(_)) =>
            {
                self.handle_message(env, from, message);
            }
            _ => self.malformed += 1,
        }
    }

    /// Takes an encoded message from a link. A cell that only crosses this relay is changed in place,
    /// and the caller sends it to the neighbour that is returned, in the queue that is.
    pub fn handle_in_place(
        &mut self,
        env: &mut Env,
        from: &Peer,
        message: &mut [u8],
    ) -> Option<(Peer, u64)> {
        if EncodedCell::parse(message).is_none() {
            self.handle_encoded(env, from, message);
            return None;
        }
        self.show(from, message).then_some(())?;
        self.limits
            .admit(env, from, MessageClass::Circuit)
            .then_some(())?;
        let mut cell = EncodedCell::parse(message)?;
        let to = self.onion.handle_cell(env, from, &mut cell)?;
        Some((to, cell.id().0.into()))
    }

    fn show(&mut self, from: &Peer, decrypted: &[u8]) -> bool {
        self.tap.as_mut().is_none_or(|tap| tap(from, decrypted))
    }

    /// Takes the hint that a neighbour has not answered.
    pub fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        self.overlay.peer_unresponsive(env, peer);
        // A client may be finding its way back through a NAT; its circuits wait for it.
        if peer.contact().is_some() {
            self.onion.peer_lost(env, peer);
        }
    }

    /// Takes the news that a link has closed.
    pub fn peer_closed(&mut self, env: &mut Env, peer: &Peer) {
        self.onion.peer_lost(env, peer);
        self.peer_gone(env, peer);
    }

    pub(crate) fn peer_gone(&mut self, env: &mut Env, peer: &Peer) {
        self.store.peer_closed(env, &mut self.overlay, peer);
        self.overlay.peer_closed(env, peer);
    }

    /// When [`settle`](Self::settle) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        let refresh = self.refresh.as_ref().and_then(Refresh::poll_timeout);
        [
            self.overlay.poll_timeout(),
            self.store.poll_timeout(),
            self.onion.poll_timeout(),
            refresh,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Runs the timers that are due, and passes on all that the layers have for each other.
    pub fn settle(&mut self, env: &mut Env) {
        let now = env.now;
        let due = |deadline: Option<Time>| deadline.is_some_and(|deadline| deadline <= now);
        if due(self.overlay.poll_timeout()) {
            self.overlay.handle_timeout(env);
        }
        if due(self.store.poll_timeout()) {
            self.store.handle_timeout(env, &mut self.overlay);
        }
        loop {
            if let Some(refresh) = &mut self.refresh {
                refresh.run(env, &mut self.overlay, &mut self.onion);
            }
            if due(self.onion.poll_timeout()) {
                self.onion
                    .handle_timeout(env, &ViewAsRelays(self.overlay.view()));
            }
            self.collect_messages(env);
            let mut quiet = true;
            while let Some(event) = self.onion.poll_event() {
                self.handle_onion_event(env, event);
                quiet = false;
            }
            while let Some(event) = self.overlay.poll_event() {
                self.handle_overlay_event(env, event);
                quiet = false;
            }
            if quiet {
                break;
            }
        }
        self.events
            .extend(std::iter::from_fn(|| self.store.poll_event()).map(Event::Store));
        (self.events).extend(self.store.take_priced().then_some(Event::Priced));
    }

    pub(crate) fn collect_messages(&mut self, env: &mut Env) {
        while let Some((to, message)) = self
            .overlay
            .poll_message()
            .or_else(|| self.store.poll_message())
        {
            if is_virtual(&to) {
                self.onion.send_tunnelled(env, &to, message.encode());
            } else {
                let queue = if let Message::Routed(routed) = &message {
                    routed.lane()
                } else {
                    0
                };
                self.outbox.push_back(Outgoing { to, message, queue });
            }
        }
    }

    fn handle_onion_event(&mut self, env: &mut Env, event: OnionEvent) {
        let event = match event {
            OnionEvent::Tunnelled(from, message) => {
                return self.handle_encoded(env, &from, &message);
            }
            OnionEvent::ClientGone(client) => return self.peer_gone(env, &Peer::Client(client)),
            OnionEvent::Data(tunnel, payload) => {
                self.show(&Peer::Tunnel(tunnel), &payload);
                Event::Datagram(Channel::Visit(tunnel), payload)
            }
            OnionEvent::Visited(visitor, payload) => {
                self.show(&Peer::Tunnel(visitor.tunnel), &payload);
                Event::Datagram(Channel::Visitor(visitor), payload)
            }
            OnionEvent::TunnelReady(tunnel) => Event::TunnelChanged(tunnel),
            OnionEvent::TunnelLost(tunnel) => {
                self.peer_gone(env, &Peer::Tunnel(tunnel));
                self.events
                    .push_back(Event::ChannelLost(Channel::Visit(tunnel)));
                Event::TunnelChanged(tunnel)
            }
            OnionEvent::Trouble(errand, tunnel) => {
                self.events.push_back(Event::TunnelChanged(tunnel));
                Event::Trouble(errand)
            }
            OnionEvent::GatewaysChanged(host) => Event::GatewaysChanged(host),
            OnionEvent::Priced => Event::Priced,
            OnionEvent::GuardsChanged => {
                self.overlay.set_guards(self.onion.all_guards());
                Event::GuardsChanged
            }
        };
        self.events.push_back(event);
    }

    fn handle_overlay_event(&mut self, env: &mut Env, event: OverlayEvent) {
        let event = match self
            .store
            .handle_overlay_event(env, &mut self.overlay, event)
        {
            None => return,
            Some(OverlayEvent::Delivered(delivery)) if delivery.port == SESSION_PORT => {
                Event::Datagram(Channel::Return(delivery.back), delivery.payload)
            }
            Some(OverlayEvent::Returned {
                route,
                port: SESSION_PORT,
                payload,
            }) => Event::Datagram(Channel::Route(route), payload),
            Some(OverlayEvent::RouteBroken {
                route,
                port: SESSION_PORT,
            }) => {
                if let Some(tunnel) = self.tunnel_of(Channel::Route(route)) {
                    self.onion.disappointed(env.now, tunnel);
                }
                self.close(env, Channel::Route(route));
                Event::ChannelLost(Channel::Route(route))
            }
            Some(event) => Event::Overlay(event),
        };
        self.events.push_back(event);
    }

    /// The next message for a neighbour.
    pub fn poll_message(&mut self) -> Option<Outgoing> {
        self.outbox.pop_front().or_else(|| {
            let orthant_onion::Outgoing { to, message, queue } = self.onion.poll_message()?;
            Some(Outgoing {
                to,
                message: Message::Circuit(message),
                queue,
            })
        })
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// What was dropped above the links, by cause.
    pub fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let overlay = self
            .overlay
            .drops()
            .iter()
            .chain(self.limits.drops().iter());
        overlay.map(|(cause, count)| (cause.name(), count)).chain([
            ("malformed", self.malformed),
            ("circuit", self.onion.dropped()),
        ])
    }
}

/// Whether the peer is at the other end of a circuit, rather than of a link.
fn is_virtual(peer: &Peer) -> bool {
    match peer {
        Peer::Relay(_) => false,
        Peer::Client(client) => client.0 >= ClientId::FIRST_CIRCUIT,
        Peer::Tunnel(_) => true,
    }
}
