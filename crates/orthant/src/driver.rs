//! The task that feeds the node its datagrams and its timers.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use orthant_routing::Time;
use tokio::time::Sleep;

use crate::shared::{Shared, State};

/// Batches of datagrams handled before other tasks get a turn.
const BATCHES_A_TURN: usize = 4;

pub(crate) async fn run(shared: Arc<Shared>) {
    let mut sleep = pin!(tokio::time::sleep(Duration::ZERO));
    let mut armed = None;
    poll_fn(
        |cx| match shared.access(|state| turn(state, cx, sleep.as_mut(), &mut armed)) {
            Ok(()) => Poll::Pending,
            Err(_stopped) => Poll::Ready(()),
        },
    )
    .await;
}

fn turn(
    state: &mut State,
    cx: &mut Context<'_>,
    mut sleep: Pin<&mut Sleep>,
    armed: &mut Option<Time>,
) {
    for batch in 1..=BATCHES_A_TURN {
        state.read_clocks();
        let State {
            socket,
            machine,
            env,
            ..
        } = state;
        let received = socket
            .poll_recv(cx, |from, datagram| {
                machine.handle_datagram(env, from, datagram)
            })
            .is_ready();
        // Waiting datagrams go before timers, so that a late wake-up does not pass for a peer's silence.
        if received || state.deadline().is_some_and(|due| due <= state.env.now) {
            state.settle();
        }
        if !received {
            break;
        } else if batch == BATCHES_A_TURN {
            cx.waker().wake_by_ref();
        }
    }
    // Moving a timer costs more than waking early, so it is only ever moved forward.
    armed.take_if(|armed| *armed <= state.env.now);
    if let Some(due) = state
        .deadline()
        .filter(|&due| armed.is_none_or(|armed| due < armed))
    {
        sleep.as_mut().reset(state.instant_of(due));
        *armed = Some(due);
    }
    if armed.is_some() && sleep.poll(cx).is_ready() {
        *armed = None;
        cx.waker().wake_by_ref();
    }
    state.driver = Some((cx.waker().clone(), *armed));
}
