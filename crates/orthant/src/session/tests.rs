//! What a session must not give away.

use super::*;
use crate::{Network, Node, Testnet};

#[tokio::test]
async fn a_gateways_token_does_not_buy_the_services_address() {
    let testnet = Testnet::start(6).await.unwrap();
    let host = Node::join(testnet.network()).await.unwrap();
    let _service = host.serve("hidden").await.unwrap();
    let gateway = host.shared().until(|state| {
        let host = *state.publishers.keys().next()?;
        state.machine.stack.onion.gateways(host).pop()
    });
    let gateway = gateway.await.unwrap();

    // A session for a key has no responder, so it calls anyone.
    let prober = Node::join(testnet.network()).await.unwrap();
    let key = prober.session_key(&"key:anyone".parse().unwrap());
    let call = |state: &mut crate::shared::State| {
        let (sessions, mut io) = state.sessions_io();
        let (session, _) = sessions.start(&mut io, key.clone(), None);
        let channel = io.stack.open_visit(io.env, gateway.clone()).unwrap();
        sessions.call(&mut io, session, channel).unwrap();
    };
    let heard = |state: &crate::shared::State| {
        let sessions = &state.sessions;
        (sessions.dropped > 0 || sessions.len() > 0).then(|| sessions.len())
    };
    // Under load one circuit may fail.
    for _ in 0..6 {
        prober.shared().with(call).unwrap();
        let waited = tokio::time::timeout(Duration::from_secs(10), host.shared().until(heard));
        if let Ok(answered) = waited.await {
            return assert_eq!(answered.unwrap(), 0);
        }
    }
    panic!("no hello reached the service");
}

async fn lone_relay() -> Node {
    let builder = Node::builder(Network::found(true)).relay("127.0.0.1:0".parse().unwrap());
    builder.start().await.unwrap()
}

#[tokio::test]
async fn a_relays_sessions_do_not_show_in_the_window_of_its_service() {
    let windows = lone_relay().await.shared().with(|state| {
        let service = Some(state.machine.stack.onion.host(state.env.now));
        let sessions = &mut state.sessions;
        sessions
            .answered
            .extend((0..63).map(|name| ((None, [name; 16]), SessionId(0))));
        [None, service].map(|listener| sessions.next_window(listener))
    });
    assert_eq!(windows.unwrap(), [4 << 20, MAX_WINDOW]);
}

#[tokio::test(start_paused = true)]
async fn the_generator_that_made_past_keys_is_not_kept() {
    let node = lone_relay().await;
    let seed = || {
        node.shared()
            .look(|state| state.env.rng.get_seed())
            .unwrap()
    };
    let first = seed();
    tokio::time::sleep(Duration::from_secs(30)).await;
    assert_ne!(seed(), first);
}
