//! Streams under pressure: unread, very many, and cut off by a stop.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use orthant_node::{ErrorKind, MAX_STREAMS, Node};

use crate::apps::*;
use crate::harness::*;

/// The most that one session may buffer in one direction.
const WINDOW: usize = 64 << 20;
/// More than one stream may have unread.
const LONG: usize = 4200 * 1024;

/// A client and a relay that it calls with no circuit, so that much data costs little.
async fn neighbours() -> (Net, Handle, Listener) {
    let mut net = Net::unfounded(false);
    let machine = Machine::new(V4);
    let relay = net.add(machine, machine.relay_config(&net)).await;
    let client = net.client().await.with_route(orthant_node::RouteKind::Open);
    (net, client, relay.listen())
}

async fn pair(client: &Handle, service: &Listener) -> (Stream, Stream) {
    let (near, far) = join!(client.connect(&service.address), service.accept());
    (near.unwrap(), far.unwrap())
}

/// Writes `len` bytes of the pattern in the background, adding them to `written`.
fn pour(writer: Stream, len: usize, written: Rc<Cell<usize>>) {
    spawn(async move {
        for offset in (0..len).step_by(CHUNK) {
            if writer.write_all(pattern(offset, CHUNK)).await.is_err() {
                return;
            }
            written.set(written.get() + CHUNK);
        }
    });
}

/// `count` streams are left unread, one after another or all at once.
async fn unread_streams_stop_no_other(count: usize, pause: Duration, downward: bool) {
    let (_net, client, service) = neighbours().await;
    let turned = async || match pair(&client, &service).await {
        (near, far) if downward => (near, far),
        (near, far) => (far, near),
    };
    let (older, written, mut unread) = (turned().await, Rc::default(), Vec::new());
    for _ in 0..count {
        let (reader, writer) = turned().await;
        pour(writer, LONG, Rc::clone(&written));
        unread.push(reader);
        sleep(pause).await;
    }
    sleep(secs(20)).await;
    let buffered: usize = written.get();
    assert!((WINDOW / 4..WINDOW).contains(&buffered), "{buffered} bytes");

    for (reader, writer) in [older, timeout(secs(1), turned()).await.unwrap()] {
        pour(writer, 1 << 20, Rc::default());
        timeout(secs(5), read_all(reader, 1 << 20, Rc::default()))
            .await
            .unwrap();
    }
    assert_eq!(written.get(), buffered);
    for reader in unread.into_iter().step_by(count - 1) {
        read_all(reader, LONG, Rc::default()).await;
    }
}

#[test]
fn unread_downloads_stop_no_other_stream() {
    run(unread_streams_stop_no_other(20, secs(2), true));
}

#[test]
fn unread_uploads_stop_no_other_stream() {
    run(unread_streams_stop_no_other(200, Duration::ZERO, false));
}

#[test]
fn streams_that_are_dropped_unread_give_their_room_back() {
    run(async {
        let (_net, client, service) = neighbours().await;
        for _ in 0..12 {
            let ((reader, writer), written) = (pair(&client, &service).await, Rc::default());
            pour(writer, 3 << 20, Rc::clone(&written));
            sleep(secs(3)).await;
            assert_eq!(Cell::<usize>::get(&written), 3 << 20);
            drop(reader);
            sleep(secs(1)).await;
        }
    });
}

#[test]
fn ten_thousand_streams_work_and_one_more_is_told_the_limit_at_once() {
    run(async {
        let (_net, client, service) = neighbours().await;
        let address = answer(service);
        let open = async |count| -> Vec<Stream> {
            let opened = join_all((0..count).map(|_| client.connect(&address))).await;
            opened.into_iter().map(Result::unwrap).collect()
        };
        let mut streams = open(MAX_STREAMS).await;
        let (refused, took) = timed(client.connect(&address)).await;
        let error = refused.err().unwrap();
        assert_eq!(
            (error.kind, took),
            (ErrorKind::LimitReached, Duration::ZERO)
        );
        assert!(error.message.contains("10000 streams"), "{error}");

        for closing in [1, 128, 1500] {
            streams.truncate(MAX_STREAMS - closing);
            sleep(secs(1)).await;
            streams.extend(timeout(secs(1), open(closing)).await.unwrap());
        }
        let downloads = streams.into_iter().map(async |stream| {
            order(&stream, 1, Duration::ZERO).await;
            read_all(stream, CHUNK, Rc::default()).await
        });
        join_all(downloads).await;
    });
}

#[test]
fn a_listener_with_a_full_backlog_refuses_at_once_and_names_its_limit() {
    run(async {
        let (_net, client, service) = neighbours().await;
        let address = service.address;
        let wait = |_| {
            let client = client.clone();
            task(async move { client.connect(&address).await })
        };
        let _waiting: Vec<_> = (0..MAX_STREAMS).map(wait).collect();
        sleep(secs(5)).await;
        let other = client.with_isolation("other");
        let error = timeout(secs(1), other.connect(&address))
            .await
            .unwrap()
            .err()
            .unwrap();
        assert!(
            error.kind == ErrorKind::Refused && error.message.contains("limit of 10000"),
            "{error}"
        );
    });
}

/// One end writes `len` bytes over a line of 500 kB/s, ends the stream, and stops with `grace`.
/// Says whether the writer was told that all arrived, which the reader must agree with.
async fn write_and_stop(len: usize, grace: Duration, as_host: bool, loss: f64) -> bool {
    let net = relays(6).await;
    let machine = Machine::new(V4);
    let mut config = machine.client_config(&net);
    config.links.bandwidth = Some(500_000);
    let (slow, other) = (machine.start(config).await.unwrap(), net.client().await);
    let (reader, writer, _service) = match as_host {
        true => stream_between(&other, &slow).await,
        false => {
            let (near, far, service) = stream_between(&slow, &other).await;
            (far, near, service)
        }
    };
    machine.host(|host| host.line.loss = loss);
    let reading = task(async move { reader.read_to_end().await });
    for offset in (0..len).step_by(CHUNK) {
        writer.write_all(pattern(offset, CHUNK)).await.unwrap();
    }
    writer.finish().unwrap();
    let (stopped, took) = timed(slow.shutdown(grace)).await;
    assert!(took <= grace + secs(1), "{took:?}");

    let read = timeout(secs(1), reading).await;
    let read = read.unwrap_or_else(|| panic!("the reader is not told: {as_host}, {loss}"));
    match (stopped, read) {
        (Ok(()), Ok(bytes)) => assert_eq!(bytes.len(), len),
        (Err(told), Err(cut)) => {
            assert_eq!([told.kind, cut.kind], [ErrorKind::ConnectionLost; 2]);
            return false;
        }
        (stopped, read) => panic!(
            "the ends differ: {stopped:?}, {:?}",
            read.map(|it| it.len())
        ),
    }
    true
}

#[test]
fn a_stop_that_cuts_a_stream_tells_both_its_ends() {
    for (as_host, loss) in [(true, 0.0), (false, 0.0), (true, 0.3), (false, 0.3)] {
        run(async move { assert!(!write_and_stop(4_096_000, secs(1) / 2, as_host, loss).await) });
    }
}

#[test]
fn a_stop_delivers_all_that_fits_its_grace() {
    for as_host in [true, false] {
        run(async move { assert!(write_and_stop(2_048_000, secs(30), as_host, 0.0).await) });
    }
}

#[test]
fn a_stream_that_was_not_ended_is_cut_by_a_stop_and_its_other_end_cannot_end_it_well() {
    run(async {
        let net = relays(6).await;
        let (host, client) = (net.client().await, net.client().await);
        let (near, far, _service) = stream_between(&client, &host).await;
        near.write_all(b"half of it").await.unwrap();
        assert!(client.shutdown(secs(2)).await.is_err());
        assert_eq!(far.read_exact(10).await.unwrap(), b"half of it");
        assert!(far.read(1).await.is_err() && far.finish().is_err());
        drop(far);
        assert_eq!(host.node(Node::sessions), 0);
    });
}
