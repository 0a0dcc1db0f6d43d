//! A blocking UDP socket with segmentation offload, which can stand for many loopback hosts.

use std::io::IoSliceMut;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};

pub struct Socket {
    io: UdpSocket,
    offload: UdpSocketState,
}

impl Socket {
    pub fn bind(ip: Ipv4Addr, patience: Duration) -> Self {
        let io = UdpSocket::bind((ip, 0)).unwrap();
        let offload = UdpSocketState::new((&io).into()).unwrap();
        offload.set_recv_buffer_size((&io).into(), 4 << 20).unwrap();
        io.set_nonblocking(false).unwrap();
        io.set_read_timeout(Some(patience)).unwrap();
        Self { io, offload }
    }

    pub fn address(&self) -> SocketAddr {
        self.io.local_addr().unwrap()
    }

    pub fn send(&self, from: Option<IpAddr>, to: SocketAddr, contents: &[u8], segment_size: usize) {
        let transmit = Transmit {
            destination: to,
            ecn: None,
            contents,
            segment_size: Some(segment_size),
            src_ip: from,
        };
        self.offload.try_send((&self.io).into(), &transmit).unwrap();
    }

    /// Reads one run of datagrams, or gives up when its patience ends.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<RecvMeta> {
        let mut meta = [RecvMeta::default()];
        self.offload
            .recv((&self.io).into(), &mut [IoSliceMut::new(buffer)], &mut meta)
            .ok()?;
        Some(meta[0])
    }
}
