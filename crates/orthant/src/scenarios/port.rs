//! The socket of test builds: in a scenario a host's place in the world, elsewhere the system's.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::task::{Context, Poll};

use orthant_link::{Families, Transmit};
use orthant_routing::Env;

use super::world::{is_running, try_world, world};
use crate::socket::SystemSocket;

tokio::task_local! {
    /// The host on which a node is being started, and the families that its kernel has.
    pub(super) static STARTING_ON: (usize, Families);
}

pub(crate) enum Socket {
    System(Box<SystemSocket>),
    Virtual {
        host: usize,
        local: SocketAddr,
        families: Families,
    },
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Self::Virtual { host, .. } = *self {
            try_world(|world| {
                let host = &mut world.hosts[host];
                (host.bound, host.inbox) = (false, Default::default());
            });
        }
    }
}

impl Socket {
    pub(crate) fn bind(local: SocketAddr) -> io::Result<Self> {
        if !is_running() {
            return Ok(Self::System(SystemSocket::bind(local)?.into()));
        }
        let (host, families) = STARTING_ON.get();
        world(|world| world.hosts[host].bound = true);
        Ok(Self::Virtual {
            host,
            local,
            families,
        })
    }

    pub(crate) fn bind_any() -> io::Result<Self> {
        if is_running() {
            Self::bind((Ipv6Addr::UNSPECIFIED, 0).into())
        } else {
            Ok(Self::System(SystemSocket::bind_any()?.into()))
        }
    }

    pub(crate) fn send_from(&mut self, advertised: &[SocketAddr]) {
        if let Self::System(socket) = self {
            socket.send_from(advertised);
        }
    }

    pub(crate) fn local_addr(&self) -> SocketAddr {
        match self {
            Self::System(socket) => socket.local_addr(),
            Self::Virtual { local, .. } => *local,
        }
    }

    pub(crate) fn families(&self) -> Families {
        match self {
            Self::System(socket) => socket.families(),
            Self::Virtual { families, .. } => *families,
        }
    }

    pub(crate) fn send_failures(&self) -> u64 {
        match self {
            Self::System(socket) => socket.send_failures(),
            Self::Virtual { host, .. } => world(|world| world.hosts[*host].send_failures),
        }
    }

    pub(crate) fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        mut deliver: impl FnMut(SocketAddr, &mut [u8]),
    ) -> Poll<()> {
        let host = match self {
            Self::System(socket) => return socket.poll_recv(cx, deliver),
            Self::Virtual { host, .. } => *host,
        };
        let batch = world(|world| {
            let host = &mut world.hosts[host];
            host.polls += 1;
            host.reader = Some(cx.waker().clone());
            std::mem::take(&mut host.inbox)
        });
        if batch.is_empty() {
            return Poll::Pending;
        }
        for mut datagram in batch {
            deliver(datagram.from, &mut datagram.bytes);
        }
        Poll::Ready(())
    }

    pub(crate) fn send(&self, transmit: &Transmit<'_>) {
        match self {
            Self::System(socket) => socket.send(transmit),
            Self::Virtual { host, .. } => world(|world| {
                for datagram in transmit.datagrams() {
                    world.send(*host, transmit.to, datagram, transmit.from_other_port);
                }
            }),
        }
    }

    /// Replaces the system's wall clock by the host's.
    pub(crate) fn read_wall_clock(&self, env: &mut Env) {
        if let Self::Virtual { host, .. } = self {
            env.unix_time = world(|world| {
                let true_time = Env::SEEDED_UNIX_TIME + world.started.elapsed().as_secs();
                true_time.saturating_add_signed(world.hosts[*host].clock_offset)
            });
        }
    }
}
