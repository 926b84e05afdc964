// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Making, finding and deleting links, and looking up routes.

use std::net::{IpAddr, Ipv6Addr};

use neli::consts::nl::NlmF;
use neli::consts::rtnl::{
    Iff, Ifla, IflaInfo, RtAddrFamily, RtScope, RtTable, Rta, RtaType, Rtm, Rtn, Rtprot,
};
use neli::consts::socket::NlFamily;
use neli::rtnl::{Ifinfomsg, IfinfomsgBuilder, Rtattr, RtattrBuilder, Rtmsg, RtmsgBuilder};
use neli::types::Buffer;
use neli::{Size, ToBytes};
use nix::errno::Errno;
use sdaftr_engine::netlink::attr::{Attrs, Decode};
use sdaftr_engine::settings::interfaces::Name;

use super::socket::{parse, Socket};
use super::vrf::Vrf;
use crate::error::{quoted, Error, Result};

/// The most bytes in a device's name.
const MAX_NAME_LEN: usize = 15;

/// neli has no name for this attribute of `if_link.h`.
const IFLA_VRF_TABLE: u16 = 1;

pub struct Link {
    pub name: String,
    pub ifindex: u32,
    pub up: bool,
    pub mtu: u32,
    pub group: u32,
    pub hardware: Vec<u8>,
    /// The KIND of `ip link add type KIND`. It is empty for hardware.
    pub kind: String,
    /// The VRF, bond, bridge or team that the interface is enslaved to.
    pub master: Option<u32>,
    /// The routing table, if the interface is a VRF's own device.
    pub vrf_table: Option<u32>,
}

/// Where the route to an address leads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    Local,
    Device(u32),
    Nowhere,
}

pub struct Rtnetlink(pub(super) Socket);

impl Rtnetlink {
    pub fn connect() -> Result<Self> {
        Socket::connect(NlFamily::Route).map(Self)
    }

    pub fn add_link(&mut self, name: &str, kind: &str) -> Result<()> {
        let kind = attribute(IflaInfo::Kind, kind)?;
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

    pub fn delete_link(&mut self, ifindex: u32) -> Result<()> {
        let request = link_message(ifindex, [])?;
        self.0
            .exchange(Rtm::Dellink.into(), NlmF::empty(), request, |_| Ok(()))
    }

    pub fn link_named(&mut self, name: &str) -> Result<Option<Link>> {
        self.link(link_message(0, [name_attribute(name)?])?)
    }

    /// The interface with this name, or with this alternative name.
    pub fn link_by_any_name(&mut self, name: &Name) -> Result<Option<Link>> {
        let name = Buffer::from([name.as_bytes(), &[0]].concat());
        self.link(link_message(0, [attribute(Ifla::Ifname, name)?])?)
    }

    /// The interface that an option names. The module knows no alternative names.
    pub fn interface(&mut self, name: &Name) -> Result<Option<Link>> {
        let link = self.link_by_any_name(name)?;
        Ok(link.filter(|link| link.name == text_of(name)))
    }

    pub fn link_at(&mut self, ifindex: u32) -> Result<Option<Link>> {
        self.link(link_message(ifindex, [])?)
    }

    /// Where the default VRF's route to an address leads.
    pub fn destination_of(&mut self, address: IpAddr) -> Result<Destination> {
        self.destination_in(None, address)
    }

    pub fn destination_in(&mut self, vrf: Option<&Vrf>, address: IpAddr) -> Result<Destination> {
        Ok(self.look_up(vrf, None, address)?.0)
    }

    /// Where a route leads, and for IPv6 the table that has it, which need not be the VRF's.
    pub fn look_up(
        &mut self,
        vrf: Option<&Vrf>,
        source: Option<Ipv6Addr>,
        address: IpAddr,
    ) -> Result<(Destination, u32)> {
        let attrs = [
            Some(attribute(Rta::Dst, octets(address))),
            source.map(|source| attribute(Rta::Src, octets(source.into()))),
            vrf.map(|vrf| attribute(Rta::Oif, vrf.ifindex)),
        ];
        let request = route_message(address, if address.is_ipv4() { 32 } else { 128 })
            .rtm_src_len(source.map_or(0, |_| 128))
            .rtattrs(attrs.into_iter().flatten().collect::<Result<_>>()?)
            .build()
            .map_err(Error::netlink)?;
        let (mut destination, mut table) = (Destination::Nowhere, 0);
        let result = self
            .0
            .exchange(Rtm::Getroute.into(), NlmF::empty(), request, |reply| {
                let reply: Rtmsg = parse(reply)?;
                let attrs = reply.rtattrs().get_attr_handle();
                let device = attrs.get_attr_payload_as(Rta::Oif);
                table = attrs.get_attr_payload_as(Rta::Table).unwrap_or(0);
                destination = match (reply.rtm_type(), device) {
                    (Rtn::Local | Rtn::Anycast, _) => Destination::Local,
                    (Rtn::Unicast, Ok(ifindex)) => Destination::Device(ifindex),
                    _ => Destination::Nowhere,
                };
                Ok(())
            });
        match result {
            // The kernel refuses the request if there is no route, or one that rejects.
            Ok(()) | Err(Error::Refused { .. }) => Ok((destination, table)),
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
                let info = |kind: IflaInfo| nested(bytes(Ifla::Linkinfo), kind.into());
                let kind = <&str>::decode(info(IflaInfo::Kind)).unwrap_or_default();
                let vrf_table = u32::decode(nested(info(IflaInfo::Data), IFLA_VRF_TABLE));
                link = Some(Link {
                    name: String::from_utf8_lossy(bytes(Ifla::Ifname))
                        .trim_end_matches('\0')
                        .to_owned(),
                    ifindex: *reply.ifi_index() as u32,
                    up: reply.ifi_flags().contains(Iff::UP),
                    mtu: attrs.get_attr_payload_as(Ifla::Mtu).unwrap_or(0),
                    group: attrs.get_attr_payload_as(Ifla::Group).unwrap_or(0),
                    hardware: bytes(Ifla::Address).into(),
                    kind: kind.into(),
                    master: attrs.get_attr_payload_as(Ifla::Master).ok(),
                    vrf_table: vrf_table.filter(|_| kind == "vrf"),
                });
                Ok(())
            });
        match result {
            Err(error) if error.is_errno(Errno::ENODEV) => Ok(None),
            result => result.map(|()| link),
        }
    }
}

/// The payload of an attribute in a nest, which is empty if the attribute is absent.
fn nested(nest: &[u8], kind: u16) -> &[u8] {
    let found = Attrs(nest).iter().find(|attr| attr.0 == kind);
    found.map_or(&[], |attr| attr.1)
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

pub fn check_name(name: &str) -> Result<()> {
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

/// An interface's name for messages. The kernel's names need not be UTF-8.
pub fn text_of(name: &Name) -> String {
    String::from_utf8_lossy(name.as_bytes()).into()
}
