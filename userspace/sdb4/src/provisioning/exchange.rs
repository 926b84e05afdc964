// SPDX-License-Identifier: GPL-2.0 OR MIT

//! UDP over IPv6 without binding a port, so that the system's own DHCP clients keep theirs.

use std::io;
use std::net::{SocketAddr, SocketAddrV6, UdpSocket};
use std::time::{Duration, Instant};

use sdaftr_protocols::udp6;
use socket2::{Domain, Protocol, Socket, Type};

use sdaftr_common::sockets::BUFFER_LEN;

/// A raw socket. It gets a copy of every UDP datagram for its address, so it lives for only one
/// exchange.
pub(crate) struct Exchange {
    socket: UdpSocket,
    local: SocketAddrV6,
}

impl Exchange {
    /// Opens a socket that hears only what comes in through the WAN.
    pub(crate) fn open(local: SocketAddrV6, wan: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::UDP))?;
        socket.bind_device_by_index_v6(wan.try_into().ok())?;
        socket.bind(&SocketAddrV6::new(*local.ip(), 0, 0, wan).into())?;
        Ok(Self {
            socket: socket.into(),
            local,
        })
    }

    pub(crate) fn send(&self, to: SocketAddrV6, payload: &[u8]) -> io::Result<()> {
        let datagram = udp6::write(self.local, to, payload).ok_or(io::ErrorKind::InvalidInput)?;
        self.socket
            .send_to(&datagram, SocketAddrV6::new(*to.ip(), 0, 0, 0))
            .map(drop)
    }

    /// The first datagram for one of the ports that `read` accepts.
    pub(crate) fn receive<T>(
        &self,
        ports: &[u16],
        timeout: Duration,
        read: impl Fn(SocketAddrV6, &[u8]) -> Option<T>,
    ) -> Option<T> {
        let (deadline, mut buffer) = (Instant::now() + timeout, [0; BUFFER_LEN]);
        loop {
            let left = deadline.checked_duration_since(Instant::now())?;
            self.socket.set_read_timeout(Some(left)).ok()?;
            let Ok((len, SocketAddr::V6(sender))) = self.socket.recv_from(&mut buffer) else {
                continue;
            };
            let found = udp6::read(
                [sender.ip().octets(), self.local.ip().octets()],
                &buffer[..len],
            )
            .filter(|(port, _)| ports.contains(port))
            .and_then(|(_, payload)| read(sender, payload));
            if found.is_some() {
                return found;
            }
        }
    }
}

/// A time, give or take a tenth, so that many B4s fall out of step.
pub(crate) fn jittered(time: Duration) -> Duration {
    time.mul_f64(rand::random_range(0.9..1.1))
}
