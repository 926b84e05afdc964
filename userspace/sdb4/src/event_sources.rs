// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The threads that wake the agent for signals, and for changes in the kernel.

use std::{io, thread};

use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};
use nix::libc;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::job::{Event, Events};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::socket::join;

pub(crate) fn start(events: &Events) -> Result<()> {
    let groups: [(isize, &[u32]); 2] = [
        (
            NETLINK_ROUTE,
            &[
                libc::RTNLGRP_LINK,
                libc::RTNLGRP_IPV4_IFADDR,
                libc::RTNLGRP_IPV4_ROUTE,
                libc::RTNLGRP_IPV6_IFADDR,
                libc::RTNLGRP_IPV6_ROUTE,
            ],
        ),
        (NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32]),
    ];
    for (protocol, groups) in groups {
        let socket = join(protocol, groups).map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => Error::NotPermitted,
            _ => Error::netlink(error),
        })?;
        let events = events.clone();
        thread::spawn(move || loop {
            // The agent reads the kernel's state anew, so it needs neither this message nor any
            // that were lost.
            let _ = socket.recv(&mut Vec::with_capacity(1), 0);
            let _ = events.try_send(Event::Changed);
        });
    }
    let mut signals =
        Signals::new([SIGCHLD, SIGHUP, SIGINT, SIGTERM]).map_err(Error::io("signals"))?;
    let events = events.clone();
    thread::spawn(move || {
        signals
            .forever()
            .try_for_each(|signal| events.send(Event::Signal(signal)).ok())
    });
    Ok(())
}
