//! Wrong clocks, and processes that stand still.

use std::time::Duration;

use orthant_node::{ErrorKind, RouteKind};
use orthant_routing::{Env, Time};

use crate::apps::*;
use crate::harness::*;

const HOURS: i64 = 3600;
const AT_1970: i64 = -(Env::SEEDED_UNIX_TIME as i64);

fn machine_off_by(seconds: i64) -> Machine {
    let machine = Machine::new(V4);
    machine.set_clock_offset(seconds);
    machine
}

#[test]
fn services_work_with_either_end_hours_off() {
    run(async {
        let net = relays(8).await;
        for (host_offset, client_offset) in [(1, 0), (0, -1), (-11, 0), (0, 11), (5, -5)] {
            let host = machine_off_by(host_offset * HOURS).client(&net).await;
            let client = machine_off_by(client_offset * HOURS).client(&net).await;
            echo(&client, &host_service(&host).await).await.unwrap();
        }
    });
}

#[test]
fn a_day_off_or_at_1970_relays_answer_and_services_name_the_clock() {
    run(async {
        let net = relays(8).await;
        let (_host, service) = net.service().await;
        for offset in [24 * HOURS, -48 * HOURS, 48 * HOURS, AT_1970] {
            let client = machine_off_by(offset).client(&net).await;
            echo(&client, &net.relays[3].address()).await.unwrap();
            let mut errors = vec![client.serve(&identity(), None).await.err().unwrap()];
            // A day off, its period can still be one that the service writes.
            let called = echo(&client, &service).await;
            assert!(called.is_err() || offset == 24 * HOURS);
            errors.extend(called.err());
            for error in errors {
                assert_eq!(error.kind, ErrorKind::Clock, "{offset}: {error}");
                assert!(error.to_string().contains("clock"));
            }
        }
    });
}

#[test]
fn a_download_outlasts_jumps_of_every_clock() {
    run(async {
        let net = relays(8).await;
        let ((host, service), client) = (net.service().await, net.client().await);
        let pause = secs(1) / 4;
        let download = Download::paced(&client, &service, secs(12), pause).await;
        for offset in [HOURS, -24 * HOURS, AT_1970, 24 * HOURS] {
            for member in net.relays.iter().chain([&host, &client]) {
                member.machine.set_clock_offset(offset);
                sleep(pause).await;
            }
        }
        assert!(download.finish().await < 2 * pause);
    });
}

#[test]
fn relays_with_wrong_clocks_join_and_mislead_no_client() {
    run(async {
        let mut net = relays(7).await;
        for offset in [AT_1970, 400 * 24 * HOURS] {
            net.add_relay(machine_off_by(offset), |_| {}).await;
        }
        sleep(secs(1)).await;
        let ((_host, service), client) = (net.service().await, net.client().await);
        for relay in &net.relays[7..] {
            echo(&client, &relay.address()).await.unwrap();
        }
        echo(&client, &service).await.unwrap();
        let believed = client.with(|_, env| env.unix_time);
        assert_eq!(
            believed,
            Env::SEEDED_UNIX_TIME + now().since(Time::ZERO).as_secs()
        );
    });
}

/// Freezes a client, a service's host and a relay. The others run for `lived` of the time.
async fn wake_after(span: Duration, lived: Duration) {
    let net = relays(8).await;
    let ((sleeping_host, sleeping_service), sleeping_client) =
        (net.service().await, net.client().await);
    let ((host, service), client) = (net.service().await, net.client().await);
    echo(&sleeping_client, &service).await.unwrap();
    echo(&client, &sleeping_service).await.unwrap();
    let all_guards = |member: &Handle| member.stack(|stack| stack.onion.all_guards());
    let before = [&sleeping_client, &sleeping_host].map(all_guards);
    let guards = [sleeping_client.guards(), sleeping_host.guards()];
    let relay = net
        .relays
        .iter()
        .rfind(|relay| !guards.concat().contains(&relay.id()))
        .unwrap();
    let sleepers = [&sleeping_client, &sleeping_host, relay];

    sleepers.into_iter().for_each(Handle::freeze);
    sleep(lived / 2).await;
    net.skip(span - lived, &[&host, &client]).await;
    relay.freeze();
    sleep(lived / 2).await;
    sleepers.into_iter().for_each(Handle::thaw);

    let (open, address) = (client.with_route(RouteKind::Open), relay.address());
    join!(
        reaches_in_time(&sleeping_client, &service),
        reaches_in_time(&client, &sleeping_service),
        reaches_in_time(&open, &address),
        reaches_in_time(relay, &service),
    );
    assert_eq!([&sleeping_client, &sleeping_host].map(all_guards), before);
}

#[test]
fn frozen_for_ten_minutes_every_kind_of_node_works_within_30_seconds() {
    run(wake_after(10 * MINUTE, 10 * MINUTE));
}

#[test]
fn frozen_for_eight_hours_every_kind_of_node_works_within_30_seconds() {
    run(wake_after(8 * HOUR, 4 * MINUTE));
}

#[test]
#[ignore = "long: the rest of the network lives through all eight hours"]
fn frozen_for_eight_hours_of_a_running_network() {
    run(wake_after(8 * HOUR, 8 * HOUR));
}
