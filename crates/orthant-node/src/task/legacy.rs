//! Descriptors as protocol 1 stores them, among the records. Only floor 1 needs it.

use std::sync::Arc;
use std::task::{Poll, ready};

use orthant_crypto::{Identity, PublicKey};
use orthant_onion::Purpose;
use orthant_onion::descriptor::legacy::{REPLICAS, labels_to_read, labels_to_write};
use orthant_store::{
    Author, DESCRIPTOR_LIFETIME, Operation, Outcome, OwnedAddress, Reach, StoreError,
};

use super::context::Context;
use super::descriptors::no_descriptor;
use super::operation::Operate;
use crate::{Error, ErrorKind, Result, RouteKind};

/// Whether hosts and visitors of protocol 1 may be in the network.
pub(super) fn is_needed(cx: &Context<'_>) -> bool {
    cx.core.network.min_protocol() <= 1
}

/// Reads a service's descriptor from one replica after another, until one has it.
pub(super) struct Fetch {
    /// The replicas that are left, the one being read last.
    replicas: Vec<(OwnedAddress, Operate)>,
    failure: Error,
}

impl Fetch {
    /// Starts with replica number `first`.
    pub(super) fn new(service: &PublicKey, unix_time: u64, first: usize) -> Result<Self> {
        let mut labels = labels_to_read(service, unix_time);
        labels.rotate_left(first % REPLICAS);
        let replica = |label: &Vec<u8>| {
            let address = OwnedAddress::new(service, label)?;
            let get = Operation::Get(address.query());
            Ok((address, Operate::new(get, Reach::Quorum, Purpose::Overlay)))
        };
        Ok(Self {
            replicas: labels.iter().rev().map(replica).collect::<Result<_>>()?,
            failure: no_descriptor(),
        })
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Arc<[u8]>>> {
        while let Some((address, get)) = self.replicas.last_mut() {
            match ready!(get.poll(cx, RouteKind::Onion))? {
                Ok(Outcome::Found(found)) => {
                    if let Some(value) = found.iter().find_map(|it| address.open(&it.entry).ok()) {
                        return Poll::Ready(Ok(value.into()));
                    }
                }
                Err(error @ StoreError::Clock { .. }) => return Poll::Ready(Err(error.into())),
                Err(error @ StoreError::Unreachable { .. }) => {
                    let context = "the service's descriptor could not be fetched";
                    self.failure = Error::from(error).during(context);
                }
                _ => {}
            }
            self.replicas.pop();
        }
        Poll::Ready(Err(self.failure.clone()))
    }

    pub(super) fn close(mut self, cx: &mut Context<'_>) {
        self.replicas.last_mut().map(|(_, get)| get.close(cx));
    }
}

/// One descriptor on its way to every replica.
pub(super) struct Replicas {
    value: Vec<u8>,
    sequence: u64,
    puts: Vec<Put>,
    /// For each period, whether a replica of it is stored.
    periods_stored: Vec<bool>,
}

/// Each replica has its own circuit, so that no relay sees two of them together.
struct Put {
    author: Author,
    period: usize,
    /// The operation, and the sequence number that it writes.
    running: Option<(Operate, u64)>,
}

impl Replicas {
    /// Goes on from the sequence number of the `last` publication.
    pub(super) fn new(
        service: &Identity,
        unix_time: u64,
        value: Vec<u8>,
        last: Option<&Self>,
    ) -> Self {
        let labels = labels_to_write(&service.public(), unix_time);
        let put = |(index, label): (usize, &Vec<u8>)| Put {
            author: Author::owned(service, label),
            period: index / REPLICAS,
            running: None,
        };
        Self {
            value,
            sequence: last
                .map_or(0, |it| it.sequence.saturating_add(1))
                .max(unix_time),
            puts: labels.iter().enumerate().map(put).collect(),
            periods_stored: vec![false; labels.len() / REPLICAS],
        }
    }

    /// Notes in `failure` why a replica was not stored.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, failure: &mut Option<Error>) -> Poll<()> {
        self.puts.retain_mut(|put| {
            match put.poll(cx, &self.value, &mut self.sequence) {
                Poll::Pending => return true,
                Poll::Ready(Ok(())) => self.periods_stored[put.period] = true,
                Poll::Ready(Err(error)) => *failure = Some(error),
            }
            put.running.take().map(|(mut put, _)| put.close(cx));
            false
        });
        match self.puts.is_empty() {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }

    /// Whether every client can find a replica.
    pub(super) fn are_stored(&self) -> bool {
        !self.periods_stored.contains(&false)
    }

    pub(super) fn close(&mut self, cx: &mut Context<'_>) {
        for (mut put, _) in self.puts.drain(..).filter_map(|put| put.running) {
            put.close(cx);
        }
    }
}

impl Put {
    fn poll(&mut self, cx: &mut Context<'_>, value: &[u8], sequence: &mut u64) -> Poll<Result<()>> {
        let lag = self.author.lag();
        loop {
            let (put, written) = match &mut self.running {
                Some(running) => running,
                None => {
                    let written = sequence.saturating_sub(lag);
                    let entry =
                        (self.author).write(cx.env, value, &[], written, DESCRIPTOR_LIFETIME)?;
                    let expected = None;
                    let put = Operation::Put { entry, expected };
                    (self.running)
                        .insert((Operate::new(put, Reach::Quorum, Purpose::Publish), written))
                }
            };
            match ready!(put.poll(cx, RouteKind::Onion))? {
                Ok(_) => return Poll::Ready(Ok(())),
                // An earlier run got further: we kept only our key, or the clock went back.
                Err(StoreError::Conflict { sequence: held })
                    if (*written..u64::MAX - lag).contains(&held) =>
                {
                    (*sequence, self.running) = ((held + lag + 1).max(*sequence), None)
                }
                Err(error @ StoreError::Clock { .. }) => return Poll::Ready(Err(error.into())),
                Err(error) => {
                    let error = Error::of(ErrorKind::NetworkUnreachable, error);
                    return Poll::Ready(Err(error.during("the descriptor could not be stored")));
                }
            }
        }
    }
}
