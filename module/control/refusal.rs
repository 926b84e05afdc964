// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Every way in which a command is refused, with its error number and its text.

use core::fmt;
use core::net::{Ipv4Addr, Ipv6Addr};

use kernel::error::{code::*, Error};

use crate::engine::nat::ListError;
use crate::engine::netlink::attr::ReadError;
use crate::engine::netlink::row;
use crate::engine::prefix::Prefix;
use crate::engine::profiles::ProfileError;
use crate::engine::settings::reservation::ReservationError;
use crate::engine::settings::SettingsError;
use crate::engine::table::MAX_ROWS;
use crate::platform::NoMemory;
use crate::sys::{errno, genl};

/// Why a command was refused.
pub enum Refusal {
    UnknownCommand,
    Attribute(ReadError),
    NoSuchDevice(u32),
    Settings(SettingsError),
    AddressInUse(Ipv6Addr),
    NoFastPath,
    HookFailed(Error),
    Row(row::Error),
    TooManyRows,
    /// The rows with these numbers, counted from 1 within one request or load, share a port.
    Overlap([usize; 2], Ipv4Addr, u16),
    PortTaken(Ipv4Addr, u16, Prefix),
    Nested(Prefix, Ipv6Addr),
    InPool(Ipv4Addr),
    List(ListError),
    Profile(ProfileError),
    Reservation(ReservationError),
    NoState(Prefix),
    NoSuchRow(Ipv6Addr),
    NoOwner(Ipv4Addr, u16),
    NoLoad,
    NoPartner,
    PartnerInTouch,
    LoadLength {
        announced: usize,
        sent: usize,
    },
    LoadTooLarge {
        needed: usize,
    },
    NoMemory,
    PageTooSmall,
    ReplyFailed(Error),
}

impl genl::Refusal for Refusal {
    fn errno(&self) -> Error {
        match self {
            Self::UnknownCommand | Self::NoFastPath => errno::not_supported(),
            Self::Attribute(_) | Self::Settings(_) | Self::Row(_) => EINVAL,
            Self::NoLoad | Self::NoPartner | Self::LoadLength { .. } => EINVAL,
            Self::NoSuchDevice(_) => ENODEV,
            Self::PartnerInTouch => EBUSY,
            Self::AddressInUse(_) => errno::address_in_use(),
            Self::TooManyRows => E2BIG,
            Self::Overlap(..) | Self::PortTaken(..) => EEXIST,
            Self::NoSuchRow(_) | Self::NoOwner(..) => ENOENT,
            Self::Nested(..) | Self::InPool(_) => EEXIST,
            Self::NoState(_) => ENOENT,
            Self::List(ListError::Exists(_) | ListError::InTable(_)) => EEXIST,
            Self::List(ListError::NotFound(_)) => ENOENT,
            Self::List(ListError::Full(_)) => E2BIG,
            Self::List(ListError::NoMemory) | Self::Reservation(ReservationError::NoMemory) => {
                ENOMEM
            }
            Self::Reservation(ReservationError::Taken(_)) => EEXIST,
            Self::Reservation(ReservationError::NotFound(_)) => ENOENT,
            Self::Reservation(ReservationError::Quota(_)) => ENOSPC,
            Self::Profile(ProfileError::Exists(_)) => EEXIST,
            Self::Profile(ProfileError::InUse(_)) => EBUSY,
            Self::Profile(ProfileError::TooMany) => E2BIG,
            Self::Profile(ProfileError::NoMemory) => ENOMEM,
            Self::List(_) | Self::Profile(_) | Self::Reservation(_) => EINVAL,
            Self::NoMemory | Self::LoadTooLarge { .. } => ENOMEM,
            Self::PageTooSmall => errno::message_size(),
            Self::HookFailed(error) | Self::ReplyFailed(error) => *error,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownCommand => f.write_str("unknown command"),
            Self::Attribute(error) => error.fmt(f),
            Self::NoSuchDevice(ifindex) => write!(f, "no sdaftr device has index {ifindex}"),
            Self::Settings(error) => error.fmt(f),
            Self::AddressInUse(address) => write!(f, "another sdaftr device has {address}"),
            Self::NoFastPath => {
                f.write_str("the fast path needs CONFIG_NETFILTER_INGRESS and CONFIG_NET_CLS_ACT")
            }
            Self::HookFailed(_) => {
                f.write_str("an interface could not be hooked; nothing was changed")
            }
            Self::Row(error) => error.fmt(f),
            Self::TooManyRows => write!(f, "a table holds at most {MAX_ROWS} rows"),
            Self::Overlap([first, second], ipv4, port) => {
                write!(f, "rows {first} and {second} share port {port} of {ipv4}")
            }
            Self::PortTaken(ipv4, port, b4) => write!(f, "{ipv4} port {port} belongs to {b4}"),
            Self::Nested(outer, inner) => write!(f, "{outer} holds another subscriber, {inner}"),
            Self::InPool(ipv4) => write!(f, "{ipv4} is an address of the pool"),
            Self::List(error) => error.fmt(f),
            Self::Profile(error) => error.fmt(f),
            Self::Reservation(error) => error.fmt(f),
            Self::NoState(prefix) => write!(f, "no subscriber with state is {prefix}"),
            Self::NoSuchRow(b4) => write!(f, "{b4} has no such row"),
            Self::NoOwner(ipv4, port) => write!(f, "nobody holds port {port} of {ipv4}"),
            Self::NoLoad => f.write_str("this socket has begun no load on this device"),
            Self::NoPartner => f.write_str("the device has no partner"),
            Self::PartnerInTouch => f.write_str("the partner is not down: it has just answered"),
            Self::LoadLength { announced, sent } => {
                write!(f, "the load announced {announced} rows and sent {sent}")
            }
            Self::LoadTooLarge { needed } => {
                write!(
                    f,
                    "the load needs {} MiB, and less memory is available",
                    needed >> 20
                )
            }
            Self::NoMemory => f.write_str("out of kernel memory; nothing was changed"),
            Self::PageTooSmall => f.write_str("the receive buffer is too small for one entry"),
            Self::ReplyFailed(_) => f.write_str("the reply could not be sent"),
        }
    }
}

impl From<ReadError> for Refusal {
    fn from(error: ReadError) -> Self {
        Self::Attribute(error)
    }
}

impl From<row::Error> for Refusal {
    fn from(error: row::Error) -> Self {
        Self::Row(error)
    }
}

impl From<ListError> for Refusal {
    fn from(error: ListError) -> Self {
        Self::List(error)
    }
}

impl From<ProfileError> for Refusal {
    fn from(error: ProfileError) -> Self {
        Self::Profile(error)
    }
}

impl From<NoMemory> for Refusal {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}
