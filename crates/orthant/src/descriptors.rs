//! A client's side of descriptors: fetching them through circuits, and remembering them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use orthant_crypto::{Identity, PublicKey};
use orthant_onion::Purpose;
use orthant_onion::descriptor::{self, DescriptorError};
use orthant_routing::Time;
use orthant_store::{Operation, Outcome, OwnedAddress, Reach, StoreError};
use orthant_wire::circuit::Gateway;

use crate::operation::operate;
use crate::session::SessionKey;
use crate::shared::Shared;
use crate::{Error, ErrorKind, Result, Route};

const MAX_REMEMBERED: usize = 256;
const REMEMBER_FOR: Duration = Duration::from_secs(1800);

/// The descriptors that were fetched lately, each with when.
///
/// Isolation groups share none: a service can publish new tokens all the time, and so link the visits
/// that use one descriptor.
#[derive(Default)]
pub(crate) struct Descriptors(HashMap<SessionKey, (Time, Arc<[u8]>)>);

impl Descriptors {
    pub(crate) fn get(&self, now: Time, visit: &SessionKey) -> Option<Arc<[u8]>> {
        self.0
            .get(visit)
            .filter(|(fetched, _)| now.since(*fetched) < REMEMBER_FOR)
            .map(|(_, value)| value.clone())
    }

    fn remember(&mut self, now: Time, visit: SessionKey, value: Arc<[u8]>) {
        self.0.insert(visit, (now, value));
        if self.0.len() > MAX_REMEMBERED {
            let oldest = self.0.iter().min_by_key(|(_, (fetched, _))| *fetched);
            if let Some(oldest) = oldest.map(|(visit, _)| visit.clone()) {
                self.0.remove(&oldest);
            }
        }
    }
}

pub(crate) fn clock_error(error: &StoreError) -> Error {
    Error::new(ErrorKind::Clock, error.to_string())
}

/// Fetches a service's descriptor, starting with replica number `first` and going on while it is missing.
pub(crate) async fn fetch(
    shared: &Arc<Shared>,
    service: PublicKey,
    visit: SessionKey,
    first: usize,
) -> Result<Arc<[u8]>> {
    let labels = descriptor::labels_to_read(&service, shared.look(|state| state.env.unix_time)?);
    let mut failure = Error::new(
        ErrorKind::Offline,
        "the service is offline: the network holds no descriptor for its address",
    );
    for label in labels
        .iter()
        .cycle()
        .skip(first % labels.len())
        .take(labels.len())
    {
        let address = OwnedAddress::new(&service, label)
            .map_err(|error| Error::new(ErrorKind::InvalidTarget, error.to_string()))?;
        match operate(
            shared,
            Route::Onion,
            Purpose::Overlay,
            &Operation::Get(address.query()),
            &Reach::Quorum,
        )
        .await?
        {
            Ok(Outcome::Found(found)) => {
                if let Some(value) = found
                    .iter()
                    .find_map(|found| address.open(&found.entry).ok())
                {
                    let value: Arc<[u8]> = value.into();
                    shared.with(|state| {
                        state
                            .descriptors
                            .remember(state.env.now, visit, value.clone())
                    })?;
                    return Ok(value);
                }
            }
            Err(error @ StoreError::Clock { .. }) => return Err(clock_error(&error)),
            Err(error @ (StoreError::Unreachable { .. } | StoreError::Busy)) => {
                failure = Error::new(
                    ErrorKind::NetworkUnreachable,
                    format!("the service's descriptor could not be fetched: {error}"),
                );
            }
            _ => {}
        }
    }
    Err(failure)
}

/// The gateways that a descriptor names to this client.
pub(crate) fn gateways(
    shared: &Shared,
    value: &[u8],
    client: Option<&Identity>,
) -> Result<Vec<Gateway>> {
    let mut gateways = descriptor::read(value, client).map_err(|error| {
        let kind = if error == DescriptorError::Unauthorised {
            ErrorKind::Unauthorised
        } else {
            ErrorKind::Offline
        };
        Error::new(kind, error.to_string())
    })?;
    gateways.retain(|gateway| shared.network.params().verify(&gateway.relay));
    Ok(gateways)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::target::TargetKind;

    fn visit(service: u8, group: u16) -> SessionKey {
        SessionKey {
            target: TargetKind::Service(PublicKey([service; 32])),
            route: Route::Onion,
            isolation: Some(group.to_be_bytes().into()),
            client: None,
        }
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
        assert_eq!(descriptors.0.len(), MAX_REMEMBERED);
    }
}
