//! New clients in a network of which half has just died, so that their first views are half dead too.

use crate::apps::*;
use crate::harness::*;

#[test]
fn new_clients_get_through_when_half_of_their_view_is_dead() {
    run(async {
        let net = relays(24).await;
        sleep(MINUTE).await;
        let mut clients = Vec::new();
        for _ in 0..200 {
            let machine = Machine::new(V4);
            let mut config = machine.client_config(&net);
            config.builds_ahead = false;
            clients.push(machine.start(config).await.unwrap().with_timeout(secs(30)));
        }
        net.relays[12..].iter().for_each(Handle::kill);
        let call = |(number, client): (usize, Handle)| {
            let target = net.relays[number % 12].address();
            task(async move { echo(&client, &target).await })
        };
        let calls: Vec<_> = clients.into_iter().enumerate().map(call).collect();
        for call in calls {
            call.await.unwrap();
        }
    });
}
