// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Receives the module's notifications.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use neli::consts::genl::CtrlCmd;
use neli::consts::nl::GenlId;
use netlink_sys::protocols::NETLINK_GENERIC;
use nix::errno::Errno;
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::socket::{setsockopt, sockopt};
use sdaftr_engine::netlink::attr::Attrs;
use sdaftr_engine::netlink::Group;

use super::family::{Family, Identity};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::socket::join;

/// Room for some 30,000 notifications, as when every subscriber comes back at once.
const BUFFER_BYTES: usize = 16 << 20;

/// The netlink header, and the generic one.
const HEADERS_LEN: usize = 20;

/// The outcome of waiting for a notification.
pub(crate) enum Received<'a> {
    /// A notification, with its command.
    Message(u8, Attrs<'a>),
    /// Notifications were lost, because the socket's buffer was full.
    Overrun,
    /// No notification came in time.
    Nothing,
}

/// A socket in the family's multicast groups. neli's socket cannot be given a buffer beyond
/// `rmem_max`.
pub(crate) struct Listener {
    socket: netlink_sys::Socket,
    family: u16,
    message: Vec<u8>,
}

impl Listener {
    pub(crate) fn connect(family: &Family, wanted: &[Group]) -> Result<Self> {
        let Identity { id, ref groups } = family.identity;
        let numbers = wanted.iter().map(|group| {
            let missing = || {
                Error::netlink(format!(
                    "the module has no group {}; it is older than this program",
                    group.name()
                ))
            };
            groups.get(group.name()).copied().ok_or_else(missing)
        });
        let numbers = numbers.chain([Ok(u16::from(GenlId::Ctrl).into())]);
        let socket = join(NETLINK_GENERIC, &numbers.collect::<Result<Vec<_>>>()?);
        let socket = socket.map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => Error::NotPermitted,
            _ => Error::netlink(error),
        })?;
        // Root of a user namespace may not force the buffer's size, and gets what the host allows.
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))
            .map_err(Error::netlink)?;
        Ok(Self {
            socket,
            family: id,
            message: Vec::with_capacity(1 << 15),
        })
    }

    /// Waits up to `timeout` for the next notification.
    ///
    /// Fails when the module is unloaded.
    pub(crate) fn receive(&mut self, timeout: PollTimeout) -> Result<Received<'_>> {
        loop {
            match poll(
                &mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)],
                timeout,
            ) {
                Ok(0) => return Ok(Received::Nothing),
                Err(Errno::EINTR) => continue,
                ready => ready.map_err(Error::netlink)?,
            };
            self.message.clear();
            match self.socket.recv_from(&mut self.message, 0) {
                Ok((_, sender)) if sender.port_number() != 0 => continue,
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.raw_os_error() == Some(Errno::ENOBUFS as i32) => {
                    return Ok(Received::Overrun)
                }
                Err(error) => return Err(Error::netlink(error)),
            }
            let Some(headers) = self.message.first_chunk::<HEADERS_LEN>() else {
                continue;
            };
            let (family, command) = (u16::from_ne_bytes([headers[4], headers[5]]), headers[16]);
            if family == self.family {
                return Ok(Received::Message(
                    command,
                    Attrs(&self.message[HEADERS_LEN..]),
                ));
            } else if command == u8::from(CtrlCmd::Delfamily)
                && Identity::read(&self.message[16..]).is_ok_and(|gone| gone.id == self.family)
            {
                return Err(Error::ModuleNotLoaded);
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
