//! How often a client asks its sources for the relay view.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use orthant_wire::view::ViewMessage;
use orthant_wire::{Codec, Message};

use crate::apps::*;
use crate::harness::*;

/// Gives how many sources clients have asked since it was last called.
fn count_asks(net: &Net) -> impl Fn() -> usize + use<> {
    let asks = Arc::new(AtomicUsize::new(0));
    for relay in &net.relays {
        let asks = Arc::clone(&asks);
        relay.with(|node, _| {
            node.stack_mut().tap = Some(Box::new(move |from, decrypted| {
                let is_ask =
                    Message::decode(decrypted) == Ok(Message::View(ViewMessage::AskSummary));
                asks.fetch_add(
                    (is_ask && from.contact().is_none()).into(),
                    Ordering::Relaxed,
                );
                true
            }));
        });
    }
    move || asks.swap(0, Ordering::Relaxed)
}

async fn low_power_client(net: &Net) -> Handle {
    let machine = Machine::new(V4);
    let mut config = machine.client_config(net);
    config.stack.overlay.low_power = true;
    machine.start(config).await.unwrap()
}

fn relays_known(client: &Handle) -> usize {
    client.stack(|stack| stack.overlay.view().len())
}

#[test]
fn while_nothing_changes_a_client_asks_only_one_source() {
    run(async {
        let mut net = relays(8).await;
        let (client, asks) = (net.client().await, count_asks(&net));
        sleep(4 * MINUTE).await;
        assert_eq!(asks(), 0);
        sleep(7 * MINUTE).await;
        assert_eq!(asks(), 7);
        sleep(20 * MINUTE).await;
        assert!((1..=2).contains(&asks()));
        net.add_relay(Machine::new(V4), |_| {}).await;
        sleep(21 * MINUTE).await;
        assert_eq!(relays_known(&client), 9);
    });
}

#[test]
fn a_low_power_client_refreshes_when_it_is_used() {
    run(async {
        let mut net = relays(8).await;
        let (client, asks) = (low_power_client(&net).await, count_asks(&net));
        let newcomer = net.add_relay(Machine::new(V4), |_| {}).await;
        sleep(25 * MINUTE).await;
        assert_eq!((asks(), relays_known(&client)), (0, 8));
        try_echo(&client, &newcomer.address(), b"hello")
            .await
            .unwrap();
        sleep(secs(10)).await;
        assert_eq!(relays_known(&client), 9);
    });
}

#[test]
fn a_low_power_host_refreshes_every_few_hours() {
    run(async {
        let net = relays(7).await;
        let (host, asks) = (low_power_client(&net).await, count_asks(&net));
        host_service(&host).await;
        sleep(61 * MINUTE).await;
        assert_eq!(asks(), 7);
        sleep(110 * MINUTE).await;
        assert_eq!(asks(), 0);
        sleep(160 * MINUTE).await;
        assert!(asks() > 0);
    });
}
