//! Counts the cells of the whole network, and all that crosses the clients' lines.

use std::cell::RefCell;
use std::rc::Rc;

use orthant_testkit::nodes::{Machine, network};
use orthant_wire::FULL_DATAGRAM;

/// An IPv4 and a UDP header.
const HEADERS: usize = 28;

#[derive(Clone)]
pub(super) struct Reading {
    pub(super) cells: u64,
    /// For each client, the IP bytes of both directions.
    pub(super) bytes: Vec<u64>,
    pub(super) packets: Vec<u64>,
}

impl Reading {
    pub(super) fn since(self, earlier: &Self) -> Self {
        let less = |now: &[u64], then: &[u64]| now.iter().zip(then).map(|(a, b)| a - b).collect();
        Self {
            cells: self.cells - earlier.cells,
            bytes: less(&self.bytes, &earlier.bytes),
            packets: less(&self.packets, &earlier.packets),
        }
    }
}

pub(super) struct Meter(Rc<RefCell<Reading>>);

impl Meter {
    pub(super) fn on(clients: &[Machine]) -> Self {
        let addresses: Vec<_> = clients.iter().map(|it| it.addresses()[0]).collect();
        let reading = Rc::new(RefCell::new(Reading {
            cells: 0,
            bytes: vec![0; clients.len()],
            packets: vec![0; clients.len()],
        }));
        let shared = reading.clone();
        network(|network| {
            network.set_filter(move |packet, _| {
                let (mut reading, len) = (shared.borrow_mut(), packet.payload.len());
                reading.cells += u64::from(len == FULL_DATAGRAM);
                let is_end = |address: &_| [packet.from, packet.to].contains(address);
                if let Some(client) = addresses.iter().position(is_end) {
                    reading.bytes[client] += (len + HEADERS) as u64;
                    reading.packets[client] += 1;
                }
                true
            })
        });
        Self(reading)
    }

    pub(super) fn read(&self) -> Reading {
        self.0.borrow().clone()
    }
}
