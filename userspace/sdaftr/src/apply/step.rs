// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One change to a device, which can be taken back.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;
use std::net::Ipv6Addr;
use std::path::Path;

use super::restore;
use crate::client::underlay::Holder;
use crate::client::Client;
use crate::config::DeviceConfig;
use crate::model::options::NONE;
use crate::model::{MappingFilter, Options, Prefix, PrefixList, Profile, Reservation, Row};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::placement::{Route, MAIN_TABLE};
use sdaftr_common::netlink::vrf::Vrf;

/// Something that a step adds or removes.
#[derive(Clone, Debug)]
pub(super) enum Item {
    Device(Options),
    Up,
    /// A sysctl under `/proc/sys/net/ipv4`.
    Sysctl(String),
    /// An address on the device, or on another interface.
    Address(Ipv6Addr, Option<Holder>),
    Route(Route),
    Member(PrefixList, Prefix),
    /// An allowed prefix, and its profile.
    Allowed(Prefix, Option<String>),
    Profile(Profile),
    Reservation(Reservation),
    DynamicRows(Vec<Row>),
}

pub(super) enum Step<'a> {
    Add(Item),
    Remove(Item),
    /// Removes a route, unless these prefixes of the pool have lent a block since the plan.
    Unroute {
        route: Route,
        drained: Vec<Prefix>,
    },
    Set {
        old: Options,
        new: Options,
    },
    SetProfile {
        old: Profile,
        new: Profile,
    },
    SetAllowed {
        prefix: Prefix,
        old: Option<String>,
        new: Option<String>,
    },
    /// Moves the device to another VRF. Its addresses and routes stay as they are.
    SetVrf {
        old: Option<Vrf>,
        new: Option<Vrf>,
    },
    Load {
        old: Vec<Row>,
        /// The reservations that end because their rows change. Taking the step back restores them.
        reservations: Vec<Reservation>,
        new: Cow<'a, [Row]>,
        added: usize,
        removed: usize,
    },
    /// Restores a new device's state. Taking back the device takes that along.
    Restore(&'a Path, &'a DeviceConfig),
}

impl Step<'_> {
    /// Makes the change, or with `forward` off takes it back.
    pub(super) fn take(&self, client: &mut Client, name: &str, forward: bool) -> Result<()> {
        match self {
            Self::Add(item) => item.set(client, name, forward),
            Self::Remove(item) => item.set(client, name, !forward),
            Self::Set { old, new } => {
                let device = client.device(name)?;
                client.write_options(&device, if forward { new } else { old })
            }
            Self::SetProfile { old, new } => {
                let device = client.device(name)?;
                client.set_profile(&device, if forward { new } else { old })
            }
            Self::SetAllowed { prefix, old, new } => {
                let device = client.device(name)?;
                client.set_allowed(&device, *prefix, if forward { new } else { old }.as_deref())
            }
            Self::SetVrf { old, new } => {
                let (from, to) = if forward { (old, new) } else { (new, old) };
                let ifindex = client.device(name)?.ifindex;
                client
                    .rtnetlink
                    .move_to_vrf(ifindex, from.as_ref(), to.as_ref())
            }
            Self::Unroute { route, drained } => match forward && has_lent(client, name, drained)? {
                true => Ok(()),
                false => Item::Route(*route).set(client, name, !forward),
            },
            Self::Restore(path, config) if forward => restore::take(client, path, config),
            Self::Restore(..) => Ok(()),
            Self::Load { new, .. } if forward => {
                let device = client.device(name)?;
                client.load(&device, new, true, |_| {})
            }
            Self::Load {
                old, reservations, ..
            } => {
                let device = client.device(name)?;
                client.load(&device, old, true, |_| {})?;
                let place = |Reservation(port): &Reservation| (port.protocol, port.outside);
                let left = client.reservations(&device, MappingFilter::default())?;
                let left: BTreeSet<_> =
                    left.iter().map(|port| place(&port.reservation())).collect();
                let mut lost = reservations
                    .iter()
                    .filter(|port| !left.contains(&place(port)));
                // Only a module that has quotas of reservations knows how to restore one.
                lost.try_for_each(|port| match device.can_have_profiles() {
                    true => client.restore_reservation(&device, port),
                    false => client.add_reservation(&device, port),
                })
            }
        }
    }
}

fn has_lent(client: &mut Client, name: &str, prefixes: &[Prefix]) -> Result<bool> {
    if prefixes.is_empty() {
        return Ok(false);
    }
    let device = client.device(name)?;
    let mut pool = client.prefixes(&device, PrefixList::Pool)?.into_iter();
    Ok(pool.any(|member| {
        prefixes.contains(&member.prefix) && member.usage.is_some_and(|usage| usage.blocks != 0)
    }))
}

impl Item {
    fn set(&self, client: &mut Client, name: &str, is_present: bool) -> Result<()> {
        if let (Self::Device(options), true) = (self, is_present) {
            return client.add_device(name, options);
        }
        let device = client.device(name)?;
        match *self {
            Self::Device(_) => client.delete_device(&device),
            Self::Up => client.rtnetlink.set_up(device.ifindex, is_present),
            Self::Sysctl(ref setting) => {
                let path = format!("/proc/sys/net/ipv4/{setting}");
                std::fs::write(&path, if is_present { "1" } else { "0" }).map_err(Error::io(&path))
            }
            Self::Address(address, ref holder) => {
                let ifindex = holder
                    .as_ref()
                    .map_or(device.ifindex, |holder| holder.ifindex);
                client.rtnetlink.set_address(ifindex, address, is_present)?;
                match is_present {
                    true => client.rtnetlink.wait_until_local(ifindex, address),
                    false => Ok(()),
                }
            }
            Self::Route(route) => client
                .rtnetlink
                .set_route(device.ifindex, route, is_present),
            Self::Member(list, prefix) if is_present => client.add_prefix(&device, list, prefix),
            Self::Member(list, prefix) => client.delete_prefix(&device, list, prefix, false),
            Self::Allowed(prefix, ref profile) if is_present => {
                client.allow(&device, prefix, profile.as_deref())
            }
            Self::Allowed(prefix, _) => {
                client.delete_prefix(&device, PrefixList::Allowed, prefix, false)
            }
            Self::Profile(ref profile) if is_present => client.add_profile(&device, profile),
            Self::Profile(ref profile) => client.delete_profile(&device, profile.name()),
            Self::DynamicRows(ref rows) if is_present => client.add_bindings(&device, rows),
            Self::DynamicRows(ref rows) => client.delete_bindings(&device, rows),
            Self::Reservation(ref port) if is_present => client.add_reservation(&device, port),
            Self::Reservation(ref port) => client.delete_reservation(&device, port),
        }
    }
}

impl fmt::Display for Step<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (verb, item) = match self {
            Self::Add(item) => ("add", item),
            Self::Remove(item @ Item::Member(PrefixList::Pool, _)) => ("drain", item),
            Self::Remove(item) => ("remove", item),
            Self::Unroute { route, .. } => ("remove", &Item::Route(*route)),
            Self::Restore(path, _) => return write!(f, "restore state from {}", path.display()),
            Self::Set { new, .. } => {
                f.write_str("set")?;
                return new
                    .iter()
                    .try_for_each(|(name, value)| write!(f, " {name} {value}"));
            }
            Self::SetProfile { new, .. } => return write!(f, "set profile {new}"),
            Self::SetAllowed { prefix, new, .. } => {
                return write!(
                    f,
                    "set allowed {prefix} profile {}",
                    new.as_deref().unwrap_or(NONE)
                )
            }
            Self::SetVrf { new, .. } => {
                return write!(f, "set vrf {}", new.as_ref().map_or(NONE, |vrf| &vrf.name))
            }
            Self::Load {
                new,
                added,
                removed,
                ..
            } => {
                return write!(
                    f,
                    "load table: rows {}, added {added}, removed {removed}",
                    new.len()
                )
            }
        };
        match item {
            Item::Device(_) => write!(f, "{verb} device"),
            Item::Up => f.write_str("set up"),
            Item::Sysctl(setting) => write!(f, "set net/ipv4/{setting} 1"),
            Item::Address(address, None) => write!(f, "{verb} address {address}"),
            Item::Address(address, Some(holder)) => {
                write!(f, "{verb} address {address} dev {}", holder.name)
            }
            Item::Route(Route {
                prefix,
                table: MAIN_TABLE,
            }) => write!(f, "{verb} route {prefix}"),
            Item::Route(Route { prefix, table }) => {
                write!(f, "{verb} route {prefix} table {table}")
            }
            Item::Member(list, prefix) => {
                write!(f, "{verb} {} {prefix}", list.on_the_wire().name())
            }
            Item::Allowed(prefix, None) => write!(f, "{verb} allowed {prefix}"),
            Item::Allowed(prefix, Some(name)) => {
                write!(f, "{verb} allowed {prefix} profile {name}")
            }
            Item::Profile(profile) => write!(f, "{verb} profile {profile}"),
            Item::DynamicRows(rows) => write!(f, "{verb} rows from RADIUS: {}", rows.len()),
            Item::Reservation(reservation) => write!(f, "{verb} reservation {reservation}"),
        }
    }
}
