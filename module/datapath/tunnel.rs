// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends packets to a B4.

use super::Path;
use crate::engine::counters::Reason;
use crate::engine::packet::ipv6;
use crate::engine::settings::Settings;
use crate::sys::route6::{Flow, Route, SendError};
use crate::sys::skb::{Readable, SkBuff};

/// This allows one tunnel above the device. Each takes a share of the kernel's stack.
const MAX_TRANSMIT_DEPTH: i32 = 3;

#[inline(always)]
pub(super) fn is_nested_too_deep(path: &Path<'_>) -> bool {
    path.device.transmit_depth() > MAX_TRANSMIT_DEPTH
}

/// The way out for packets with one outer header.
#[derive(Clone)]
pub(super) struct Exit<'a> {
    outer: ipv6::Header,
    route: Route<'a>,
}

impl<'a> Exit<'a> {
    /// `mark` gives the packet's firewall mark.
    #[inline(always)]
    pub(super) fn find(
        path: &Path<'a>,
        outer: &ipv6::Header,
        mark: impl FnOnce() -> u32,
    ) -> Result<Self, Reason> {
        let flow = || Flow {
            source: outer.source,
            class_and_label: (u32::from(outer.traffic_class) << 20) | outer.flow_label,
            mark: mark(),
        };
        let route = Route::find(path.device, outer.destination, flow).ok_or(Reason::NoRoute)?;
        if route.is_circular() || is_nested_too_deep(path) {
            return Err(Reason::Loop);
        }
        Ok(Self {
            outer: *outer,
            route,
        })
    }

    /// The longest tunnel packet that leaves in one piece.
    pub(super) fn mtu(&self, settings: &Settings) -> u16 {
        settings.mtu_along(self.route.mtu())
    }

    /// Puts the outer header in front of a packet, and sends it. Without an MTU, it must fit.
    #[inline(always)]
    pub(super) fn send(
        self,
        skb: SkBuff,
        transport_offset: usize,
        mtu: Option<u16>,
    ) -> Result<(), Reason> {
        let header = self.outer.to_bytes(skb.size());
        self.route
            .send(&header, skb, transport_offset, mtu.unwrap_or(0))
            .map_err(|error| match error {
                SendError::NoMemory => Reason::NoMemory,
                SendError::Refused => Reason::OutputFailed,
            })
    }
}
