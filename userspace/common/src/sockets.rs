// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the daemons do alike with sockets.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::BorrowedFd;
use std::time::Duration;

use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use socket2::{Domain, Socket, Type};

use crate::error::{Error, Result};

/// The size of a receive buffer, which exceeds any message of these protocols and any usual MTU.
pub const BUFFER_LEN: usize = 4096;

/// The datagrams that one socket gets to deliver before the others have their turn.
pub const BATCH: usize = 64;

/// A socket that does not block. The address need not be assigned yet.
pub fn bind(address: SocketAddr, service: &str) -> Result<UdpSocket> {
    let open = || -> io::Result<_> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_freebind_v4(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        Ok(socket.into())
    };
    open().map_err(Error::io(format!("{service} cannot listen on {address}")))
}

/// A raw IPv4 socket on one interface.
pub fn open_raw(protocol: i32, ifindex: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(protocol.into()))?;
    socket.bind_device_by_index_v4(ifindex.try_into().ok())?;
    Ok(socket)
}

/// Sends a whole IPv4 packet, with its header, through one interface.
pub fn send_raw(packet: &[u8], to: Ipv4Addr, ifindex: u32) -> io::Result<()> {
    let socket = open_raw(nix::libc::IPPROTO_RAW, ifindex)?;
    socket
        .send_to(packet, &SocketAddr::from((to, 0)).into())
        .map(drop)
}

/// The datagrams that wait, with their senders.
pub fn waiting(socket: &UdpSocket) -> impl Iterator<Item = (Vec<u8>, SocketAddr)> + '_ {
    let mut buffer = [0; BUFFER_LEN];
    let receive = move || {
        let (len, sender) = socket.recv_from(&mut buffer).ok()?;
        Some((buffer[..len].to_vec(), sender))
    };
    std::iter::from_fn(receive)
}

/// Returns when a socket can be read, a signal comes, or the time is up.
pub fn wait<'a>(sockets: impl Iterator<Item = BorrowedFd<'a>>, timeout: Duration) {
    let mut sockets: Vec<_> = sockets
        .map(|socket| PollFd::new(socket, PollFlags::POLLIN))
        .collect();
    // Rounding down would spin through the last millisecond.
    let timeout = timeout.saturating_add(Duration::from_micros(999));
    let _ = poll(&mut sockets, timeout.try_into().unwrap_or(PollTimeout::MAX));
}
