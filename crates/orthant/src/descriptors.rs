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
use crate::shared::Shared;
use crate::{Error, ErrorKind, Result, Route};

const MAX_REMEMBERED: usize = 256;
const REMEMBER_FOR: Duration = Duration::from_secs(1800);

/// The descriptors that were fetched lately, each with when.
#[derive(Default)]
pub(crate) struct Descriptors(HashMap<PublicKey, (Time, Arc<[u8]>)>);

impl Descriptors {
    pub(crate) fn get(&self, now: Time, service: &PublicKey) -> Option<Arc<[u8]>> {
        self.0
            .get(service)
            .filter(|(fetched, _)| now.since(*fetched) < REMEMBER_FOR)
            .map(|(_, value)| value.clone())
    }

    fn remember(&mut self, now: Time, service: PublicKey, value: Arc<[u8]>) {
        self.0.insert(service, (now, value));
        if self.0.len() > MAX_REMEMBERED {
            let oldest = self
                .0
                .iter()
                .min_by_key(|(_, (fetched, _))| *fetched)
                .map(|(&service, _)| service);
            self.0.retain(|&service, _| Some(service) != oldest);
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
                            .remember(state.env.now, service, value.clone())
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
