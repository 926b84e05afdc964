// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The configuration of a B4.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use sdaftr_engine::address;
use sdaftr_engine::packet::icmp;
use sdaftr_engine::settings::reservation::Reservation;
use sdaftr_protocols::map::Version;

use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::netlink::route::check_name;
use sdaftr_common::ports::Ports;
use sdaftr_common::prefix::Prefix;
use sdaftr_common::text::Text;
use sdaftr_common::toml::{read_mask_option, Section, Source};
use sdaftr_common::values::{parse_ipv4, parse_ipv6, parse_reservation};

/// The file that is read if none is named, and if it exists.
pub const DEFAULT_PATH: &str = "/etc/sdb4/sdb4.toml";

const KEYS: [&str; 24] = [
    "wan",
    "lan",
    "mode",
    "aftr",
    "ipv6",
    "ipv4",
    "ports",
    "dhcp6",
    "dhcp4",
    "dhcp4-servers",
    "duid",
    "mask-option",
    "icmp-type",
    "tunnel",
    "mtu",
    "metric",
    "forward",
    "dnsmasq",
    "resolv-file",
    "port-mapping",
    "map-version",
    "pcp",
    "fragment",
    "ftp",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Router,
    Host,
    DsLite,
}

/// How DHCPv4 travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dhcp4 {
    Auto,
    Draft,
    Rfc7341,
    Off,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Aftr {
    Address(Ipv6Addr),
    Name(String),
}

/// A configuration that has been read and checked.
#[derive(Clone, Debug)]
pub struct Config {
    /// The file and the WAN that were named on the command line, for a reload.
    pub(crate) origin: (Option<PathBuf>, Option<String>),
    pub(crate) wan: String,
    pub(crate) lan: Vec<String>,
    pub(crate) mode: Mode,
    pub(crate) aftr: Option<Aftr>,
    pub(crate) ipv6: Option<Prefix>,
    pub(crate) ipv4: Option<Ipv4Addr>,
    pub(crate) ports: Option<Ports>,
    pub(crate) dhcp6: bool,
    pub(crate) dhcp4: Dhcp4,
    pub(crate) dhcp4_servers: Vec<Ipv6Addr>,
    pub(crate) duid: Option<Vec<u8>>,
    pub(crate) mask_option: u8,
    pub(crate) map_version: Version,
    pub(crate) pcp: bool,
    pub(crate) fragment: bool,
    pub(crate) ftp: bool,
    pub(crate) icmp_type: u8,
    pub(crate) tunnel: String,
    pub(crate) mtu: Option<u32>,
    pub(crate) metric: u32,
    pub(crate) forwards: Vec<Reservation>,
    pub(crate) port_mapping: bool,
    pub(crate) dnsmasq: bool,
    pub(crate) resolv_file: Option<PathBuf>,
}

impl Config {
    /// Reads a file, if there is one. `wan` overrides the file's key of that name.
    pub fn read(path: Option<&Path>, wan: Option<&str>) -> Result<Self> {
        let mut file = path.map(|path| Text::open(path, 1)).transpose()?;
        let text = file
            .as_mut()
            .map(Text::whole)
            .transpose()?
            .unwrap_or_default();
        let name = file.as_ref().map_or("", Text::name);
        Self::parse(&Source { name, text: &text }, path, wan)
    }

    pub(crate) fn parse(
        source: &Source<'_>,
        path: Option<&Path>,
        wan: Option<&str>,
    ) -> Result<Self> {
        let document = source.parse()?;
        let section = source.root(&document).section(&KEYS)?;
        let folder = path.and_then(Path::parent).unwrap_or(Path::new(""));

        let named_wan = wan
            .map(parse_interface)
            .transpose()?
            .or(section.value("wan", parse_interface)?);
        let no_wan = || {
            Error::Invalid(
                "name the WAN interface, as in `sdb4 run eth0`, or set wan in the file".into(),
            )
        };
        let modes = [
            ("router", Mode::Router),
            ("host", Mode::Host),
            ("ds-lite", Mode::DsLite),
        ];
        let mode = section.choice("mode", &modes)?.unwrap_or(Mode::Router);
        let transports = [
            ("auto", Dhcp4::Auto),
            ("draft", Dhcp4::Draft),
            ("rfc7341", Dhcp4::Rfc7341),
            ("off", Dhcp4::Off),
        ];
        let config = Self {
            origin: (path.map(Into::into), wan.map(Into::into)),
            wan: named_wan.ok_or_else(no_wan)?,
            lan: section.list("lan", parse_interface)?,
            mode,
            aftr: section.value("aftr", parse_aftr)?,
            ipv6: section.value("ipv6", |text| {
                let prefix: Prefix = text.parse()?;
                prefix.of_family(false, "ipv6").map(|_| prefix)
            })?,
            ipv4: section.value("ipv4", parse_public)?,
            ports: section.value("ports", parse_ports)?,
            dhcp6: section.switch("dhcp6")?.unwrap_or(true),
            dhcp4: section.choice("dhcp4", &transports)?.unwrap_or(Dhcp4::Auto),
            dhcp4_servers: section
                .list("dhcp4-servers", |text| parse_ipv6("dhcp4-servers", text))?,
            duid: section.value("duid", parse_duid)?,
            mask_option: read_mask_option(&section)?,
            map_version: section
                .choice("map-version", &Version::NAMED)?
                .unwrap_or(Version::Rfc7597),
            pcp: section.switch("pcp")?.unwrap_or(true),
            fragment: section.switch("fragment")?.unwrap_or(true),
            ftp: section.switch("ftp")?.unwrap_or(true),
            icmp_type: section.number("icmp-type", 1..=255)?.unwrap_or(253),
            tunnel: section
                .value("tunnel", parse_interface)?
                .unwrap_or_else(|| "dslite0".into()),
            mtu: section.number("mtu", 576..=65_000)?,
            metric: section.number("metric", 0..=u32::MAX)?.unwrap_or(2048),
            forwards: section.list("forward", parse_forward)?,
            port_mapping: section.switch("port-mapping")?.unwrap_or(true),
            dnsmasq: section.switch("dnsmasq")?.unwrap_or(mode != Mode::Host),
            resolv_file: section.value("resolv-file", |path| Ok(folder.join(path)))?,
        };
        config.check(&section).map(|()| config)
    }

    /// Refuses keys that contradict each other.
    fn check(&self, section: &Section<'_>) -> Result<()> {
        let is_repeated = |(at, forward): (usize, &Reservation)| {
            let place = |forward: &Reservation| (forward.protocol, forward.outside);
            self.forwards[..at]
                .iter()
                .any(|other| place(other) == place(forward))
        };
        let is_ds_lite = self.mode == Mode::DsLite;
        let faults = [
            (
                "dhcp6",
                !self.dhcp6 && self.aftr.is_none(),
                "without DHCPv6, aftr must be set",
            ),
            (
                "ipv4",
                is_ds_lite,
                "mode ds-lite has no public address; for A+P ports, use forward",
            ),
            ("ports", is_ds_lite, "mode ds-lite has no ports of its own"),
            (
                "icmp-type",
                icmp::is_in_use(self.icmp_type),
                "that type already has a meaning; use 253 or 254",
            ),
            (
                "lan",
                self.lan.contains(&self.wan) || self.lan.contains(&self.tunnel),
                "lan cannot have the WAN or the tunnel",
            ),
            (
                "forward",
                self.forwards.iter().enumerate().any(is_repeated),
                "forward has a port twice",
            ),
        ];
        let mut faults = faults.into_iter().filter(|&(_, is_there, _)| is_there);
        match faults.find_map(|(key, _, cause)| Some(section.get(key)?.fault(cause))) {
            None if self.tunnel == self.wan => Err(Error::Invalid(format!(
                "{} cannot be both the WAN and the tunnel",
                self.wan
            ))),
            fault => fault.map_or(Ok(()), Err),
        }
    }
}

fn parse_interface(text: &str) -> Result<String> {
    check_name(text).map(|()| text.into())
}

fn parse_aftr(text: &str) -> Result<Aftr> {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    let name = text.strip_suffix('.').unwrap_or(text);
    match text.parse() {
        Ok(address) if address::is_tunnel_end(address) => Ok(Aftr::Address(address)),
        _ if name.split('.').all(is_label)
            && name.len() <= 253
            && name.parse::<Ipv4Addr>().is_err() =>
        {
            Ok(Aftr::Name(name.into()))
        }
        _ => Err(Error::Invalid(format!(
            "aftr is a unicast IPv6 address or a host name, and not {}",
            quoted(text)
        ))),
    }
}

fn parse_public(text: &str) -> Result<Ipv4Addr> {
    Some(parse_ipv4(text)?)
        .filter(|&address| address::is_routable(address))
        .ok_or_else(|| Error::Invalid(format!("{text} cannot be a public address")))
}

fn parse_ports(text: &str) -> Result<Ports> {
    Some(text.parse::<Ports>()?)
        .filter(|ports| ports.0.shape().last() != 0)
        .ok_or_else(|| Error::Invalid("port 0 alone cannot be used".into()))
}

fn parse_duid(text: &str) -> Result<Vec<u8>> {
    let digits: Option<Vec<_>> = text
        .chars()
        .filter(|&c| c != ':')
        .map(|c| c.to_digit(16))
        .collect();
    match digits.filter(|digits| digits.len() % 2 == 0 && (6..=260).contains(&digits.len())) {
        Some(digits) => Ok(digits
            .chunks(2)
            .map(|pair| (pair[0] * 16 + pair[1]) as u8)
            .collect()),
        None => Err(Error::Invalid(
            "duid is 3 to 130 bytes in hexadecimal, such as 00:03:00:01:02:00:00:00:00:01".into(),
        )),
    }
}

/// Parses a forward, which is written as the AFTR's reservation is, without the subscriber.
fn parse_forward(text: &str) -> Result<Reservation> {
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [protocol, ipv4, port, ref options @ ..] => {
            let forward = parse_reservation(["::1", protocol, ipv4, port], options)?;
            match forward.inside.map(|end| *end.ip()) {
                Some(host) if !address::is_private(host) => Err(Error::Invalid(format!(
                    "{host} is not a host of RFC 1918 or 192.0.0.0/29"
                ))),
                _ => Ok(forward),
            }
        }
        _ => Err(Error::Invalid(
            "write a forward as \"tcp|udp IPV4 PORT [to ADDR[:PORT]]\"".into(),
        )),
    }
}
