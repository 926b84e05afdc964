// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The counters of a device and of a row.

use crate::platform::NoMemory;

/// The direction of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From a subscriber.
    Upstream,
    /// To a subscriber.
    Downstream,
}

/// An amount of IPv4 traffic. An aggregate counts as the packets that it stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Packets.
    pub packets: u64,
    /// Bytes, with the IPv4 header and without the tunnel's.
    pub bytes: u64,
}

/// The counters of one row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RowCounters {
    /// Forwarded from the subscriber.
    pub upstream: Traffic,
    /// Forwarded to the subscriber.
    pub downstream: Traffic,
    /// Dropped in either direction.
    pub drops: u64,
}

numbered! {
    /// Why a packet was dropped. `sdaftr stats --explain` describes each.
    pub enum Reason: u32 {
        Malformed = 1, "malformed";
        NoMemory = 2, "no-memory";
        DeviceDown = 3, "device-down";
        UnknownB4 = 4, "unknown-b4";
        WrongAftr = 5, "wrong-aftr";
        WrongSource = 6, "wrong-source";
        PortRestricted = 7, "port-restricted";
        NoPort = 8, "no-port";
        ForbiddenAddress = 9, "forbidden-address";
        SourceRoute = 10, "source-route";
        ForbiddenIcmp = 11, "forbidden-icmp";
        NoOwner = 12, "no-owner";
        NotIpv4 = 13, "not-ipv4";
        NoLocalAddress = 14, "no-local-address";
        NoRoute = 15, "no-route";
        OutputFailed = 16, "output-failed";
        Loop = 17, "loop";
        BadChecksum = 18, "bad-checksum";
        ForeignQuote = 19, "foreign-quote";
        TtlExpired = 20, "ttl-expired";
        NoService = 21, "no-service";
        HairpinOff = 22, "hairpin-off";
        Congestion = 23, "congestion";
        TooBig = 24, "too-big";
        StrayTunnelError = 25, "stray-tunnel-error";
        FragmentTimeout = 26, "fragment-timeout";
        FragmentEvicted = 27, "fragment-evicted";
        FragmentOverlap = 28, "fragment-overlap";
        FragmentDuplicate = 29, "fragment-duplicate";
        Blocked = 30, "blocked";
        SoftwireLimit = 31, "softwire-limit";
        NoB4Address = 32, "no-b4-address";
        Untranslatable = 33, "untranslatable";
        NoMapping = 34, "no-mapping";
        Filtered = 35, "filtered";
        MappingQuota = 36, "mapping-quota";
        MappingRate = 37, "mapping-rate";
        DeviceFull = 38, "device-full";
        NoFreePort = 39, "no-free-port";
        NoFreeBlock = 40, "no-free-block";
        RequestRate = 41, "request-rate";
        EspWait = 42, "esp-wait";
        Unanswered = 43, "unanswered";
        WrongUnderlay = 44, "wrong-underlay";
        IpsecPolicy = 45, "ipsec-policy";
        OverRate = 46, "over-rate";
    }
}

impl From<NoMemory> for Reason {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

numbered! {
    /// What else a device counts. `sdaftr stats --explain` describes each.
    pub enum Event: u32 {
        ProbeAnswered = 1, "probe-answered";
        ErrorSent = 2, "error-sent";
        AnswerRateLimited = 3, "answer-rate-limited";
        AnswerFailed = 4, "answer-failed";
        EchoAnswered = 5, "echo-answered";
        TunnelError = 6, "tunnel-error";
        FragmentJoined = 7, "fragment-joined";
        DatagramReassembled = 8, "datagram-reassembled";
        PacketFragmented = 9, "packet-fragmented";
        MssClamped = 10, "mss-clamped";
        MappingCreated = 11, "mapping-created";
        BlockAssigned = 12, "block-assigned";
        BlockReleased = 13, "block-released";
        B4Changed = 14, "b4-changed";
        RequestPassed = 15, "request-passed";
        AlgOpened = 16, "alg-opened";
        FlowRecordLost = 17, "flow-record-lost";
    }
}
