//! What idle clients and services spend, at normal and at low power.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use orthant_testkit::Nat;

use crate::apps::*;
use crate::harness::*;

/// A radio sleeps again after this long without a packet.
const RADIO_TAIL: Duration = Duration::from_secs(2);

async fn behind_nat(net: &Net, memory: Duration, saves_power: bool) -> Handle {
    let machine = Machine::new(V4);
    machine.host(|host| host.nat = Some(Nat::new(memory)));
    let mut config = machine.client_config(net);
    if saves_power {
        config.save_power();
    }
    machine.start(config).await.unwrap()
}

/// The IP bytes a second to and from a node during `span`, and how often a minute they wake its radio.
async fn spending(node: &Handle, span: Duration) -> (f64, f64) {
    let (address, bytes) = (node.machine.addresses()[0], Rc::new(Cell::new(0)));
    let counter = bytes.clone();
    lose(move |datagram| {
        if [datagram.from, datagram.to].contains(&address) {
            counter.set(counter.get() + datagram.payload.len() + 28);
        }
        false
    });
    let (mut wake_ups, mut was_awake) = (0, false);
    for _ in 0..span.as_secs() / RADIO_TAIL.as_secs() {
        let before = bytes.get();
        sleep(RADIO_TAIL).await;
        let is_awake = bytes.get() > before;
        wake_ups += u32::from(is_awake && !std::mem::replace(&mut was_awake, is_awake));
        was_awake = is_awake;
    }
    let seconds = span.as_secs_f64();
    (
        bytes.get() as f64 / seconds,
        f64::from(wake_ups) * 60.0 / seconds,
    )
}

/// Looks at the service six times in `span`, with a new client each time.
async fn host_on_low_power(span: Duration, most: f64) {
    let net = relays(8).await;
    let host = behind_nat(&net, MINUTE, true).await;
    let (service, mut spent) = (host_service(&host).await, (0.0, 0.0));
    for _ in 0..6 {
        let (bytes, wake_ups) = spending(&host, span / 6).await;
        spent = (spent.0 + bytes / 6.0, spent.1 + wake_ups / 6.0);
        echo(&net.client().await, &service).await.unwrap();
        sleep(secs(1)).await;
    }
    println!("{:.1} B/s, and {:.2} wake-ups a minute", spent.0, spent.1);
    assert!(spent.0 <= most && spent.1 <= 2.0);
}

/// The first hours cost more than a day's mean.
#[test]
fn a_service_on_low_power_stays_reachable_on_little() {
    run(host_on_low_power(2 * HOUR, 70.0));
}

#[test]
#[ignore = "long: a day"]
fn a_service_on_low_power_stays_reachable_on_little_for_a_day() {
    run(host_on_low_power(24 * HOUR, 60.0));
}

#[test]
fn an_idle_client_spends_little_and_on_low_power_nothing() {
    for (saves_power, most) in [(false, 185.0), (true, 0.0)] {
        run(async move {
            let net = relays(8).await;
            let (_host, service) = net.service().await;
            let client = behind_nat(&net, secs(30), saves_power).await;
            echo(&client, &service).await.unwrap();
            sleep(5 * MINUTE).await;
            let (bytes, wake_ups) = spending(&client, HOUR).await;
            let (echoed, took) = timed(echo(&client, &service)).await;
            println!(
                "low power {saves_power}: {bytes:.1} B/s, {wake_ups:.2} wake-ups a minute, then {took:?}"
            );
            echoed.unwrap();
            assert!(bytes <= most && took < secs(2));
        });
    }
}
