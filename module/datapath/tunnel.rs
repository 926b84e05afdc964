// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends packets to a B4.

use super::Path;
use crate::engine::counters::Reason;
use crate::engine::packet::ipv6;
use crate::sys::route6::{Flow, Route, SendError};
use crate::sys::skb::{Readable, SkBuff};

/// No sound set-up stacks more tunnels, and each takes a share of the kernel's stack.
const MAX_TRANSMIT_DEPTH: i32 = 4;

/// The way out for packets with one outer header.
#[derive(Clone)]
pub(super) struct Exit<'a> {
    outer: &'a ipv6::Header,
    route: Route<'a>,
    /// Longer tunnel packets leave in fragments.
    pub(super) mtu: u16,
}

impl<'a> Exit<'a> {
    pub(super) fn find(
        path: &Path<'a>,
        outer: &'a ipv6::Header,
        mark: u32,
    ) -> Result<Self, Reason> {
        let flow = Flow {
            source: outer.source,
            destination: outer.destination,
            class_and_label: (u32::from(outer.traffic_class) << 20) | outer.flow_label,
            mark,
        };
        let route = Route::find(path.device, &flow).ok_or(Reason::NoRoute)?;
        if route.is_circular() || path.device.transmit_depth() > MAX_TRANSMIT_DEPTH {
            return Err(Reason::Loop);
        }
        let mtu = path.settings.mtu_along(route.mtu());
        Ok(Self { outer, route, mtu })
    }

    /// Puts the outer header in front of a packet, and sends it.
    pub(super) fn send(self, skb: SkBuff, transport_offset: usize) -> Result<(), Reason> {
        let header = self.outer.to_bytes(skb.size());
        self.route
            .send(&header, skb, transport_offset, self.mtu)
            .map_err(|error| match error {
                SendError::NoMemory => Reason::NoMemory,
                SendError::Refused => Reason::OutputFailed,
            })
    }
}
