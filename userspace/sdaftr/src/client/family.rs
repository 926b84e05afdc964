// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The module's generic netlink family.

use std::collections::HashMap;

use neli::consts::genl::{CtrlAttr, CtrlAttrMcastGrp, CtrlCmd, Index};
use neli::consts::nl::{GenlId, NlmF};
use neli::consts::socket::NlFamily;
use neli::genl::{AttrTypeBuilder, Genlmsghdr, GenlmsghdrBuilder, NlattrBuilder};
use neli::types::Buffer;
use nix::errno::Errno;
use sdaftr_engine::netlink::attr::{Attrs, Full, Writer};
use sdaftr_engine::netlink::{Command, FAMILY_NAME, FAMILY_VERSION};

use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::socket::{parse, Socket};

const HEADER_LEN: usize = 4;

/// A refusal echoes its request, and must fit neli's receive buffer of 32 KiB.
const MAX_REQUEST_LEN: usize = 30_000;

pub(crate) struct Family {
    socket: Socket,
    pub(super) identity: Identity,
}

/// The numbers that the kernel has given a family.
pub(super) struct Identity {
    pub(super) id: u16,
    /// The numbers of the family's multicast groups, by name.
    pub(super) groups: HashMap<String, u32>,
}

impl Identity {
    /// Reads a message of generic netlink's controller, starting at the generic header.
    pub(super) fn read(message: &[u8]) -> Result<Self> {
        let message: Genlmsghdr<CtrlCmd, CtrlAttr> = parse(message)?;
        let attrs = message.attrs().get_attr_handle();
        let groups = attrs
            .get_nested_attributes::<Index>(CtrlAttr::McastGroups)
            .ok();
        let groups = groups
            .iter()
            .flat_map(|groups| groups.iter())
            .filter_map(|group| {
                let group = group.get_attr_handle::<CtrlAttrMcastGrp>().ok()?;
                let name: String = group
                    .get_attr_payload_as_with_len(CtrlAttrMcastGrp::Name)
                    .ok()?;
                Some((name, group.get_attr_payload_as(CtrlAttrMcastGrp::Id).ok()?))
            })
            .collect();
        let id = attrs
            .get_attr_payload_as(CtrlAttr::FamilyId)
            .map_err(Error::netlink)?;
        Ok(Self { id, groups })
    }
}

impl Family {
    pub(crate) fn connect() -> Result<Self> {
        let mut socket = Socket::connect(NlFamily::Generic)?;
        let identity =
            resolve(&mut socket).map_err(|error| match error.is_errno(Errno::ENOENT) {
                true => Error::ModuleNotLoaded,
                false => error,
            })?;
        Ok(Self { socket, identity })
    }

    /// Sends a command that has no reply.
    pub(crate) fn command(
        &mut self,
        command: Command,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
    ) -> Result<()> {
        self.query(command, NlmF::empty(), fill, |_| Ok(()))
    }

    /// Sends a command, and gives the attributes of each reply to `on_reply`.
    pub(crate) fn query(
        &mut self,
        command: Command,
        flags: NlmF,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
        mut on_reply: impl FnMut(Attrs<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut request = vec![0; MAX_REQUEST_LEN];
        request[..2].copy_from_slice(&[command.number(), FAMILY_VERSION]);
        let mut writer = Writer::new(&mut request[HEADER_LEN..]);
        fill(&mut writer).map_err(|Full| Error::netlink("the request is too long"))?;
        let len = HEADER_LEN + writer.written();
        request.truncate(len);
        self.socket
            .exchange(self.identity.id, flags, Buffer::from(request), |reply| {
                on_reply(Attrs(reply.get(HEADER_LEN..).unwrap_or_default()))
            })
    }
}

fn resolve(socket: &mut Socket) -> Result<Identity> {
    let kind = AttrTypeBuilder::default()
        .nla_type(CtrlAttr::FamilyName)
        .build();
    let name = NlattrBuilder::default()
        .nla_type(kind.map_err(Error::netlink)?)
        .nla_payload(FAMILY_NAME)
        .build();
    let request: Genlmsghdr<CtrlCmd, CtrlAttr> = GenlmsghdrBuilder::default()
        .cmd(CtrlCmd::Getfamily)
        .version(2)
        .attrs([name.map_err(Error::netlink)?].into_iter().collect())
        .build()
        .map_err(Error::netlink)?;
    let mut identity = None;
    socket.exchange(GenlId::Ctrl.into(), NlmF::empty(), request, |reply| {
        Identity::read(reply).map(|read| identity = Some(read))
    })?;
    identity.ok_or_else(|| Error::netlink("the family has no number"))
}
