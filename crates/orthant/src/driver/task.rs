//! The task that feeds the node its datagrams and its timers.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use orthant_routing::Time;
use tokio::time::Sleep;

use super::{Driver, State};

/// Batches of datagrams handled before other tasks get a turn.
const BATCHES_A_TURN: usize = 4;

/// No timeout would fire without this task, so the node stops when a runtime drops it.
struct StopOnDrop(Arc<Driver>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop("the runtime that ran the node has shut down");
    }
}

pub(super) fn run(driver: Arc<Driver>) -> impl Future<Output = ()> {
    let guard = StopOnDrop(driver);
    async move {
        let (driver, mut sleep) = (&guard.0, pin!(tokio::time::sleep(Duration::ZERO)));
        let mut armed = None;
        let turns = poll_fn(|cx| {
            match driver.access(|state| turn(driver, state, cx, sleep.as_mut(), &mut armed)) {
                Ok(()) => Poll::Pending,
                Err(_stopped) => Poll::Ready(()),
            }
        });
        turns.await;
        drop(guard);
    }
}

fn turn(
    driver: &Driver,
    state: &mut State,
    cx: &mut Context<'_>,
    mut sleep: Pin<&mut Sleep>,
    armed: &mut Option<Time>,
) {
    for batch in 1..=BATCHES_A_TURN {
        state.read_clocks();
        let State {
            socket, node, env, ..
        } = state;
        let received = socket
            .poll_recv(cx, |from, datagram| {
                node.handle_datagram(env, from, datagram)
            })
            .is_ready();
        // Waiting datagrams go before timers, so that a late wake-up does not pass for a peer's silence.
        if received
            || state
                .node
                .poll_timeout()
                .is_some_and(|due| due <= state.env.now)
        {
            state.settle(driver);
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
        .node
        .poll_timeout()
        .filter(|&due| armed.is_none_or(|armed| due < armed))
    {
        sleep.as_mut().reset(state.epoch + due.since(Time::ZERO));
        *armed = Some(due);
    }
    if armed.is_some() && sleep.poll(cx).is_ready() {
        *armed = None;
        cx.waker().wake_by_ref();
    }
    state.task = Some((cx.waker().clone(), *armed));
}
