// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options.
//!
//! [`Settings`] is a plain value, which a change replaces whole under RCU. So a packet sees one
//! consistent set of options. The options that name network interfaces are in [`interfaces`], and a
//! [`reservation`] is the other plain value that the operator sets.
//! `docs/options.md` describes each option for operators.

pub mod inside_ranges;
pub mod interfaces;
pub mod reservation;

use core::fmt;
use core::net::Ipv6Addr;

use crate::engine::address;
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{icmp, ipv4, ipv6, tcp};
use crate::engine::ports::USER_PORTS;
use crate::engine::prefix::HOST_LEN;
use inside_ranges::InsideRanges;

/// The highest value of `max-softwires`.
pub const MAX_SOFTWIRES: u32 = 16;

/// The highest value of `max-mappings`.
pub const MAX_MAPPINGS: u32 = 3 << 16;

/// The highest value of `max-blocks`.
pub const MAX_BLOCKS: u32 = 128;

/// The highest value of `max-reservations`: every port of TCP and of UDP.
pub const MAX_RESERVATIONS: u32 = 2 << 16;

/// The lowest value of `block-size`.
pub const MIN_BLOCK_SIZE: u32 = 8;

const MAX_ERROR_RATE: u32 = 1_000_000;

/// Thirty days.
const MAX_SECONDS: u32 = 30 * 86_400;

/// The least MSS that every host takes (RFC 9293, section 3.7.1).
const MIN_MSS: u32 = 536;

/// The value of `mss_clamp` that leaves the MSS alone.
pub const MSS_CLAMP_OFF: u32 = 0;

/// The value of `mss_clamp` that fits segments to `path_mtu`.
pub const MSS_CLAMP_AUTO: u32 = u32::MAX;

numbered! {
    /// What a row does with a packet whose source is not among the row's ports.
    pub enum Mode: u8 {
        /// The row refuses the packet.
        Strict = 0, "strict";
        /// The row translates the packet into its ports.
        Compat = 1, "compat";
    }
}

numbered! {
    /// A device's place in a pair of nodes that keep their state in step.
    pub enum Pair: u8 {
        /// The device has no partner.
        None = 0, "none";
        /// The device is the pair's first node.
        First = 1, "first";
        /// The device is the pair's second node.
        Second = 2, "second";
    }
}

numbered! {
    /// What the NAT records of each flow.
    #[derive(Default)]
    pub enum FlowLogging: u8 {
        /// Nothing.
        #[default]
        Off = 0, "off";
        /// The start and the end of each mapping.
        Mappings = 1, "mappings";
        /// Also those of each session, with its destination.
        Destinations = 2, "destinations";
    }
}

/// The options of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The AFTR's end of the tunnels. A device made by `ip link add` has none at first.
    pub local: Option<Ipv6Addr>,
    /// The ICMP type of "port restricted", or `None` to send ICMPv6 instead.
    pub icmp_type: Option<u8>,
    /// Errors a second for one subscriber.
    pub error_rate: u32,
    /// Errors a second for the device.
    pub device_error_rate: u32,
    /// The IPv6 MTU of the access network.
    pub path_mtu: u32,
    /// Whether an oversize packet with DF is refused, rather than sent in IPv6 fragments.
    pub reject_df: bool,
    /// The highest MSS that a SYN may carry, or [`MSS_CLAMP_OFF`] or [`MSS_CLAMP_AUTO`].
    pub mss_clamp: u32,
    /// Whether subscribers can reach each other.
    pub hairpin: bool,
    /// Mebibytes for the fragments of each direction.
    pub reassembly_memory: u32,
    /// Seconds that a datagram has to become complete.
    pub reassembly_timeout: u32,
    /// The mode of rows that name none.
    pub mode: Mode,
    /// Whether a mapping lets in only the addresses that it has sent to.
    pub filter_by_address: bool,
    /// The prefixes from which the NAT translates.
    pub inside_ranges: InsideRanges,
    /// The prefix length that identifies a subscriber without a row.
    pub subscriber_mask: u8,
    /// The most B4 addresses that one subscriber may use at a time.
    pub max_softwires: u32,
    /// The least seconds between two changes of a subscriber's B4 address.
    pub migrate_interval: u32,
    /// Seconds that a UDP mapping outlives its last outbound packet.
    pub udp_timeout: u32,
    /// Seconds that a UDP mapping outlives its last packet, if it has sent only to port 53.
    pub dns_timeout: u32,
    /// Seconds that an ICMP echo mapping outlives its last outbound packet.
    pub icmp_timeout: u32,
    /// Seconds that an established TCP connection may be idle.
    pub tcp_timeout: u32,
    /// Seconds that a TCP connection may be idle before its handshake is complete.
    pub tcp_opening_timeout: u32,
    /// Seconds that a TCP connection is kept after a FIN from each side, or a reset.
    pub tcp_closing_timeout: u32,
    /// The most mappings of one subscriber for each protocol.
    pub max_mappings: u32,
    /// New mappings a second of one subscriber for each protocol.
    pub mapping_rate: u32,
    /// The most mappings of the device.
    pub device_max_mappings: u32,
    /// The ports in a block of the pool.
    pub block_size: u32,
    /// The most blocks of one subscriber.
    pub max_blocks: u32,
    /// The most reservations of one subscriber.
    pub max_reservations: u32,
    /// Seconds that a block is idle before it goes back.
    pub block_rest: u32,
    /// The most mappings that one subscriber may request by PCP or NAT-PMP.
    pub max_leases: u32,
    /// Requests of PCP and NAT-PMP a second for one subscriber.
    pub request_rate: u32,
    /// Whether the ALG for active FTP is on.
    pub alg_ftp: bool,
    /// Whether the ALG for RTSP with RTP is on.
    pub alg_rtsp: bool,
    /// Whether the ALG for PPTP with GRE is on.
    pub alg_pptp: bool,
    /// Whether the ALG for ESP is on.
    pub alg_esp: bool,
    /// The device's place in a pair.
    pub pair: Pair,
    /// What is recorded of each flow.
    pub flow_log: FlowLogging,
}

impl Default for Settings {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl Settings {
    /// The options of a new device.
    pub const DEFAULT: Self = Self {
        local: None,
        icmp_type: Some(253),
        error_rate: 10,
        device_error_rate: 1000,
        path_mtu: 1500,
        reject_df: false,
        mss_clamp: MSS_CLAMP_AUTO,
        hairpin: true,
        reassembly_memory: 64,
        reassembly_timeout: 5,
        mode: Mode::Strict,
        filter_by_address: false,
        inside_ranges: InsideRanges::DEFAULT,
        subscriber_mask: 56,
        max_softwires: 1,
        migrate_interval: 1800,
        udp_timeout: 300,
        dns_timeout: 15,
        icmp_timeout: 60,
        tcp_timeout: 7440,
        tcp_opening_timeout: 240,
        tcp_closing_timeout: 240,
        max_mappings: 4096,
        mapping_rate: 500,
        device_max_mappings: 1 << 20,
        block_size: 512,
        max_blocks: 4,
        max_reservations: MAX_RESERVATIONS,
        block_rest: 120,
        max_leases: 128,
        request_rate: 50,
        alg_ftp: true,
        alg_rtsp: false,
        alg_pptp: false,
        alg_esp: false,
        pair: Pair::None,
        flow_log: FlowLogging::Off,
    };
}

/// Why settings are refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SettingsError {
    /// `local` is multicast or unspecified.
    LocalNotUnicast,
    /// The ICMP type already has a meaning.
    IcmpTypeInUse(u8),
    /// The option of this name lies outside these bounds.
    OutOfRange(&'static str, u32, u32),
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LocalNotUnicast => f.write_str("local must be a unicast address"),
            Self::IcmpTypeInUse(kind) => {
                write!(f, "icmp-type {kind} already has a meaning; use 253 or 254")
            }
            Self::OutOfRange(option, min, max) => {
                write!(f, "{option} must be from {min} to {max}")
            }
        }
    }
}

impl Settings {
    /// Checks every option.
    pub fn check(&self) -> Result<(), SettingsError> {
        if self.local.is_some_and(|end| !address::is_tunnel_end(end)) {
            return Err(SettingsError::LocalNotUnicast);
        }
        if let Some(kind) = self.icmp_type.filter(|&kind| icmp::is_in_use(kind)) {
            return Err(SettingsError::IcmpTypeInUse(kind));
        }
        let within = |option, value: u32, min, max| match (min..=max).contains(&value) {
            true => Ok(()),
            false => Err(SettingsError::OutOfRange(option, min, max)),
        };
        if !matches!(self.mss_clamp, MSS_CLAMP_OFF | MSS_CLAMP_AUTO) {
            within("mss-clamp", self.mss_clamp, MIN_MSS, u16::MAX.into())?;
        }
        let rules = [
            ("error-rate", self.error_rate, 1, MAX_ERROR_RATE),
            (
                "device-error-rate",
                self.device_error_rate,
                1,
                MAX_ERROR_RATE,
            ),
            ("path-mtu", self.path_mtu, ipv6::MIN_MTU.into(), 0xffff),
            ("reassembly-memory", self.reassembly_memory, 1, 4095),
            // RFC 8200, section 4.5
            ("reassembly-timeout", self.reassembly_timeout, 1, 60),
            (
                "subscriber-mask",
                self.subscriber_mask.into(),
                1,
                HOST_LEN.into(),
            ),
            ("max-softwires", self.max_softwires, 1, MAX_SOFTWIRES),
            ("migrate-interval", self.migrate_interval, 0, MAX_SECONDS),
            ("udp-timeout", self.udp_timeout, 1, MAX_SECONDS),
            ("dns-timeout", self.dns_timeout, 1, MAX_SECONDS),
            ("icmp-timeout", self.icmp_timeout, 1, MAX_SECONDS),
            ("tcp-timeout", self.tcp_timeout, 1, MAX_SECONDS),
            (
                "tcp-opening-timeout",
                self.tcp_opening_timeout,
                1,
                MAX_SECONDS,
            ),
            (
                "tcp-closing-timeout",
                self.tcp_closing_timeout,
                1,
                MAX_SECONDS,
            ),
            ("max-mappings", self.max_mappings, 1, MAX_MAPPINGS),
            ("mapping-rate", self.mapping_rate, 1, 100_000_000),
            ("device-max-mappings", self.device_max_mappings, 1, 1 << 29),
            ("block-size", self.block_size, MIN_BLOCK_SIZE, USER_PORTS),
            ("max-blocks", self.max_blocks, 1, MAX_BLOCKS),
            (
                "max-reservations",
                self.max_reservations,
                0,
                MAX_RESERVATIONS,
            ),
            ("block-rest", self.block_rest, 0, MAX_SECONDS),
            ("max-leases", self.max_leases, 0, 1 << 17),
            ("request-rate", self.request_rate, 1, MAX_ERROR_RATE),
        ];
        rules
            .iter()
            .try_for_each(|&(option, value, min, max)| within(option, value, min, max))
    }

    /// The MTU of the tunnels, along a route with this MTU.
    pub fn mtu_along(&self, route_mtu: u32) -> u16 {
        self.path_mtu.min(route_mtu) as u16
    }

    /// The highest MSS that this payload may announce, if it is a SYN that is to be clamped.
    #[inline(always)]
    pub fn mss_limit(&self, payload: &Payload) -> Option<u16> {
        const HEADERS: u32 = (ipv6::HEADER_LEN + ipv4::HEADER_LEN + tcp::HEADER_LEN) as u32;
        if !matches!(payload, Payload::Transport { tcp, .. } if tcp.has(tcp::SYN)) {
            return None;
        }
        match self.mss_clamp {
            MSS_CLAMP_OFF => None,
            MSS_CLAMP_AUTO => Some(self.path_mtu.saturating_sub(HEADERS) as u16),
            limit => Some(limit as u16),
        }
    }

    /// Whether the payload is ICMP that must not cross the AFTR. Only the AFTR may tell a CPE its
    /// ports, and a tunnel has no other router to redirect to.
    #[inline(always)]
    pub fn forbids(&self, payload: &Payload) -> bool {
        matches!(*payload, Payload::Icmp { kind } if Some(kind) == self.icmp_type || kind == icmp::REDIRECT)
    }
}
