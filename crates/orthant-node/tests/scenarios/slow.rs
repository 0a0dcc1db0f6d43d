//! Lines that are slow from the first packet on: long round trips, and a few kilobytes a second.

use std::time::Duration;

use orthant_node::Command;

use crate::apps::*;
use crate::harness::*;

#[test]
fn all_works_when_every_link_has_a_long_round_trip() {
    for one_way in [300, 600].map(Duration::from_millis) {
        run(async move {
            network(|network| network.set_delay(move |_, _| one_way));
            let net = relays(8).await;
            sleep(MINUTE).await;
            let round_trip = 14 * one_way;
            let (host, client) = (net.client().await, net.client().await);
            let service = host_service(&host.with_timeout(20 * round_trip)).await;
            let (guards, client) = (client.guards(), client.with_timeout(10 * round_trip));
            let (first, took) = timed(echo(&client, &service)).await;
            first.unwrap();

            let channel = || client.node(|node| node.channel_to(service, &client.options));
            let before = channel();
            let stream = client.connect(&service).await.unwrap();
            let download = Download::start(stream, 250, Duration::ZERO).await;
            let (_, megabyte) = timed(download.finish()).await;
            let trips = [took, megabyte].map(|it| it.div_duration_f64(round_trip));
            println!(
                "{one_way:?} a link: the first reply and a megabyte take {trips:.1?} round trips"
            );
            assert!(trips[0] < 8.0 && trips[1] < 6.0);
            assert_eq!(channel(), before, "a slow channel was taken for a dead one");
            assert!(guards.is_empty() || client.guards() == guards);
            store_and_fetch(&client, &client, b"slow").await;
        });
    }
}

#[test]
fn a_client_on_a_line_of_64_kbit_is_answered_within_two_minutes_and_fills_it() {
    const RATE: f64 = 8000.0;
    run(async {
        let net = relays(12).await;
        let ((_host, service), machine) = (net.service().await, Machine::new(V4));
        machine.host(|host| (host.line.up, host.line.down) = (Some(RATE), Some(RATE)));
        let client = machine.spawn(machine.client_config(&net));
        let (first, took) = timed(async {
            client.call(Command::Ready).await?;
            try_echo(&client, &service, b"hello").await
        })
        .await;
        println!("the first reply takes {took:?}");
        first.unwrap();
        assert!(took < 2 * MINUTE);

        sleep(secs(20)).await;
        let (echoed, took) = timed(try_echo(&client, &service, pattern(0, 300_000))).await;
        let share = 600_000.0 / took.as_secs_f64() / RATE;
        println!("an upload and a download use {share:.2} of the line");
        echoed.unwrap();
        assert!(share > 0.5);
    });
}
