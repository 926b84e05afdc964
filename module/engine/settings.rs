// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options.

use core::fmt;
use core::net::Ipv6Addr;

use super::address;
use super::netlink::SettingsAttr;
use super::packet::icmp;

/// The highest rate of errors that can be set.
pub const MAX_ERROR_RATE: u32 = 1_000_000;

/// The options of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Our end of the tunnels. A device made by `ip link add` has none at first.
    pub local: Option<Ipv6Addr>,
    /// The ICMP type of "port restricted".
    pub icmp_type: u8,
    /// Errors a second for one subscriber.
    pub error_rate: u32,
    /// Errors a second for the device.
    pub device_error_rate: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            local: None,
            icmp_type: 253,
            error_rate: 10,
            device_error_rate: 1000,
        }
    }
}

/// Why settings are refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SettingsError {
    /// `local` is multicast or unspecified.
    LocalNotUnicast,
    /// The ICMP type already has a meaning.
    IcmpTypeInUse(u8),
    /// The option lies outside these bounds.
    OutOfRange(SettingsAttr, u32, u32),
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LocalNotUnicast => f.write_str("local must be a unicast address"),
            Self::IcmpTypeInUse(kind) => {
                write!(f, "icmp-type {kind} already has a meaning; use 253 or 254")
            }
            Self::OutOfRange(option, min, max) => {
                write!(f, "{} must be from {min} to {max}", option.name())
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
        if icmp::is_in_use(self.icmp_type) {
            return Err(SettingsError::IcmpTypeInUse(self.icmp_type));
        }
        let within = |option, value: u32, min, max| match (min..=max).contains(&value) {
            true => Ok(()),
            false => Err(SettingsError::OutOfRange(option, min, max)),
        };
        use SettingsAttr::*;
        within(ErrorRate, self.error_rate, 1, MAX_ERROR_RATE)?;
        within(DeviceErrorRate, self.device_error_rate, 1, MAX_ERROR_RATE)
    }
}
