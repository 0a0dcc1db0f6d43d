//! Clients ask a relay for more hops than it makes: on links of their own until its table is full, and
//! through each honest neighbour until that has used up its share.

use std::collections::BTreeMap;
use std::rc::Rc;

use orthant_crypto::{KemSecret, NetworkParams};
use orthant_onion::{HopOffer, Layer, open_backward, seal_forward};
use orthant_testkit::nodes::{Handle, join_all, network, sleep, spawn};
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, HopNumber};
use orthant_wire::{Contact, HybridOffer, Message, Price, Writer};

use super::rig::{Rig, Tactic, Tapped, random};
use super::{Stage, TICK, machine};

/// So few that every circuit crosses the flooded relay, as guard, middle or last.
pub(super) const RELAYS: usize = 3;
/// Enough links to fill a relay's table.
const LINKS: usize = 36;
/// In each tick, the offers on one of those links, and through each neighbour: more than either allows.
const DIRECT_OFFERS: usize = 12;
const INDIRECT_OFFERS: usize = 6;
/// The circuits that are kept ready at each neighbour.
const READY: usize = 16;

pub(super) async fn flood(stage: &Stage) -> Vec<Vec<f64>> {
    stage.enter_flooder();
    let links = join_all((0..LINKS).map(|_| machine().client(&stage.net))).await;
    let [target, neighbours @ ..] = [0, 1, 2].map(|relay| stage.net.relays[relay].contact());
    let flooder = Flooder {
        links: links.into_iter().map(Tapped::new).collect(),
        offer: new_offer(&stage.net.params, &target).bytes(),
        network: stage.net.params.clone(),
        rig: stage.rig.clone(),
        target,
        neighbours,
        price: None,
        stubs: BTreeMap::new(),
    };
    spawn(flooder.run());
    let address = stage.net.relays[1].address();
    let call = async |client: Handle| client.request(&address, b"hello").await.map(drop);
    stage.measure(&[Tactic::Steady, Tactic::Bursts], call).await
}

fn new_offer(params: &NetworkParams, relay: &Contact) -> HopOffer {
    let offer = network(|it| HopOffer::new(&mut it.rng, params, relay, KemSecret::generate()));
    offer.expect("an honest key")
}

/// A circuit of one hop, at a neighbour of the target, that has yet to be extended.
struct Stub {
    link: usize,
    neighbour: usize,
    offer: Option<HopOffer>,
    layers: Vec<Layer>,
    /// Whether all that it has sent is answered.
    is_ready: bool,
}

struct Flooder {
    links: Vec<Tapped>,
    network: NetworkParams,
    rig: Rc<Rig>,
    target: Contact,
    neighbours: [Contact; 2],
    /// One offer serves for every hop at the target, so a hop costs the flooder no handshake.
    offer: Box<HybridOffer>,
    price: Option<Price>,
    stubs: BTreeMap<CircuitId, Stub>,
}

impl Flooder {
    async fn run(mut self) {
        for tick in 0usize.. {
            self.listen();
            let link = tick % LINKS;
            (0..self.neighbours.len()).for_each(|it| self.press_through((it + tick) % 2, link));
            let direct = (0..DIRECT_OFFERS).map(|_| {
                let (id, number, offer) =
                    (CircuitId(random()), HopNumber::FIRST, self.offer.clone());
                // Where its neighbours' shares are full, the honest circuits are, so most work goes there.
                match tick
                    .is_multiple_of(8)
                    .then(|| self.rig.pay(self.price, &offer[..]))
                {
                    Some(Some(proof)) => CircuitMessage::PaidOffer(id, number, offer, proof),
                    _ => CircuitMessage::Offer(id, number, offer),
                }
            });
            self.links[link].send(&self.target, direct.map(Message::Circuit));
            sleep(TICK).await;
        }
    }

    fn listen(&mut self) {
        for (from, message) in self.links.iter().flat_map(Tapped::take_seen) {
            let Message::Circuit(message) = message else {
                continue;
            };
            match message {
                CircuitMessage::Price(_, price) if from.contact() == Some(&self.target) => {
                    self.price = Some(price)
                }
                CircuitMessage::Price(id, _) | CircuitMessage::Closed(id) => {
                    _ = self.stubs.remove(&id)
                }
                CircuitMessage::Answer(id, answer) => {
                    if let Some(stub) = self.stubs.get_mut(&id)
                        && let Some(offer) = stub.offer.take_if(|it| it.read(&answer))
                        && let Ok(keys) = offer.finish()
                    {
                        stub.layers
                            .push(network(|it| Layer::new(&mut it.rng, &keys)));
                        stub.is_ready = true;
                    }
                }
                CircuitMessage::Backward(id, mut cell) => {
                    if let Some(stub) = self.stubs.get_mut(&id) {
                        let _ = open_backward(&mut stub.layers, &mut cell);
                        stub.is_ready = matches!(Command::from_cell(&cell), Ok(Command::Price(_)));
                        if !stub.is_ready {
                            self.stubs.remove(&id);
                        }
                    }
                }
                _ => {}
            }
        }
    }

    /// Extends the ready stubs at one neighbour, and opens more on `link`.
    fn press_through(&mut self, neighbour: usize, link: usize) {
        let relay = &self.neighbours[neighbour];
        let own = || self.stubs.values().filter(|it| it.neighbour == neighbour);
        let missing =
            READY.saturating_sub(own().filter(|it| it.is_ready || it.offer.is_some()).count());
        let ready =
            (self.stubs.iter_mut()).filter(|(_, it)| it.neighbour == neighbour && it.is_ready);
        for (&id, stub) in ready.take(INDIRECT_OFFERS) {
            let offer = match self.rig.pay(self.price, &self.offer[..]) {
                Some(proof) => Command::PaidOffer(self.offer.clone(), proof),
                None => Command::Offer(self.offer.clone()),
            };
            let cells = [Command::NextHop(self.target.clone()), offer].map(|command| {
                let mut cell = command.to_cell(&mut Writer::default())?;
                network(|it| seal_forward(&mut it.rng, &mut stub.layers, &mut cell)).ok()?;
                Some(Message::Circuit(CircuitMessage::Forward(id, cell)))
            });
            self.links[stub.link].send(relay, cells.into_iter().flatten());
            stub.is_ready = false;
        }
        for _ in 0..missing.min(INDIRECT_OFFERS) {
            let (id, offer) = (CircuitId(random()), new_offer(&self.network, relay));
            let message = CircuitMessage::Offer(id, HopNumber::FIRST, offer.bytes());
            self.links[link].send(relay, [Message::Circuit(message)]);
            let stub = Stub {
                link,
                neighbour,
                offer: Some(offer),
                layers: Vec::new(),
                is_ready: false,
            };
            self.stubs.insert(id, stub);
        }
    }
}
