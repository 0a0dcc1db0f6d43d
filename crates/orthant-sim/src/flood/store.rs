//! Clients fill every relay's quota. Then they send each more requests than it reads, take any room that
//! comes free, and pay for room and turns that they never use, since that raises the price as well.

use std::rc::Rc;
use std::sync::Arc;

use orthant_crypto::{ExchangeSecret, Identity};
use orthant_node::{Change, Command, Draft, Result, RouteKind};
use orthant_overlay::{Privacy, RouteSpec, STORE_PORT};
use orthant_routing::{Env, Profile};
use orthant_store::{Author, MAX_LIFETIME, MAX_VALUE, Reach, Sealer, StoreConfig};
use orthant_testkit::nodes::{Handle, identity, join_all, sleep, spawn};
use orthant_wire::routed::RoutedMessage;
use orthant_wire::store::{Ask, Envelope, Inline, Request};
use orthant_wire::{Codec, Message, Peer};

use super::rig::{Rig, Tactic, Tapped};
use super::{Stage, TICK, machine};

/// So few that every relay holds every record, and the cores go to the holders of the honest writes alone.
pub(super) const RELAYS: usize = 4;
/// One link may fill a quarter of a quota, and use a quarter of a gate.
const LINKS: usize = 4;
/// The size of an honest value, and what it takes of a quota.
const SMALL: usize = 100;
const SMALL_COST: usize = SMALL + 680;
/// The requests of one link in a tick, to each holder.
const REQUESTS: usize = 9;

async fn write(writer: &Handle, len: usize) -> Result<Arc<Author>> {
    let author = Arc::new(Author::owned(&identity(), &[]));
    let draft = Draft {
        author: author.clone(),
        lifetime: MAX_LIFETIME,
        attributes: Vec::new(),
    };
    writer
        .call(Command::Write(draft, Change::Put(vec![0; len])))
        .await?;
    Ok(author)
}

pub(super) async fn flood(stage: &Stage) -> Vec<Vec<f64>> {
    stage.enter_flooder();
    let hogs = join_all((0..LINKS).map(|_| machine().client(&stage.net))).await;
    // A write that takes long is one that has to be paid for.
    let fill = |hog: &Handle| hog.with_route(RouteKind::Open).with_timeout(5 * TICK);
    for len in [MAX_VALUE, 4096] {
        for hog in hogs.iter().map(fill) {
            let held = || stage.net.relays[0].stack(|it| it.store.bytes_held());
            let mut before = None;
            while before.replace(held()) < Some(held()) {
                let _ = write(&hog, len).await;
            }
        }
    }
    for relay in &stage.net.relays {
        // A new link has all of its share of the quota left.
        let rig = Some(stage.rig.clone());
        spawn(press(
            Tapped::new(machine().client(&stage.net).await),
            relay.clone(),
            rig,
        ));
        for _ in 0..LINKS {
            spawn(press(
                Tapped::new(machine().client(&stage.net).await),
                relay.clone(),
                None,
            ));
        }
    }
    let write_and_read = async |client: Handle| {
        let author = write(&client, SMALL).await?;
        client
            .call(Command::Read(author.query(), Reach::Quorum))
            .await
            .map(drop)
    };
    stage
        .measure(&[Tactic::Steady, Tactic::Bursts], write_and_read)
        .await
}

fn small_put(env: &mut Env) -> Request {
    let author = Author::owned(&Identity::generate(&mut env.rng), &[]);
    let entry = author.write(env, &[0; SMALL], &[], 1, MAX_LIFETIME);
    let entry = entry.expect("a small value");
    let (header, body) = (entry.header().clone(), Some(Inline(entry.body().to_vec())));
    let (known, ask) = (Vec::new(), Ask::Put { header, body });
    Request { known, ask }
}

/// Keeps a holder's gate shut. With a `rig` it also takes any room the moment it is free, and pays prices.
async fn press(hog: Tapped, relay: Handle, rig: Option<Rc<Rig>>) {
    let holder = relay.contact();
    let spec = RouteSpec {
        target: holder.id(),
        exact: true,
        port: STORE_PORT,
        privacy: Privacy::Open,
        attempt: 0,
        via: Some(Peer::Relay(holder.clone())),
    };
    let (route, key, mut probe) = hog.node.with(|node, env| {
        let route = node.stack_mut().overlay.open_route(env, spec);
        let key = ExchangeSecret::random(&mut env.rng);
        (route.expect("a joined client"), key, small_put(env))
    });
    let sealer = Sealer::to_holder(&key, &holder.body().link_key).expect("an honest key");
    let quota = StoreConfig::for_profile(Profile::Default).quota;
    let Ask::Put { header, .. } = probe.ask.clone() else {
        return;
    };
    // It takes a turn at the gate, and draws no reply.
    let (known, ask) = (Vec::new(), Ask::Release(header));
    let idle = Envelope::Request(Request { known, ask });
    // The last quotes for turns and for room.
    let mut quotes = [None; 2];
    for tick in 0usize.. {
        for (_, message) in hog.take_seen() {
            if let Message::Routed(RoutedMessage::Back { payload, .. }) = message
                && let Ok(Envelope::Price(bytes, price)) = Envelope::decode(&payload)
            {
                quotes[usize::from(bytes > 0)] = Some((bytes, price));
            }
        }
        let mut sent = vec![idle.clone(); REQUESTS];
        if let Some(rig) = &rig {
            // The cores go to turns for 10 s in each 40, and otherwise to room.
            let quote = quotes[usize::from(tick % 4000 >= 1000)].or(quotes[0]);
            let payment = |(bytes, price)| {
                let proof = rig.pay(Some(price), &[0; 32])?;
                Some(Envelope::Payment([0; 32], bytes, proof))
            };
            sent.extend((0..2).filter_map(|_| payment(quote?)));
            let room = quota.saturating_sub(relay.stack(|it| it.store.bytes_held())) / SMALL_COST;
            hog.node.with(|_, env| {
                // At the front a put may get through the gate, and at the back it is told the price of turns.
                let place = sent.len() * usize::from(room == 0 && tick % 2 == 1);
                for _ in 0..=room.min(2 * REQUESTS) {
                    sent.insert(place, sealer.seal_request(&mut env.rng, &probe));
                    if room > 0 {
                        probe = small_put(env);
                    }
                }
            });
        }
        hog.node.with(|node, env| {
            for envelope in sent {
                let _ = node
                    .stack_mut()
                    .overlay
                    .send_on(env, route, envelope.encode());
            }
        });
        sleep(TICK).await;
    }
}
