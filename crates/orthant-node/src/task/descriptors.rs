//! A client's side of descriptors: fetching them through circuits, and remembering them.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use orthant_crypto::PublicKey;
use orthant_onion::Purpose;
use orthant_onion::descriptor;
use orthant_routing::Time;
use orthant_store::{Operation, Outcome, OwnedAddress, Reach, StoreError};

use super::context::Context;
use super::operation::Operate;
use crate::session::SessionKey;
use crate::{Error, ErrorKind, Result, RouteKind};

const MAX_REMEMBERED: usize = 256;
const REMEMBER_FOR: Duration = Duration::from_secs(1800);

/// The descriptors that were fetched lately, each with when and as which in order.
///
/// Isolation groups share none: a service can publish new tokens all the time, and so link the visits
/// that use one descriptor.
#[derive(Default)]
pub(crate) struct Descriptors {
    by_visit: HashMap<SessionKey, (Time, u64, Arc<[u8]>)>,
    fetched: u64,
}

impl Descriptors {
    pub(super) fn get(&self, now: Time, visit: &SessionKey) -> Option<Arc<[u8]>> {
        let (fetched, _, value) = self.by_visit.get(visit)?;
        (now.since(*fetched) < REMEMBER_FOR).then(|| value.clone())
    }

    pub(super) fn remember(&mut self, now: Time, visit: SessionKey, value: Arc<[u8]>) {
        self.fetched += 1;
        self.by_visit.insert(visit, (now, self.fetched, value));
        if self.by_visit.len() > MAX_REMEMBERED {
            let oldest = self.by_visit.values().map(|&(_, number, _)| number).min();
            (self.by_visit).retain(|_, (_, number, _)| Some(*number) != oldest);
        }
    }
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
        let mut labels = descriptor::labels_to_read(service, unix_time);
        labels.rotate_left(first % descriptor::REPLICAS);
        let replica = |label: &Vec<u8>| {
            let address = OwnedAddress::new(service, label)?;
            let get = Operation::Get(address.query());
            Ok((address, Operate::new(get, Reach::Quorum, Purpose::Overlay)))
        };
        let message = "the service is offline: the network holds no descriptor for its address";
        Ok(Self {
            replicas: labels.iter().rev().map(replica).collect::<Result<_>>()?,
            failure: Error::new(ErrorKind::Offline, message),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Options, Target};

    fn visit(service: u8, group: u16) -> SessionKey {
        let options = Options {
            isolation: Some(group.to_be_bytes().into()),
            ..Options::default()
        };
        SessionKey::new(Target::Service(PublicKey([service; 32])), &options)
    }

    #[test]
    fn isolation_groups_share_no_descriptor() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut descriptors = Descriptors::default();
        descriptors.remember(at(0), visit(1, 0), [7].into());
        let has = |seconds, visit| descriptors.get(at(seconds), &visit).is_some();
        assert!(!has(0, visit(1, 1)) && !has(0, visit(2, 0)));
        assert!(has(1799, visit(1, 0)) && !has(1800, visit(1, 0)));
        for group in 0..1000 {
            descriptors.remember(at(2000), visit(1, group), [8].into());
        }
        assert_eq!(descriptors.by_visit.len(), MAX_REMEMBERED);
    }
}
