// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What rtnetlink does for us: making, finding and deleting links, and looking up routes.

use std::net::IpAddr;

use neli::consts::nl::NlmF;
use neli::consts::rtnl::{
    Iff, Ifla, IflaInfo, RtAddrFamily, RtScope, RtTable, Rta, RtaType, Rtm, Rtn, Rtprot,
};
use neli::consts::socket::NlFamily;
use neli::rtnl::{Ifinfomsg, IfinfomsgBuilder, Rtattr, RtattrBuilder, Rtmsg, RtmsgBuilder};
use neli::types::Buffer;
use neli::{Size, ToBytes};
use nix::errno::Errno;
use sdaftr_engine::netlink::FAMILY_NAME;

use super::socket::{parse, Socket};
use crate::error::{quoted, Error, Result};

/// The most bytes in a device's name.
const MAX_NAME_LEN: usize = 15;

pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) ifindex: u32,
    pub(crate) up: bool,
    pub(crate) mtu: u32,
    pub(crate) group: u32,
    pub(crate) hardware: Vec<u8>,
}

/// Where the route to an address leads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination {
    Local,
    Device(u32),
    Nowhere,
}

pub(crate) struct Rtnetlink(pub(super) Socket);

impl Rtnetlink {
    pub(crate) fn connect() -> Result<Self> {
        Socket::connect(NlFamily::Route).map(Self)
    }

    pub(crate) fn add_link(&mut self, name: &str) -> Result<()> {
        let kind = attribute(IflaInfo::Kind, FAMILY_NAME)?;
        let info = attribute(Ifla::Linkinfo, Buffer::new())?.nest(&kind);
        let request = link_message(0, [name_attribute(name)?, info.map_err(Error::netlink)?])?;
        let flags = NlmF::CREATE | NlmF::EXCL;
        match self
            .0
            .exchange(Rtm::Newlink.into(), flags, request, |_| Ok(()))
        {
            Err(error) if error.is_errno(Errno::EEXIST) => Err(Error::Refused {
                errno: Errno::EEXIST as i32,
                message: format!("a device named {name} already exists"),
            }),
            Err(error) if error.is_errno(Errno::E2BIG) => Err(Error::Refused {
                errno: Errno::E2BIG as i32,
                message: "netfilter has hooks for at most 512 devices in a namespace".into(),
            }),
            result => result,
        }
    }

    pub(crate) fn delete_link(&mut self, ifindex: u32) -> Result<()> {
        let request = link_message(ifindex, [])?;
        self.0
            .exchange(Rtm::Dellink.into(), NlmF::empty(), request, |_| Ok(()))
    }

    pub(crate) fn link_named(&mut self, name: &str) -> Result<Option<Link>> {
        self.link(link_message(0, [name_attribute(name)?])?)
    }

    pub(crate) fn link_at(&mut self, ifindex: u32) -> Result<Option<Link>> {
        self.link(link_message(ifindex, [])?)
    }

    pub(crate) fn destination_of(&mut self, address: IpAddr) -> Result<Destination> {
        let request = route_message(address, if address.is_ipv4() { 32 } else { 128 })
            .rtattrs(
                [attribute(Rta::Dst, octets(address))?]
                    .into_iter()
                    .collect(),
            )
            .build()
            .map_err(Error::netlink)?;
        let mut destination = Destination::Nowhere;
        let result = self
            .0
            .exchange(Rtm::Getroute.into(), NlmF::empty(), request, |reply| {
                let reply: Rtmsg = parse(reply)?;
                let device = reply
                    .rtattrs()
                    .get_attr_handle()
                    .get_attr_payload_as(Rta::Oif);
                destination = match (reply.rtm_type(), device) {
                    (Rtn::Local | Rtn::Anycast, _) => Destination::Local,
                    (Rtn::Unicast, Ok(ifindex)) => Destination::Device(ifindex),
                    _ => Destination::Nowhere,
                };
                Ok(())
            });
        match result {
            // This is how the kernel says that there is no route, or one that rejects.
            Ok(()) | Err(Error::Refused { .. }) => Ok(destination),
            Err(error) => Err(error),
        }
    }

    fn link(&mut self, request: Ifinfomsg) -> Result<Option<Link>> {
        let mut link = None;
        let result = self
            .0
            .exchange(Rtm::Getlink.into(), NlmF::empty(), request, |reply| {
                let reply: Ifinfomsg = parse(reply)?;
                let attrs = reply.rtattrs().get_attr_handle();
                let bytes = |kind| {
                    attrs
                        .get_attribute(kind)
                        .map_or(&[][..], |attr| attr.rta_payload().as_ref())
                };
                link = Some(Link {
                    name: String::from_utf8_lossy(bytes(Ifla::Ifname))
                        .trim_end_matches('\0')
                        .to_owned(),
                    ifindex: *reply.ifi_index() as u32,
                    up: reply.ifi_flags().contains(Iff::UP),
                    mtu: attrs.get_attr_payload_as(Ifla::Mtu).unwrap_or(0),
                    group: attrs.get_attr_payload_as(Ifla::Group).unwrap_or(0),
                    hardware: bytes(Ifla::Address).into(),
                });
                Ok(())
            });
        match result {
            Err(error) if error.is_errno(Errno::ENODEV) => Ok(None),
            result => result.map(|()| link),
        }
    }
}

pub(super) fn octets(address: IpAddr) -> Buffer {
    match address {
        IpAddr::V4(address) => address.octets().to_vec().into(),
        IpAddr::V6(address) => address.octets().to_vec().into(),
    }
}

/// A message about routes of the address's family, with a prefix of this length.
pub(super) fn route_message(address: IpAddr, len: u8) -> RtmsgBuilder {
    RtmsgBuilder::default()
        .rtm_family(if address.is_ipv4() {
            RtAddrFamily::Inet
        } else {
            RtAddrFamily::Inet6
        })
        .rtm_dst_len(len)
        .rtm_src_len(0)
        .rtm_tos(0)
        .rtm_table(RtTable::Unspec)
        .rtm_protocol(Rtprot::Unspec)
        .rtm_scope(RtScope::Universe)
        .rtm_type(Rtn::Unspec)
}

pub(super) fn attribute<T: RtaType>(
    kind: T,
    payload: impl Size + ToBytes,
) -> Result<Rtattr<T, Buffer>> {
    let built = RtattrBuilder::default()
        .rta_type(kind)
        .rta_payload(payload)
        .build();
    built.map_err(Error::netlink)
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    // The kernel would replace a % with a number.
    let is_forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    if matches!(name, "" | "." | "..") || name.len() > MAX_NAME_LEN || name.contains(is_forbidden) {
        return Err(Error::Invalid(format!(
            "{} cannot name a device: use 1 to {MAX_NAME_LEN} bytes, without /, :, % or spaces",
            quoted(name)
        )));
    }
    Ok(())
}

pub(super) fn name_attribute(name: &str) -> Result<Rtattr<Ifla, Buffer>> {
    check_name(name).and_then(|()| attribute(Ifla::Ifname, name))
}

pub(super) fn link_message<const N: usize>(
    ifindex: u32,
    attrs: [Rtattr<Ifla, Buffer>; N],
) -> Result<Ifinfomsg> {
    IfinfomsgBuilder::default()
        .ifi_family(RtAddrFamily::Unspecified)
        .ifi_index(ifindex as i32)
        .rtattrs(attrs.into_iter().collect())
        .build()
        .map_err(Error::netlink)
}
