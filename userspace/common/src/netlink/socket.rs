// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One request at a time, with its replies and its extended ACK.

use std::io::Cursor;

use neli::consts::nl::{NlmF, NlmsgerrAttr};
use neli::consts::socket::NlFamily;
use neli::err::Nlmsgerr;
use neli::nl::{NlPayload, NlmsghdrBuilder};
use neli::socket::synchronous::NlSocketHandle;
use neli::types::Buffer;
use neli::utils::Groups;
use neli::{FromBytesWithInput, Size, ToBytes};
use nix::errno::Errno;

use crate::error::{Error, Result};

pub struct Socket {
    handle: NlSocketHandle,
    sequence: u32,
}

impl Socket {
    pub fn connect(family: NlFamily) -> Result<Self> {
        let handle = NlSocketHandle::connect(family, None, Groups::empty());
        let handle = handle.map_err(Error::netlink)?;
        handle.enable_ext_ack(true).map_err(Error::netlink)?;
        // Without strict checking, the kernel ignores the filters of a dump.
        handle
            .enable_strict_checking(true)
            .map_err(Error::netlink)?;
        Ok(Self {
            handle,
            sequence: 0,
        })
    }

    /// Sends a request, and gives the payload of each reply to `on_reply`.
    ///
    /// The exchange is always read to its end, so the socket can be used again after an error.
    pub fn exchange(
        &mut self,
        kind: u16,
        flags: NlmF,
        payload: impl Size + ToBytes,
        mut on_reply: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        log::debug!(
            "netlink: request {} of type {kind}, {} bytes",
            self.sequence,
            payload.unpadded_size()
        );
        let request = NlmsghdrBuilder::default()
            .nl_type(kind)
            .nl_flags(flags | NlmF::REQUEST | NlmF::ACK)
            .nl_seq(self.sequence)
            .nl_payload(NlPayload::Payload(payload))
            .build();
        self.handle
            .send(&request.map_err(Error::netlink)?)
            .map_err(Error::netlink)?;

        let mut result = Ok(());
        loop {
            let (messages, _) = self.handle.recv::<u16, Buffer>().map_err(Error::netlink)?;
            for message in messages {
                let message = message.map_err(Error::netlink)?;
                if *message.nl_seq() != self.sequence {
                    continue;
                }
                if message.nl_flags().contains(NlmF::DUMP_INTR) {
                    result = result.and(Err(Error::Interrupted));
                }
                match message.nl_payload() {
                    NlPayload::Payload(reply) => {
                        result = result.and_then(|()| on_reply(reply.as_ref()))
                    }
                    NlPayload::Err(end) => return status(end).and(result),
                    NlPayload::DumpExtAck(end) => return status(end).and(result),
                    NlPayload::Ack(_) | NlPayload::Empty => return result,
                }
            }
        }
    }
}

/// Parses a reply as one of neli's types.
pub fn parse<T: FromBytesWithInput<Input = usize>>(reply: &[u8]) -> Result<T> {
    T::from_bytes_with_input(&mut Cursor::new(reply), reply.len()).map_err(Error::netlink)
}

fn status<M>(end: &Nlmsgerr<M>) -> Result<()> {
    let errno = match Errno::from_raw(end.error().wrapping_neg()) {
        _ if *end.error() == 0 => return Ok(()),
        Errno::EPERM => return Err(Error::NotPermitted),
        errno => errno,
    };
    let text = end
        .ext_ack()
        .iter()
        .find(|attr| *attr.nla_type().nla_type() == NlmsgerrAttr::Msg);
    let text = text.map(|attr| String::from_utf8_lossy(attr.nla_payload().as_ref()));
    Err(Error::Refused {
        errno: errno as i32,
        message: text
            .as_deref()
            .unwrap_or(errno.desc())
            .trim_end_matches('\0')
            .to_owned(),
    })
}

/// How often a dump is tried before [`Error::Interrupted`] is reported.
const DUMP_ATTEMPTS: usize = 10;

/// Repeats a dump that a change has interrupted.
pub fn until_whole<T>(dump: impl FnMut() -> Result<T>) -> Result<T> {
    let mut attempts = std::iter::repeat_with(dump).take(DUMP_ATTEMPTS);
    let finished = attempts.find(|result| !matches!(result, Err(Error::Interrupted)));
    finished.unwrap_or(Err(Error::Interrupted))
}

/// A socket in these groups.
pub fn join(protocol: isize, groups: &[u32]) -> std::io::Result<netlink_sys::Socket> {
    let mut socket = netlink_sys::Socket::new(protocol)?;
    socket.bind_auto()?;
    groups
        .iter()
        .try_for_each(|&group| socket.add_membership(group))?;
    Ok(socket)
}
