// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a packet is handled with, and the steps that both directions share.

use core::net::Ipv6Addr;
use core::ops::Range;

use super::buffer::parse_ipv4;
use crate::device::Aftr;
use crate::engine::collections::rate_limit::Instant;
use crate::engine::counters::{Direction, Event, Reason, Traffic};
use crate::engine::nat::{Context, Environment, Holder, Notice};
use crate::engine::packet::{tcp, Packet};
use crate::engine::reassembly::Loss;
use crate::engine::settings::Settings;
use crate::engine::table::Reader;
use crate::engine::verdict::misses::Miss;
use crate::environment::DeviceHandle;
use crate::sys::interface::Interface;
use crate::sys::memory::charging;
use crate::sys::net::Device;
use crate::sys::sched::{coarse_now, seconds};
use crate::sys::skb::SkBuff;

/// One device in one direction, for the length of an RCU read-side section.
pub(super) struct Path<'a> {
    pub(super) aftr: &'a Aftr,
    pub(super) device: &'a Device<'a>,
    pub(super) settings: &'a Settings,
    pub(super) table: Reader<'a>,
    pub(super) direction: Direction,
    /// Whether the packet is only a trace, which must change nothing.
    pub(super) dry_run: bool,
}

impl<'a> Path<'a> {
    pub(super) fn new(aftr: &'a Aftr, device: &'a Device<'a>, direction: Direction) -> Self {
        Self {
            aftr,
            device,
            settings: aftr.settings(device.guard()),
            table: aftr.table.read(device.guard()),
            direction,
            dry_run: false,
        }
    }

    /// The interface of the device's namespace that has this index.
    pub(super) fn interface(&self, ifindex: u32) -> Option<Interface<'a>> {
        self.device.net().interface(ifindex, self.device.guard())
    }

    #[inline(always)]
    pub(super) fn context(&self) -> Context<'_> {
        Context {
            table: self.table,
            settings: self.settings,
            nat: &self.aftr.nat,
            environment: self,
            dry_run: self.dry_run,
        }
    }

    /// Runs a step that may add state, and charges its memory to the device's cgroup.
    #[inline(always)]
    pub(super) fn charged<R>(&self, f: impl FnOnce() -> R) -> R {
        charging(self.aftr.memory_cgroup.get(self.device.guard()), f)
    }

    pub(super) fn handle(&self) -> DeviceHandle<'_> {
        let (aftr, origin) = (self.aftr, self.device.origin());
        DeviceHandle { aftr, origin }
    }

    /// Reports the miss, if there is one.
    #[cold]
    pub(super) fn report(&self, miss: impl FnOnce(&Context<'_>) -> Option<Miss>) {
        if let Some(miss) = miss(&self.context()) {
            self.handle().report(miss);
        }
    }

    #[inline(always)]
    pub(super) fn count_forwarded(
        &self,
        direction: Direction,
        holder: Holder<'_>,
        traffic: Traffic,
    ) {
        self.aftr.stats.count(direction, traffic);
        holder.count(direction, traffic);
    }

    /// Whether traffic fits in its subscriber's rate. If so, it has used that up.
    #[inline(always)]
    pub(super) fn is_within_rate(&self, holder: Holder<'_>, traffic: Traffic) -> bool {
        self.context()
            .is_within_rate(holder, self.direction, traffic)
    }

    pub(super) fn count_drops(&self, reason: Reason, holder: Option<Holder<'_>>, packets: u64) {
        self.aftr
            .count_drops(self.direction, reason, holder, packets);
    }

    pub(super) fn count_loss(&self, loss: Loss) {
        self.aftr.count_loss(self.table, self.direction, loss);
    }

    /// Drops a packet, and counts that for the subscriber if there is one.
    #[cold]
    pub(super) fn discard(&self, skb: SkBuff, reason: Reason, holder: Option<Holder<'_>>) {
        self.count_drops(reason, holder, skb.segments().into());
    }

    /// Drops a packet, and counts that for the B4's subscriber if it has one.
    #[cold]
    pub(super) fn discard_from(&self, b4: Ipv6Addr, skb: SkBuff, reason: Reason) {
        self.discard(skb, reason, self.context().identify(b4));
    }

    /// Lowers the MSS of a SYN, if the options ask for that.
    #[inline(always)]
    pub(super) fn clamp_mss(&self, skb: &mut SkBuff, packet: &Packet) -> Result<(), Reason> {
        let start = packet.ip.header_len;
        match self.settings.mss_limit(&packet.payload) {
            Some(limit) => self.lower_mss(
                skb,
                start..start.saturating_add(packet.payload.header_len()),
                limit,
            ),
            None => Ok(()),
        }
    }

    #[inline(never)]
    fn lower_mss(&self, skb: &mut SkBuff, header: Range<usize>, limit: u16) -> Result<(), Reason> {
        let finished = skb.has_finished_checksum();
        let header = skb
            .writable(header.end)?
            .get_mut(header)
            .unwrap_or_default();
        if tcp::clamp_mss(header, limit, finished) {
            self.aftr.stats.count_event(Event::MssClamped);
        }
        Ok(())
    }

    /// Splits an aggregate of `holder`, and handles each of its packets.
    #[cold]
    pub(super) fn for_each_segment(
        &self,
        skb: SkBuff,
        packet: &Packet,
        holder: Holder<'_>,
        mut handle: impl FnMut(SkBuff, &mut Packet),
    ) {
        let packets = skb.segments().into();
        let Ok(segments) = skb.into_segments(packet.ip.header_len) else {
            return self.count_drops(Reason::NoMemory, Some(holder), packets);
        };
        for mut segment in segments {
            match parse_ipv4(&mut segment) {
                Ok(mut packet) => handle(segment, &mut packet),
                Err(reason) => self.discard(segment, reason, Some(holder)),
            }
        }
    }
}

impl Environment for Path<'_> {
    fn now(&self) -> Instant {
        coarse_now()
    }

    fn seconds(&self) -> u32 {
        seconds()
    }

    fn count(&self, event: Event) {
        self.aftr.stats.count_event(event);
    }

    fn notify(&self, notice: &Notice) {
        self.handle().notify(notice);
    }
}

/// What a batch has forwarded, to be added to the device's counters at once.
#[derive(Default)]
pub(super) struct Tally(pub(super) Traffic);

impl Tally {
    /// Counts a packet that has left, or failed to.
    #[inline(always)]
    pub(super) fn count(
        &mut self,
        path: &Path<'_>,
        direction: Direction,
        holder: Holder<'_>,
        traffic: Traffic,
        sent: Result<(), Reason>,
    ) {
        if let Err(reason) = sent {
            return path.count_drops(reason, Some(holder), traffic.packets);
        }
        holder.count(direction, traffic);
        self.0.packets = self.0.packets.wrapping_add(traffic.packets);
        self.0.bytes = self.0.bytes.wrapping_add(traffic.bytes);
    }
}
