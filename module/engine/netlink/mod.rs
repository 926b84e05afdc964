// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The generic netlink family, as `module/sdaftr.yaml` describes it.
//!
//! The module and the tools share these numbers and this encoding. This file lists each [`Command`]
//! and each set of attributes. [`attr`] reads and writes attributes of any set, with `Attrs` and
//! `Writer`. The other files turn one kind of the engine's values into attributes, and back.
//!
//! A tool writes a request with one of those `write` functions. The module's `control` reads it with
//! the matching `read`, and writes the reply that the tool then reads.

#![allow(
    dead_code,
    reason = "the module and the tool each use one half of a codec"
)]

#[macro_use]
pub mod attr;
pub mod counters;
mod enums;
pub mod interfaces;
pub mod lease;
pub mod logs;
pub mod nat;
pub mod profile;
pub mod row;
pub mod settings;
pub mod trace;

use crate::engine::nat::transfer::MAX_PIECE_LEN;
use crate::engine::profiles;
use crate::engine::settings::interfaces::MAX_NAME_LEN;
use crate::engine::table::row::MAX_LABEL_LEN;
use attr::Kind::{Address6, Binary, Flag, Nest, Text, Uint, U16, U32, U8};

/// The name of the family, and of the link kind.
pub const FAMILY_NAME: &str = "sdaftr";

/// The most bytes of a request that the daemon gets. This is a little more than PCP allows, so that
/// the daemon can tell a request that is too long.
pub const MAX_DATAGRAM_LEN: usize = 1104;

/// The version of the family.
pub const FAMILY_VERSION: u8 = 1;

numbered! {
    /// The multicast groups, by their place in the family. Notices that any packet can cause stay
    /// out of `monitor`, so that a flood cannot make the history lose events.
    pub enum Group: u32 {
        Monitor = 0, "monitor";
        Misses = 1, "misses";
        Requests = 2, "requests";
        Limits = 3, "limits";
    }
}

numbered! {
    /// The commands, and the notifications.
    pub enum Command: u8 {
        DeviceGet = 1, "device-get";
        DeviceSet = 2, "device-set";
        RowGet = 3, "row-get";
        RowAdd = 4, "row-add";
        RowDel = 5, "row-del";
        LoadBegin = 6, "load-begin";
        LoadAppend = 7, "load-append";
        LoadCommit = 8, "load-commit";
        LoadAbort = 9, "load-abort";
        AddressGet = 10, "address-get";
        PrefixGet = 11, "prefix-get";
        PrefixAdd = 12, "prefix-add";
        PrefixDel = 13, "prefix-del";
        BlockGet = 14, "block-get";
        MappingGet = 15, "mapping-get";
        MappingFlush = 16, "mapping-flush";
        ReservationAdd = 17, "reservation-add";
        ReservationDel = 18, "reservation-del";
        SubscriberForget = 19, "subscriber-forget";
        BlockAssignedNtf = 20, "block-assigned-ntf";
        BlockReleasedNtf = 21, "block-released-ntf";
        B4ChangedNtf = 22, "b4-changed-ntf";
        B4RefusedNtf = 23, "b4-refused-ntf";
        RowAddedNtf = 24, "row-added-ntf";
        RowRemovedNtf = 25, "row-removed-ntf";
        TableChangedNtf = 26, "table-changed-ntf";
        DeviceLeftNtf = 27, "device-left-ntf";
        Trace = 28, "trace";
        RowMissingNtf = 29, "row-missing-ntf";
        SubscriberGet = 30, "subscriber-get";
        LeaseSet = 31, "lease-set";
        RequestNtf = 32, "request-ntf";
        UsageGet = 33, "usage-get";
        StateGet = 34, "state-get";
        StateAdd = 35, "state-add";
        ShareSet = 36, "share-set";
        FlowRecordGet = 37, "flow-record-get";
        ExhaustedNtf = 38, "exhausted-ntf";
        ProfileGet = 39, "profile-get";
        ProfileAdd = 40, "profile-add";
        ProfileSet = 41, "profile-set";
        ProfileDel = 42, "profile-del";
        SubscriberSet = 43, "subscriber-set";
        PrefixSet = 44, "prefix-set";
    }
}

numbered! {
    /// What the commit of a load does with its rows.
    pub enum LoadAction: u32 {
        Replace = 0, "replace";
        Add = 1, "add";
        Delete = 2, "delete";
    }
}

attributes! {
    /// The attributes of a message.
    pub enum Attr {
        Ifindex = 1, "ifindex", U32;
        Settings = 2, "settings", Nest(SettingsAttr::SPECS);
        RowCount = 3, "row-count", U32;
        Generation = 4, "generation", Uint;
        Upstream = 5, "upstream", Nest(TrafficAttr::SPECS);
        Downstream = 6, "downstream", Nest(TrafficAttr::SPECS);
        Event = 7, "event", Nest(EventAttr::SPECS);
        Row = 8, "row", Nest(RowAttr::SPECS);
        Ipv6 = 9, "ipv6", Address6;
        Ipv4 = 10, "ipv4", U32;
        Port = 11, "port", U16;
        WithCounters = 12, "with-counters", Flag;
        TableIpv4 = 13, "table-ipv4", U32;
        TableAftr = 14, "table-aftr", Address6;
        MappingCount = 15, "mapping-count", U32;
        BlockCount = 16, "block-count", U32;
        List = 17, "list", U32;
        Prefix = 18, "prefix", Nest(PrefixAttr::SPECS);
        Force = 19, "force", Flag;
        Block = 20, "block", Nest(BlockAttr::SPECS);
        Mapping = 21, "mapping", Nest(MappingAttr::SPECS);
        Move = 22, "move", Nest(MoveAttr::SPECS);
        Time = 23, "time", Uint;
        Action = 24, "action", U32;
        Packet = 25, "packet", Nest(PacketAttr::SPECS);
        Outcome = 26, "outcome", Nest(OutcomeAttr::SPECS);
        DynamicRowCount = 27, "dynamic-row-count", U32;
        Lease = 28, "lease", Nest(LeaseAttr::SPECS);
        Datagram = 29, "datagram", Nest(DatagramAttr::SPECS);
        Epoch = 30, "epoch", U32;
        WithAddress = 31, "with-address", Flag;
        FastPathObstacle = 32, "fast-path-obstacle", U32;
        NearLimitCount = 33, "near-limit-count", U32;
        Usage = 34, "usage", Nest(UsageAttr::SPECS);
        Piece = 35, "piece", Binary(MAX_PIECE_LEN);
        Scope = 36, "scope", U32;
        PartnerActive = 37, "partner-active", Flag;
        Age = 38, "age", U32;
        Tally = 39, "tally", Nest(TallyAttr::SPECS);
        Share = 40, "share", U32;
        FlowRecord = 41, "flow-record", Nest(FlowRecordAttr::SPECS);
        Exhaustion = 42, "exhaustion", Nest(ExhaustionAttr::SPECS);
        Profile = 43, "profile", Nest(ProfileAttr::SPECS);
        ProfileName = 44, "profile-name", Text(profiles::MAX_NAME_LEN);
    }
}

attributes! {
    /// The options of a device.
    pub enum SettingsAttr {
        Local = 1, "local", Address6;
        IcmpType = 2, "icmp-type", U8;
        ErrorRate = 3, "error-rate", U32;
        DeviceErrorRate = 4, "device-error-rate", U32;
        PathMtu = 5, "path-mtu", U32;
        Df = 6, "df", U8;
        MssClamp = 7, "mss-clamp", U32;
        Hairpin = 8, "hairpin", U8;
        ReassemblyMemory = 9, "reassembly-memory", U32;
        ReassemblyTimeout = 10, "reassembly-timeout", U32;
        Mode = 11, "mode", U8;
        SubscriberMask = 12, "subscriber-mask", U8;
        MaxSoftwires = 13, "max-softwires", U32;
        MigrateInterval = 14, "migrate-interval", U32;
        Filtering = 15, "filtering", U8;
        UdpTimeout = 16, "udp-timeout", U32;
        IcmpTimeout = 17, "icmp-timeout", U32;
        TcpTimeout = 18, "tcp-timeout", U32;
        TcpOpeningTimeout = 19, "tcp-opening-timeout", U32;
        TcpClosingTimeout = 20, "tcp-closing-timeout", U32;
        MaxMappings = 21, "max-mappings", U32;
        MappingRate = 22, "mapping-rate", U32;
        DeviceMaxMappings = 23, "device-max-mappings", U32;
        BlockSize = 24, "block-size", U32;
        MaxBlocks = 25, "max-blocks", U32;
        BlockRest = 26, "block-rest", U32;
        MaxLeases = 27, "max-leases", U32;
        RequestRate = 28, "request-rate", U32;
        AlgFtp = 29, "alg-ftp", U8;
        AlgRtsp = 30, "alg-rtsp", U8;
        AlgPptp = 31, "alg-pptp", U8;
        AlgEsp = 32, "alg-esp", U8;
        FastAccess = 33, "fast-access", Nest(InterfaceListAttr::SPECS);
        FastInternet = 34, "fast-internet", Nest(InterfaceListAttr::SPECS);
        Underlay = 35, "underlay", Text(MAX_NAME_LEN);
        DnsTimeout = 36, "dns-timeout", U32;
        InsideRanges = 37, "inside-ranges", Nest(PrefixListAttr::SPECS);
        Pair = 38, "pair", U8;
        FlowLog = 39, "flow-log", U8;
        MaxReservations = 40, "max-reservations", U32;
    }
}

attributes! {
    /// A profile.
    pub enum ProfileAttr {
        Name = 1, "name", Text(profiles::MAX_NAME_LEN);
        MaxMappings = 2, "max-mappings", U32;
        MaxBlocks = 3, "max-blocks", U32;
        MaxReservations = 4, "max-reservations", U32;
        RateUp = 5, "rate-up", Uint;
        RateDown = 6, "rate-down", Uint;
        Dscp = 7, "dscp", U8;
    }
}

attributes! {
    /// A list of prefixes.
    pub enum PrefixListAttr {
        Prefix = 1, "prefix", Nest(PrefixAttr::SPECS);
    }
}

attributes! {
    /// A subscriber's use of one protocol.
    pub enum UsageAttr {
        Subscriber = 1, "subscriber", Nest(PrefixAttr::SPECS);
        Protocol = 2, "protocol", U8;
        Mappings = 3, "mappings", U32;
        Limit = 4, "limit", U32;
    }
}

attributes! {
    /// A list of network interfaces.
    pub enum InterfaceListAttr {
        Name = 1, "name", Text(MAX_NAME_LEN);
    }
}

attributes! {
    /// A row, and in replies its counters.
    pub enum RowAttr {
        Ipv6 = 1, "ipv6", Address6;
        Ipv4 = 2, "ipv4", U32;
        AllPorts = 3, "all-ports", Flag;
        PortMin = 4, "port-min", U16;
        PortMax = 5, "port-max", U16;
        Psid = 6, "psid", U16;
        PsidLen = 7, "psid-len", U8;
        PsidOffset = 8, "psid-offset", U8;
        PortMask = 9, "port-mask", U16;
        PortValue = 10, "port-value", U16;
        Aftr = 11, "aftr", Address6;
        Id = 12, "id", Text(MAX_LABEL_LEN);
        Counters = 13, "counters", Nest(RowCountersAttr::SPECS);
        PrefixLen = 14, "prefix-len", U8;
        Mode = 15, "mode", U8;
        State = 16, "state", Nest(RowStateAttr::SPECS);
        Dynamic = 17, "dynamic", Flag;
        Profile = 18, "profile", Text(profiles::MAX_NAME_LEN);
    }
}

attributes! {
    /// The state behind a row.
    pub enum RowStateAttr {
        B4 = 1, "b4", Address6;
        Stateful = 2, "stateful", U8;
        Mappings = 3, "mappings", U32;
        Blocked = 4, "blocked", Flag;
    }
}

attributes! {
    /// A prefix, and in replies about the pool its use.
    pub enum PrefixAttr {
        Ipv6 = 1, "ipv6", Address6;
        Ipv4 = 2, "ipv4", U32;
        Len = 3, "len", U8;
        Draining = 4, "draining", Flag;
        Blocks = 5, "blocks", Uint;
        Ports = 6, "ports", Uint;
        Profile = 7, "profile", Text(profiles::MAX_NAME_LEN);
    }
}

attributes! {
    /// A block of the pool's ports.
    pub enum BlockAttr {
        Subscriber = 1, "subscriber", Nest(PrefixAttr::SPECS);
        B4 = 2, "b4", Address6;
        Ipv4 = 3, "ipv4", U32;
        PortMin = 4, "port-min", U16;
        PortMax = 5, "port-max", U16;
        Mappings = 6, "mappings", U32;
        Blocked = 7, "blocked", Flag;
        RecentDrop = 8, "recent-drop", Nest(DropAttr::SPECS);
        Upstream = 9, "upstream", Nest(TrafficAttr::SPECS);
        Downstream = 10, "downstream", Nest(TrafficAttr::SPECS);
        Profile = 11, "profile", Text(profiles::MAX_NAME_LEN);
        Retired = 12, "retired", Flag;
    }
}

attributes! {
    /// A mapping, a reservation, or a filter for those.
    pub enum MappingAttr {
        Subscriber = 1, "subscriber", Nest(PrefixAttr::SPECS);
        B4 = 2, "b4", Address6;
        Protocol = 3, "protocol", U8;
        Ipv4 = 4, "ipv4", U32;
        Port = 5, "port", U16;
        InsideIpv4 = 6, "inside-ipv4", U32;
        InsidePort = 7, "inside-port", U16;
        Kind = 8, "kind", U32;
        Idle = 9, "idle", U32;
        Peers = 10, "peers", U32;
        Origin = 11, "origin", U8;
        Lifetime = 12, "lifetime", U32;
    }
}

attributes! {
    /// A new B4 address inside a subscriber's prefix.
    pub enum MoveAttr {
        Subscriber = 1, "subscriber", Nest(PrefixAttr::SPECS);
        B4 = 2, "b4", Address6;
        OldB4 = 3, "old-b4", Address6;
    }
}

attributes! {
    /// A described packet.
    pub enum PacketAttr {
        B4 = 1, "b4", Address6;
        Aftr = 2, "aftr", Address6;
        Protocol = 3, "protocol", U8;
        Source = 4, "source", U32;
        SourcePort = 5, "source-port", U16;
        Destination = 6, "destination", U32;
        DestinationPort = 7, "destination-port", U16;
        Length = 8, "length", U16;
        Ttl = 9, "ttl", U8;
        DontFragment = 10, "dont-fragment", Flag;
        Control = 11, "control", U8;
    }
}

attributes! {
    /// What would become of a described packet.
    pub enum OutcomeAttr {
        Fate = 1, "fate", U32;
        Reason = 2, "reason", U32;
        Reply = 3, "reply", U32;
        Subscriber = 4, "subscriber", Nest(PrefixAttr::SPECS);
        B4 = 5, "b4", Address6;
        Aftr = 6, "aftr", Address6;
        Ipv4 = 7, "ipv4", U32;
        Port = 8, "port", U16;
        Fragmented = 9, "fragmented", Flag;
        FastPath = 10, "fast-path", U8;
    }
}

attributes! {
    /// The counters of a row.
    pub enum RowCountersAttr {
        Upstream = 1, "upstream", Nest(TrafficAttr::SPECS);
        Downstream = 2, "downstream", Nest(TrafficAttr::SPECS);
        Drops = 3, "drops", Uint;
        RecentDrop = 4, "recent-drop", Nest(DropAttr::SPECS);
        LastRefused = 5, "last-refused", Nest(RefusedAttr::SPECS);
    }
}

attributes! {
    /// A source that a subscriber was refused.
    pub enum RefusedAttr {
        Ipv4 = 1, "ipv4", U32;
        Port = 2, "port", U16;
        Protocol = 3, "protocol", U8;
        Reason = 4, "reason", U32;
        Age = 5, "age", Uint;
    }
}

attributes! {
    /// The counters of one direction.
    pub enum TrafficAttr {
        Packets = 1, "packets", Uint;
        Bytes = 2, "bytes", Uint;
        Drop = 3, "drop", Nest(DropAttr::SPECS);
        FastPackets = 4, "fast-packets", Uint;
    }
}

attributes! {
    /// The drops for one reason.
    pub enum DropAttr {
        Reason = 1, "reason", U32;
        Count = 2, "count", Uint;
    }
}

attributes! {
    /// The count of one kind of event.
    pub enum EventAttr {
        Kind = 1, "kind", U32;
        Count = 2, "count", Uint;
    }
}

attributes! {
    /// A request for a lease, or the answer to one.
    pub enum LeaseAttr {
        B4 = 1, "b4", Address6;
        Protocol = 2, "protocol", U8;
        InsideIpv4 = 3, "inside-ipv4", U32;
        InsidePort = 4, "inside-port", U16;
        Ipv4 = 5, "ipv4", U32;
        Port = 6, "port", U16;
        Lifetime = 7, "lifetime", U32;
        Nonce = 8, "nonce", Binary(12);
        Count = 9, "count", U16;
        Peer = 10, "peer", U32;
        MayMove = 11, "may-move", Flag;
        Insist = 12, "insist", Flag;
        KeepParity = 13, "keep-parity", Flag;
        ClearFilters = 14, "clear-filters", Flag;
        Filter = 15, "filter", Nest(FilterAttr::SPECS);
        Denial = 16, "denial", U32;
    }
}

attributes! {
    /// Remote hosts that a lease lets in.
    pub enum FilterAttr {
        Ipv4 = 1, "ipv4", U32;
        Len = 2, "len", U8;
        Port = 3, "port", U16;
    }
}

attributes! {
    /// A UDP datagram from a tunnel, with its source.
    pub enum DatagramAttr {
        B4 = 1, "b4", Address6;
        Aftr = 2, "aftr", Address6;
        Ipv4 = 3, "ipv4", U32;
        Port = 4, "port", U16;
        Data = 5, "data", Binary(MAX_DATAGRAM_LEN);
    }
}

attributes! {
    /// A count of what an import of state has added or left out.
    pub enum TallyAttr {
        Kind = 1, "kind", U32;
        Count = 2, "count", U32;
    }
}

attributes! {
    /// The start or the end of a mapping, or of one of its sessions.
    pub enum FlowRecordAttr {
        Time = 1, "time", Uint;
        End = 2, "end", Flag;
        Subscriber = 3, "subscriber", Nest(PrefixAttr::SPECS);
        Protocol = 4, "protocol", U8;
        Ipv4 = 5, "ipv4", U32;
        Port = 6, "port", U16;
        InsideIpv4 = 7, "inside-ipv4", U32;
        InsidePort = 8, "inside-port", U16;
        RemoteIpv4 = 9, "remote-ipv4", U32;
        RemotePort = 10, "remote-port", U16;
    }
}

attributes! {
    /// A limit that has refused a subscriber's new flow.
    pub enum ExhaustionAttr {
        Subscriber = 1, "subscriber", Nest(PrefixAttr::SPECS);
        Ipv4 = 2, "ipv4", U32;
        Protocol = 3, "protocol", U8;
        Reason = 4, "reason", U32;
        Limit = 5, "limit", U32;
    }
}

impl Command {
    /// The attributes that the command takes, or `None` if it is only a dump or a notification.
    pub const fn request(self) -> Option<&'static [Attr]> {
        use Attr::*;
        Some(match self {
            Self::DeviceGet | Self::LoadAbort => &[Ifindex],
            Self::LoadCommit => &[Ifindex, Action],
            Self::DeviceSet => &[Ifindex, Settings],
            Self::RowGet | Self::BlockGet => &[Ifindex, Ipv4, Port],
            Self::RowAdd | Self::RowDel | Self::LoadAppend => &[Ifindex, Row],
            Self::LoadBegin => &[Ifindex, RowCount],
            Self::PrefixAdd | Self::PrefixSet => &[Ifindex, List, Prefix],
            Self::PrefixDel => &[Ifindex, List, Prefix, Force],
            Self::MappingFlush | Self::ReservationDel => &[Ifindex, Mapping],
            Self::ReservationAdd => &[Ifindex, Mapping, Force],
            Self::SubscriberForget => &[Ifindex, Prefix],
            Self::SubscriberGet => &[Ifindex, Ipv6, WithAddress],
            Self::LeaseSet => &[Ifindex, Lease],
            Self::Trace => &[Ifindex, Packet],
            Self::StateAdd => &[Ifindex, Piece, Age],
            Self::ShareSet => &[Ifindex, Share],
            Self::ProfileAdd | Self::ProfileSet => &[Ifindex, Profile],
            Self::ProfileDel => &[Ifindex, ProfileName],
            Self::SubscriberSet => &[Ifindex, Prefix, ProfileName],
            _ => return None,
        })
    }

    /// The attributes that a dump takes, or `None` if the command has none.
    pub const fn dump_request(self) -> Option<&'static [Attr]> {
        use Attr::*;
        match self {
            Self::DeviceGet => Some(&[]),
            Self::RowGet => Some(&[Ifindex, Ipv6, Prefix, WithCounters]),
            Self::LoadCommit => Some(&[Ifindex, Action]),
            Self::AddressGet | Self::FlowRecordGet | Self::ProfileGet => Some(&[Ifindex]),
            Self::PrefixGet => Some(&[Ifindex, List]),
            Self::BlockGet | Self::UsageGet => Some(&[Ifindex, Prefix]),
            Self::MappingGet => Some(&[Ifindex, Mapping]),
            Self::StateGet => Some(&[Ifindex, Scope, PartnerActive]),
            _ => None,
        }
    }
}
