//! Clients fill a service's table with streams that they keep open. A hostile relay makes up visitors
//! at each gateway, and sends the service more hellos than it answers.

use std::rc::Rc;

use orthant_crypto::PublicKey;
use orthant_node::envelope::Call;
use orthant_node::{Node, Result, Target};
use orthant_testkit::nodes::{Handle, identity, join_all, network, sleep, spawn};
use orthant_wire::circuit::{CircuitMessage, FlowId, Gateway};
use orthant_wire::session::{HEADER_LEN, Kind};
use orthant_wire::{Codec, Message, Price};

use super::rig::{Rig, Tactic, Tapped, random};
use super::{SLOT, Stage, TICK, echo, machine};

/// The sessions that a service holds.
const SESSIONS: usize = 2048;
/// So many clients have the circuits to fill it twice, and each makes this many calls at once.
const HOGS: usize = 16;
const CALLS_AT_ONCE: u8 = 4;

pub(super) async fn flood(stage: &Stage) -> Result<Vec<Vec<f64>>> {
    let (host, key) = (machine().client(&stage.net).await, identity());
    let (service, address) = (host.serve(&key, None).await?, Target::Service(key.public()));
    echo(service);
    stage.enter_flooder();
    for number in 0..HOGS.max(stage.rig.cores) {
        let (hog, has_core) = (machine().client(&stage.net).await, number < stage.rig.cores);
        let (host, rig) = (host.clone(), stage.rig.clone());
        spawn(async move {
            let goes_on = || match has_core {
                true => rig.tactic() == Tactic::Clients,
                false => host.node(Node::sessions) < SESSIONS && rig.tactic() == Tactic::Clients,
            };
            join_all((0..CALLS_AT_ONCE).map(|lane| hold_streams(&hog, address, lane, goes_on)))
                .await;
            std::future::pending::<()>().await
        });
    }
    while host.node(Node::sessions) < SESSIONS {
        sleep(SLOT / 10).await;
    }
    let gateways =
        host.stack(|it| Vec::from_iter(it.onion.hosts().flat_map(|id| it.onion.gateways(id))));
    let is_gateway = |relay: &Handle| gateways.iter().any(|it| it.relay.id() == relay.id());
    let others = stage.net.relays.iter().filter(|it| !is_gateway(it));
    for (relay, gateway) in others.zip(&gateways) {
        let relay = Tapped::new(relay.clone());
        spawn(ring(
            relay,
            gateway.clone(),
            key.public(),
            stage.rig.clone(),
        ));
    }
    let tactics = [Tactic::Clients, Tactic::Steady, Tactic::Bursts];
    let visit = async |client: Handle| client.request(&address, b"hello").await.map(drop);
    Ok(stage.measure(&tactics, visit).await)
}

async fn hold_streams(hog: &Handle, address: Target, lane: u8, goes_on: impl Fn() -> bool) {
    for call in (0u32..).take_while(|_| goes_on()) {
        let group = hog.with_isolation([&call.to_be_bytes()[..], &[lane]].concat());
        match group.connect(&address).await {
            Ok(stream) => spawn(async move { _ = stream.read_to_end().await }),
            Err(_) => sleep(SLOT / 10).await,
        }
    }
}

/// Floods one gateway with new flows, and the service on a flow that it keeps.
async fn ring(relay: Tapped, gateway: Gateway, service: PublicKey, rig: Rc<Rig>) {
    let (kept, mut prices) = (FlowId(random()), [None; 2]);
    let junk = || Kind::Hello.datagram(&random::<[u8; 32]>());
    let real = || {
        let name = random();
        let call = network(|it| Call::to_key(&mut it.rng, &service, name, false));
        call.map(|call| call.hello).unwrap_or_default()
    };
    let mut hello = real();
    for tick in 0u64.. {
        for (_, message) in relay.take_seen() {
            if let Message::Circuit(CircuitMessage::FromGateway(flow, datagram)) = message
                && let Some(Ok(price)) = datagram.get(HEADER_LEN..).map(Price::decode)
                && (flow == kept || flow.0.is_multiple_of(1 << 32))
            {
                prices[usize::from(flow == kept)] = Some(price);
            }
        }
        let fresh = || FlowId(u64::from(random::<u32>()) << 32);
        let mut sent = vec![
            (fresh(), junk()),
            (fresh(), junk()),
            (kept, junk()),
            (kept, junk()),
        ];
        // The cores go to the gateways and to the service by turns, 20 s each.
        let is_for_service = (tick / 2000).is_multiple_of(2);
        for _ in 0..8 {
            let Some(proof) = rig.pay(prices[usize::from(is_for_service)], &hello) else {
                break;
            };
            let paid = Kind::Paid.datagram(&[proof.encode(), hello].concat());
            sent.push((if is_for_service { kept } else { fresh() }, paid));
            hello = real();
        }
        let to_gateway =
            |(flow, datagram)| CircuitMessage::ToGateway(flow, gateway.token, datagram);
        relay.send(
            &gateway.relay,
            sent.into_iter().map(to_gateway).map(Message::Circuit),
        );
        sleep(TICK).await;
    }
}
