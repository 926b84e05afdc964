// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The generic netlink family, as `module/sdaftr.yaml` describes it.
//!
//! The module and the tool share these numbers and this encoding.

#![allow(
    dead_code,
    reason = "the module and the tool each use one half of a codec"
)]

#[macro_use]
pub mod attr;
pub mod counters;
pub mod row;
pub mod settings;

use super::row::MAX_LABEL_LEN;
use attr::Kind::{Address6, Flag, Nest, Text, Uint, U16, U32, U8};

/// The name of the family, and of the link kind.
pub const FAMILY_NAME: &str = "sdaftr";

/// The version of the family.
pub const FAMILY_VERSION: u8 = 1;

numbered! {
    /// The commands.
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

impl Command {
    /// The attributes that the command takes, or `None` if it can only be dumped.
    pub const fn request(self) -> Option<&'static [Attr]> {
        use Attr::*;
        Some(match self {
            Self::AddressGet => return None,
            Self::DeviceGet | Self::LoadCommit | Self::LoadAbort => &[Ifindex],
            Self::DeviceSet => &[Ifindex, Settings],
            Self::RowGet => &[Ifindex, Ipv4, Port],
            Self::RowAdd | Self::RowDel | Self::LoadAppend => &[Ifindex, Row],
            Self::LoadBegin => &[Ifindex, RowCount],
        })
    }

    /// The attributes that a dump takes, or `None` if the command has none.
    pub const fn dump_request(self) -> Option<&'static [Attr]> {
        use Attr::*;
        match self {
            Self::DeviceGet => Some(&[]),
            Self::RowGet => Some(&[Ifindex, Ipv6, WithCounters]),
            Self::AddressGet => Some(&[Ifindex]),
            _ => None,
        }
    }
}
