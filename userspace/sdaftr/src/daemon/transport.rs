// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps the requests and replies of DHCP and PCP within the device's underlay.
//!
//! Binding a socket is not enough. With `udp_l3mdev_accept`, a socket of the default VRF hears
//! every VRF. And where a VRF's table has no route, Linux sends by the main table's route.

use std::collections::HashMap;
use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddrV6, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::libc::{in6_addr, in6_pktinfo};
use nix::sys::socket::{
    recvmsg, sendmsg, setsockopt, sockopt, ControlMessage, ControlMessageOwned, MsgFlags,
    SockaddrIn6,
};
use sdaftr_engine::settings::interfaces::Name;
use socket2::SockRef;

use crate::client::underlay::Underlay;
use crate::model::Options;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::route::{Destination, Rtnetlink};
use sdaftr_common::sockets::{self, BATCH, BUFFER_LEN};

/// A request that came in a UDP datagram over IPv6.
pub(super) struct Request {
    pub(super) bytes: Vec<u8>,
    pub(super) sender: SocketAddrV6,
    /// The AFTR's address to which the request came.
    pub(super) local: Ipv6Addr,
    ifindex: u32,
}

/// The underlay, as `follow` last found it.
pub(super) struct Transport {
    rtnetlink: Rtnetlink,
    name: Option<Name>,
    underlay: Underlay,
    /// The VRF of each interface seen since the last `follow`. Cached, because a lookup takes the
    /// RTNL lock.
    vrfs: HashMap<u32, Option<u32>>,
}

/// A socket whose datagrams say by which interface they came.
pub(super) fn listen(address: Ipv6Addr, port: u16, service: &str) -> Result<UdpSocket> {
    let socket = sockets::bind((address, port).into(), service)?;
    setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)
        .map_err(|errno| Error::io(service)(errno.into()))?;
    Ok(socket)
}

/// The requests that wait, from whichever interface.
pub(super) fn waiting(socket: &UdpSocket) -> Vec<Request> {
    let (mut buffer, mut control) = ([0; BUFFER_LEN], nix::cmsg_space!(in6_pktinfo));
    let receive = || {
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let (fd, flags) = (socket.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrIn6>(fd, &mut parts, Some(&mut control), flags).ok()?;
        let info = message.cmsgs().ok()?.find_map(|control| match control {
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(info),
            _ => None,
        })?;
        let (len, sender) = (message.bytes, message.address?.into());
        Some(Request {
            bytes: buffer[..len].to_vec(),
            sender,
            local: info.ipi6_addr.s6_addr.into(),
            ifindex: info.ipi6_ifindex,
        })
    };
    std::iter::from_fn(receive).take(BATCH).collect()
}

impl Transport {
    /// Lets nothing pass until `follow` has been called.
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            rtnetlink: Rtnetlink::connect()?,
            name: None,
            underlay: Underlay::Missing(String::new()),
            vrfs: HashMap::new(),
        })
    }

    /// The value of `underlay` at the last `follow`.
    pub(super) fn name(&self) -> Option<Name> {
        self.name
    }

    /// Looks the underlay up again, and binds the sockets to it.
    pub(super) fn follow<'a>(
        &mut self,
        options: &Options,
        mut sockets: impl Iterator<Item = BorrowedFd<'a>>,
    ) -> Result<()> {
        self.vrfs.clear();
        self.name = options.underlay();
        self.underlay = Underlay::find(&mut self.rtnetlink, options)?;
        let wanted = match &self.underlay {
            Underlay::None => None,
            Underlay::Missing(_) => return Ok(()),
            Underlay::Link(link, _) => NonZeroU32::new(link.ifindex),
        };
        let bound = sockets.try_for_each(|socket| {
            let socket = SockRef::from(&socket);
            match socket.device_index_v6()? == wanted {
                true => Ok(()),
                false => socket.bind_device_by_index_v6(wanted),
            }
        });
        bound.map_err(Error::io("following the underlay needs CAP_NET_RAW"))
    }

    /// Whether a request came by the underlay.
    pub(super) fn admits(&mut self, request: &Request) -> Result<bool> {
        let vrf = match &self.underlay {
            Underlay::None => None,
            Underlay::Missing(_) => return Ok(false),
            Underlay::Link(link, _) if link.vrf_table.is_some() => Some(link.ifindex),
            Underlay::Link(link, _) => return Ok(link.ifindex == request.ifindex),
        };
        Ok(self.vrf_at(request.ifindex)? == vrf)
    }

    /// Sends a reply, if the underlay has a route for it. The client of a lost reply tries again.
    pub(super) fn send(
        &mut self,
        socket: &impl AsRawFd,
        (from, to): (Ipv6Addr, SocketAddrV6),
        bytes: &[u8],
    ) -> Result<()> {
        if let Some(ipi6_ifindex) = self.way_out(from, *to.ip())? {
            let s6_addr = from.octets();
            let info = in6_pktinfo {
                ipi6_addr: in6_addr { s6_addr },
                ipi6_ifindex,
            };
            let _ = sendmsg(
                socket.as_raw_fd(),
                &[IoSlice::new(bytes)],
                &[ControlMessage::Ipv6PacketInfo(&info)],
                MsgFlags::empty(),
                Some(&SockaddrIn6::from(to)),
            );
        }
        Ok(())
    }

    /// The interface to which a reply must keep, 0 if the socket's binding is enough, or `None` if
    /// the underlay has no route. The module judges the routes of tunnel packets by the same rule.
    fn way_out(&mut self, from: Ipv6Addr, to: Ipv6Addr) -> Result<Option<u32>> {
        let vrf = match &self.underlay {
            Underlay::Missing(_) => return Ok(None),
            // A link-local address names its interface itself.
            Underlay::Link(link, _) if !to.is_unicast_link_local() => link.as_vrf(),
            _ => None,
        };
        let Some(vrf) = vrf else {
            return Ok(Some(0));
        };
        let (destination, table) = (self.rtnetlink).look_up(Some(&vrf), Some(from), to.into())?;
        Ok(match destination {
            Destination::Nowhere => None,
            // Naming the interface keeps the reply in the VRF, even if the route is deleted
            // meanwhile.
            Destination::Device(ifindex) if self.vrf_at(ifindex)? == Some(vrf.ifindex) => {
                Some(ifindex)
            }
            _ => (table == vrf.table).then_some(0),
        })
    }

    fn vrf_at(&mut self, ifindex: u32) -> Result<Option<u32>> {
        if let Some(&known) = self.vrfs.get(&ifindex) {
            return Ok(known);
        }
        let vrf = self.rtnetlink.vrf_at(ifindex)?.map(|vrf| vrf.ifindex);
        self.vrfs.insert(ifindex, vrf);
        Ok(vrf)
    }
}
