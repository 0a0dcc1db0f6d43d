//! The floor: a loop that only receives, makes a relay's three cipher passes in place, and sends.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use orthant_crypto::{CellKey, Secret, TAG_LEN};
use orthant_wire::FULL_DATAGRAM;
use orthant_wire::circuit::BODY_LEN;

use crate::socket::Socket;
use crate::{Load, ROUND, process};

const SEALED_LEN: usize = FULL_DATAGRAM - TAG_LEN;

/// It guards nothing, so its counters may repeat.
fn key(name: u8) -> CellKey {
    CellKey::new(&Secret::new([name; 32]))
}

fn seal(key: &CellKey, datagram: &mut [u8]) {
    let (cell, tag) = datagram.split_at_mut(SEALED_LEN);
    tag.copy_from_slice(&key.seal(0, &[], cell));
}

fn open(key: &CellKey, datagram: &mut [u8]) {
    let (cell, tag) = datagram.split_at_mut(SEALED_LEN);
    key.open(0, &[], cell, tag).unwrap();
}

pub fn run() {
    let socket = Socket::bind(Ipv4Addr::LOCALHOST, Duration::from_secs(60));
    process::announce(&socket.address().to_string());
    let (inward, layer, outward, mut buffer) = (key(1), key(2), key(3), vec![0; 1 << 16]);
    loop {
        let Some(read) = socket.receive(&mut buffer) else {
            continue;
        };
        for datagram in buffer[..read.len].chunks_exact_mut(FULL_DATAGRAM) {
            open(&inward, datagram);
            let tag = layer.seal(0, &[], &mut datagram[..BODY_LEN]);
            datagram[BODY_LEN..][..TAG_LEN].copy_from_slice(&tag);
            seal(&outward, datagram);
        }
        socket.send(None, read.addr, &buffer[..read.len], FULL_DATAGRAM);
    }
}

pub struct BareLoad {
    socket: Socket,
    target: SocketAddr,
    buffer: Vec<u8>,
}

impl BareLoad {
    pub fn new(target: &str) -> Self {
        let socket = Socket::bind(Ipv4Addr::LOCALHOST, Duration::from_millis(50));
        Self {
            socket,
            target: target.parse().unwrap(),
            buffer: vec![0; 1 << 16],
        }
    }
}

impl Load for BareLoad {
    fn round(&mut self, burst: usize) -> usize {
        let (inward, outward) = (key(1), key(3));
        for _ in 0..ROUND / burst {
            let run = &mut self.buffer[..burst * FULL_DATAGRAM];
            run.chunks_mut(FULL_DATAGRAM)
                .for_each(|datagram| seal(&inward, datagram));
            self.socket.send(None, self.target, run, FULL_DATAGRAM);
        }
        let mut cells = 0;
        while cells < ROUND
            && let Some(read) = self.socket.receive(&mut self.buffer)
        {
            for datagram in self.buffer[..read.len].chunks_mut(FULL_DATAGRAM) {
                open(&outward, datagram);
                cells += 1;
            }
        }
        cells
    }
}
