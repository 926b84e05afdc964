// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends the IPv4 packets that are too long for the tunnel, in IPv6 fragments (RFC 6333, section 5.3).
//!
//! ip6tnl refuses such a packet, and no option or rule makes the kernel fragment a tunnel's IPv6. So a
//! rule diverts the packet, once translated, to a TUN device, and this job encapsulates it.

use std::io::{self, ErrorKind};
use std::net::SocketAddrV6;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_protocols::tunnel;
use socket2::{Domain, Socket, Type};
use tappers::{Interface, Tun};

use super::rules;
use crate::job::{Control, Events, Job};
use crate::plan::Plan;
use sdaftr_common::netlink::route::Rtnetlink;
use sdaftr_common::netlink::tunnel::Ends;
use sdaftr_common::sockets::{self, BUFFER_LEN};

const DEVICE: &str = "sdb4-frag";

/// How often the job looks whether it is to stop.
const TICK: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Fragmenter {
    device: Option<Arc<Tun>>,
    /// Whether this system has been found to lack what is needed.
    is_impossible: bool,
    /// The key has the device's index, the tunnel's ends and its MTU.
    job: Option<Job<(u32, Ends, u32), ()>>,
}

impl Fragmenter {
    /// Runs the job if it `is_wanted`, and returns the index of the device for the long packets.
    pub(crate) fn serve(
        &mut self,
        rtnetlink: &mut Rtnetlink,
        plan: &Plan,
        is_wanted: bool,
        events: &Events,
    ) -> Option<u32> {
        let opened = (is_wanted && !self.is_impossible).then(|| self.open(rtnetlink));
        let opened = opened.transpose().unwrap_or_else(|error| {
            log::warn!("packets that are too long for the tunnel will be refused, and not fragmented: {error}");
            self.is_impossible = true;
            None
        });
        let (ifindex, device) = opened.unzip();
        self.device.clone_from(&device);
        let key = ifindex.map(|ifindex| (ifindex, plan.ends, plan.mtu));
        Job::keep(&mut self.job, key, events, |(_, ends, mtu), control| {
            run(&*device?, ends, mtu, control)
        });
        ifindex
    }

    fn open(&mut self, rtnetlink: &mut Rtnetlink) -> io::Result<(u32, Arc<Tun>)> {
        let mut index = || {
            rtnetlink
                .link_named(DEVICE)
                .map(|link| link.map(|link| link.ifindex))
                .map_err(io::Error::other)
        };
        if let Some(open) = index()?.zip(self.device.clone()) {
            return Ok(open);
        } else if !rules::can_divert() {
            return Err(io::Error::other(
                "nftables has no egress hook, or cannot forward from it",
            ));
        }
        let in_tun =
            |error| io::Error::other(format!("cannot make the TUN device {DEVICE}: {error}"));
        let mut device = Tun::new_named(Interface::new(DEVICE)?).map_err(in_tun)?;
        device.set_nonblocking(true)?;
        device.set_up()?;
        Ok((index()?.ok_or(ErrorKind::NotFound)?, Arc::new(device)))
    }
}

fn run(device: &Tun, ends: Ends, mtu: u32, control: &Control<()>) -> Option<()> {
    let socket = Socket::new(Domain::IPV6, Type::RAW, Some(nix::libc::IPPROTO_RAW.into()));
    let socket = socket
        .inspect_err(|error| log::warn!("cannot open a raw socket: {error}"))
        .ok()?;
    let (b4, aftr) = (ends.local, ends.remote);
    let (to, mut buffer) = (SocketAddrV6::new(aftr, 0, 0, 0).into(), [0; BUFFER_LEN]);
    // The route to the AFTR can depend on the source. The address may be assigned only later.
    let _ = (socket.set_freebind_v6(true))
        .and_then(|()| socket.bind(&SocketAddrV6::new(b4, 0, 0, 0).into()));
    loop {
        sockets::wait([device.as_fd()].into_iter(), TICK);
        control.go_on()?;
        let packet = match device.recv(&mut buffer) {
            // The kernel also sends the device's own neighbour discovery here.
            Ok(len) if buffer[0] >> 4 == 4 => &buffer[..len],
            Err(error)
                if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return None
            }
            _ => continue,
        };
        let fragments = tunnel::fragment(Tunnel { b4, aftr }, packet, mtu as usize, rand::random());
        for fragment in fragments.unwrap_or_default() {
            // A packet that has no route is lost, as in the tunnel itself.
            let _ = socket.send_to(&fragment, &to);
        }
    }
}
