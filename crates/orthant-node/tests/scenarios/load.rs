//! Work under load, and what load does not show. `orthant sim flood` has the strong flooders.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use orthant_crypto::PublicKey;
use orthant_link::Class;
use orthant_node::envelope::Call;
use orthant_node::{Change, Channel, Command, Draft, Node, NodeConfig, Result, RouteKind};
use orthant_overlay::{MessageClass, Privacy, RouteSpec, STORE_PORT};
use orthant_routing::Env;
use orthant_store::{Author, MAX_LIFETIME, MAX_VALUE, Reach};
use orthant_wire::circuit::{CircuitId, CircuitMessage, FlowId, HopNumber};
use orthant_wire::routed::RoutedMessage;
use orthant_wire::session::Kind;
use orthant_wire::store::{Ask, Envelope, Request};
use orthant_wire::{Codec, Contact, Message, Peer};
use rand::RngExt;

use crate::apps::*;
use crate::harness::*;

/// Makes every price one that a client tries to pay, and cannot in time.
const TOO_DEAR: u64 = 1 << 36;

async fn priced_relays(count: usize, work_unit: u64, quota: usize) -> Net {
    let mut net = Net::unfounded(false);
    net.params = net.params.with_work_unit(work_unit);
    for _ in 0..count {
        net.add_relay(Machine::new(V4), |it| {
            (it.stack.store.quota, it.stack.store.overflow) = (quota, quota / 2)
        })
        .await;
    }
    net
}

/// Acts four times a millisecond, out of step with all others, so that it takes whatever is free.
fn flood(node: &Handle, mut act: impl FnMut(&mut Node, &mut Env) + 'static) {
    let node = node.clone();
    spawn(async move {
        loop {
            sleep(Duration::from_micros(251)).await;
            node.with(&mut act);
        }
    });
}

fn flood_with(
    node: &Handle,
    to: Contact,
    mut message: impl FnMut(&mut Env) -> CircuitMessage + 'static,
) {
    flood(node, move |node, env| {
        let message = Message::Circuit(message(env)).encode();
        node.links
            .send(env, &Peer::Relay(to.clone()), &message, Class::Lane(0));
    });
}

fn junk_hello(env: &mut Env) -> Vec<u8> {
    Kind::Hello.datagram(&env.random_bytes::<8>())
}

fn channel_to(client: &Handle, relay: &Handle) -> Channel {
    let id = relay.id();
    let opened = client.with(|node, env| {
        let errand = node.stack_mut().onion.new_errand();
        (node.stack_mut()).open_route(env, RouteKind::Open, id, true, 0, errand)
    });
    opened.unwrap()
}

/// Whether a call succeeds. It must have worked, and that must end with it.
async fn pays(client: &Handle, call: impl Future<Output = Result<()>>) -> bool {
    let is_working = || client.with(|node, env| node.next_job(env).is_some());
    let has_worked = async {
        while !is_working() {
            sleep(Duration::from_millis(1)).await;
        }
    };
    let (worked, served) = join!(timeout(secs(2), has_worked), call);
    assert!(worked.is_some());
    sleep(secs(1) / 10).await;
    assert!(!is_working());
    served.is_ok()
}

#[test]
fn a_caller_pays_its_way_past_a_flood_of_hellos_until_its_timeout() {
    for unit in [WORK_UNIT, TOO_DEAR] {
        run(async move {
            let net = priced_relays(2, unit, 0).await;
            let (pest, client) = (net.client().await, net.client().await);
            let channel = channel_to(&pest, &net.relays[0]);
            flood(&pest, move |node, env| {
                let hello = junk_hello(env);
                node.stack_mut().send(env, channel, hello)
            });
            sleep(secs(1)).await;
            let client = client.with_route(RouteKind::Open).with_timeout(secs(1));
            let served = pays(&client, echo(&client, &net.relays[0].address())).await;
            assert_eq!(served, unit == WORK_UNIT);
        });
    }
}

#[test]
fn a_visitor_pays_its_way_past_made_up_visitors_at_every_gateway() {
    run(async {
        let net = relays(7).await;
        let ((host, service), client) = (net.service().await, net.client().await);
        let gateways = crate::services::gateways(&host);
        let mut others = net.relays.iter();
        let pest = others.find(|it| gateways.iter().all(|gateway| gateway.relay.id() != it.id()));
        for gateway in gateways {
            flood_with(pest.unwrap(), gateway.relay, move |env| {
                CircuitMessage::ToGateway(FlowId(env.rng.random()), gateway.token, Vec::new())
            });
        }
        sleep(secs(1)).await;
        assert!(pays(&client, echo(&client, &service)).await);
    });
}

#[test]
fn an_owner_pays_for_each_hop_at_flooded_relays() {
    run(async {
        let mut net = Net::unfounded(false);
        for _ in 0..3 {
            // One link then stands for the several that it takes to ask for more than a relay makes.
            let unlimited = |it: &mut NodeConfig| {
                it.stack
                    .limits
                    .class_mut(MessageClass::CircuitCreate)
                    .per_peer = 10_000
            };
            net.add_relay(Machine::new(V4), unlimited).await;
        }
        let pest = net.client().await;
        for relay in &net.relays {
            flood_with(&pest, relay.contact(), |env| {
                let id = CircuitId(env.rng.random());
                CircuitMessage::Offer(id, HopNumber::FIRST, Box::new([0; _]))
            });
        }
        sleep(secs(1) / 2).await;
        let machine = Machine::new(V4);
        let mut config = machine.client_config(&net);
        config.stack.onion.spares = 0;
        let client = machine.start(config).await.unwrap();
        let calls = async {
            for group in 0..4 {
                sleep(Duration::from_micros(300)).await;
                echo(&client.with_isolation([group]), &net.relays[0].address()).await?;
            }
            Ok(())
        };
        assert!(pays(&client, calls).await);
    });
}

#[test]
fn a_full_listener_takes_one_who_pays_in_place_of_a_session_of_middle_age() {
    run(async {
        let (mut net, machine) = (relays(1).await, Machine::new(V4));
        let listener = net.add(machine, machine.relay_config(&net)).await.listen();
        let hog = net.client().await.with_route(RouteKind::Open);
        let mut streams = Vec::new();
        for group in 0..=2048u16 {
            let client = hog.with_isolation(group.to_be_bytes());
            let connect = async {
                client
                    .connect(&listener.address)
                    .await
                    .map(|it| streams.push(it))
            };
            let served = async {
                match group {
                    2048 => pays(&hog, connect).await,
                    _ => connect.await.is_ok(),
                }
            };
            let (served, far) = join!(served, listener.accept());
            assert!(served);
            spawn(async move { _ = far.unwrap().read_to_end().await });
        }
        let cut = (0..streams.len()).filter(|&index| streams[index].finish().is_err());
        assert_eq!(Vec::from_iter(cut), [1024]);
    });
}

async fn write(writer: &Handle, len: usize) -> Result<Arc<Author>> {
    let author = Arc::new(Author::owned(&identity(), &[]));
    let draft = Draft {
        author: author.clone(),
        lifetime: MAX_LIFETIME,
        attributes: Vec::new(),
    };
    let write = writer.call(Command::Write(draft, Change::Put(vec![0; len])));
    write.await.map(|_| author)
}

#[test]
fn a_full_holder_sells_room_beyond_its_quota_and_displaces_only_there() {
    const ENTRIES: usize = 60;
    const QUOTA: usize = ENTRIES * (MAX_VALUE + 40 + 640);
    run(async {
        let net = priced_relays(1, WORK_UNIT, QUOTA).await;
        let mut authors = Vec::new();
        for _ in 0..4 {
            let hog = net.client().await.with_route(RouteKind::Open);
            for _ in 0..ENTRIES / 4 {
                authors.push(write(&hog, MAX_VALUE).await.unwrap());
                sleep(secs(1)).await;
            }
        }
        let held = || net.relays[0].stack(|it| it.store.bytes_held());
        assert_eq!(held(), QUOTA);
        let client = net.client().await.with_route(RouteKind::Open);
        let first = async { write(&client, 5000).await.map(|it| authors.push(it)) };
        assert!(pays(&client, first).await && held() > QUOTA);
        for _ in 0..ENTRIES / 2 {
            sleep(secs(180)).await;
            authors.push(write(&client, MAX_VALUE).await.unwrap());
        }
        assert_eq!(held(), QUOTA + QUOTA / 2);
        for (index, author) in authors.iter().enumerate() {
            let read = client.call(Command::Read(author.query(), Reach::Quorum));
            assert_eq!(read.await.is_err(), index == ENTRIES, "{index}");
        }
    });
}

#[test]
fn a_writer_pays_its_way_through_a_holders_gate() {
    run(async {
        let net = relays(1).await;
        let (client, holder) = (
            net.client().await.with_route(RouteKind::Open),
            net.relays[0].contact(),
        );
        let spec = RouteSpec {
            target: holder.id(),
            exact: true,
            port: STORE_PORT,
            privacy: Privacy::Open,
            attempt: 0,
            via: None,
        };
        let route = client.with(|node, env| node.stack_mut().overlay.open_route(env, spec));
        let author = Author::owned(&identity(), &[]);
        let tombstone = client.with(|_, env| author.tombstone(env, 1));
        let (known, ask) = (Vec::new(), Ask::Release(tombstone.header().clone()));
        let request = Envelope::Request(Request { known, ask }).encode();
        // It shares the writer's link, as a flood through the same last relay would.
        flood(&client, move |node, env| {
            let _ = (node.stack_mut().overlay).send_on(env, route.unwrap(), request.clone());
        });
        sleep(secs(3)).await;
        assert!(pays(&client, async { write(&client, 5000).await.map(drop) }).await);
    });
}

#[test]
fn a_repeated_hello_is_answered_alike_while_its_session_lives_and_after() {
    run(async {
        let net = relays(1).await;
        let (carrier, relay) = (net.client().await, &net.relays[0]);
        let key = PublicKey(relay.contact().body().key);
        let hello = carrier.with(|_, env| Call::to_key(&mut env.rng, &key, [1; 16], false));
        let (hello, answers) = (hello.unwrap().hello, Arc::new(AtomicUsize::new(0)));
        let counter = answers.clone();
        let count = move |_: &Peer, bytes: &[u8]| {
            let is_answer = matches!(
                Message::decode(bytes),
                Ok(Message::Routed(RoutedMessage::Back { .. }))
            );
            counter.fetch_add(is_answer.into(), Ordering::Relaxed);
            true
        };
        carrier.with(|node, _| node.stack_mut().tap = Some(Box::new(count)));
        let repeat = async |channel| {
            carrier.with(|node, env| node.stack_mut().send(env, channel, hello.clone()));
            sleep(secs(1)).await;
            answers.swap(0, Ordering::Relaxed)
        };
        let own = channel_to(&carrier, relay);
        assert_eq!(
            [repeat(own).await, repeat(own).await],
            [1, 1],
            "a lost welcome is sent again"
        );
        for (pause, sessions) in [(20, 1), (50, 0)] {
            sleep(secs(pause)).await;
            assert_eq!(relay.node(Node::sessions), sessions);
            assert_eq!(
                [repeat(own).await, repeat(channel_to(&carrier, relay)).await],
                [0, 0]
            );
        }
    });
}

#[test]
fn what_a_visitor_may_send_unread_does_not_depend_on_other_sessions() {
    run(async {
        let (mut net, machine) = (relays(1).await, Machine::new(V4));
        let listener = net.add(machine, machine.relay_config(&net)).await.listen();
        let client = net.client().await.with_route(RouteKind::Open);
        let (mut kept, mut taken) = (Vec::new(), Vec::new());
        for group in 0..=100 {
            let client = client.with_isolation([group]);
            let (near, far) = join!(client.connect(&listener.address), listener.accept());
            let (near, mut chunks) = (near.unwrap(), 0);
            while group % 100 == 0
                && timeout(secs(2), near.write_all(&[0; 1 << 16]))
                    .await
                    .is_some()
            {
                chunks += 1;
            }
            taken.extend((chunks > 0).then_some(chunks));
            kept.push((near, far));
        }
        assert!(taken[0] == taken[1] && taken[0] >= 60, "{taken:?}");
    });
}
