// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends packets to a B4.

use super::Path;
use crate::engine::counters::Reason;
use crate::engine::packet::ipv6;
use crate::sys::route::{Flow, Route, SendError};
use crate::sys::skb::SkBuff;

/// No sound set-up stacks more tunnels, and each takes a share of the kernel's stack.
const MAX_TRANSMIT_DEPTH: i32 = 4;

/// Puts `outer` in front of a packet and sends it.
pub(super) fn send(
    path: &Path<'_>,
    outer: &ipv6::Header,
    skb: SkBuff,
    transport_offset: usize,
) -> Result<(), Reason> {
    let flow = Flow {
        source: outer.source,
        destination: outer.destination,
        class_and_label: (u32::from(outer.traffic_class) << 20) | outer.flow_label,
        mark: skb.mark(),
    };
    let route = Route::find(path.device, &flow).ok_or(Reason::NoRoute)?;
    if route.is_circular() || path.device.transmit_depth() > MAX_TRANSMIT_DEPTH {
        return Err(Reason::Loop);
    }
    let mtu = u16::try_from(route.mtu()).unwrap_or(u16::MAX);
    let mut header = [0; ipv6::HEADER_LEN];
    outer.write(&mut header);
    route
        .send(&header, skb, transport_offset, mtu)
        .map_err(|error| match error {
            SendError::NoMemory => Reason::NoMemory,
            SendError::Refused => Reason::OutputFailed,
        })
}
