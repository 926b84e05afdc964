// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The containers of RFC 7598: option 94 for MAP-E, and option 96 for lw4o6.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::prefix::Prefix;

use super::{Options, BORDER_ROUTER};
use crate::fields::{exactly, read_psid, take, take_prefix, Softwire};
use crate::map::{Rule, Version};

const RULE: u16 = 89;
const BINDING: u16 = 92;
const PORT_PARAMETERS: u16 = 93;

const MALFORMED: &str = "an option in it is malformed";

/// A container's content, or why the container is discarded.
type Result<T> = std::result::Result<T, &'static str>;

/// A domain of MAP-E.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapDomain {
    /// The border relay, which is MAP's name for the AFTR.
    pub aftr: Ipv6Addr,
    /// The rules, of which there is one at least.
    pub rules: Vec<Rule>,
}

/// Reads option 94 (section 5.1).
pub(super) fn read_map_e(bytes: &[u8], version: Version) -> Result<MapDomain> {
    let (aftr, options) = open(bytes, RULE)?;
    let rules = options.all(RULE).map(|mut bytes| {
        let [_flags, ea_len, ipv4_len] = take(&mut bytes).ok_or(MALFORMED)?;
        let (ipv4, ipv6, parameters) = read_addresses(bytes, &options).ok_or(MALFORMED)?;
        let ports = parameters
            .map(|value| read_psid(value).ok_or(MALFORMED))
            .transpose()?;
        let rule = Rule {
            ipv6,
            ipv4: Prefix::of_ipv4(
                ipv4,
                Some(ipv4_len).filter(|&len| len <= 32).ok_or(MALFORMED)?,
            ),
            ea_len,
            offset: parameters
                .and_then(<[u8]>::first)
                .map_or(version.default_offset(), |&offset| offset),
            // Servers that must name a PSID to give an offset name any, so the EA bits come first.
            given_ports: ports.filter(|ports: &PortSet| {
                ports.form() != Form::All && u16::from(ea_len) + u16::from(ipv4_len) <= 32
            }),
        };
        rule.checked()
    });
    let rules = rules.collect::<Result<Vec<_>>>()?;
    match rules.is_empty() {
        true => Err("it has no rule, option 89"),
        false => Ok(MapDomain { aftr, rules }),
    }
}

/// Reads option 96 (section 5.3): the AFTR, and the binding if there is one.
pub(super) fn read_lw4o6(bytes: &[u8]) -> Result<(Ipv6Addr, Option<Softwire>)> {
    let (aftr, options) = open(bytes, BINDING)?;
    let binding = match options.all(BINDING).collect::<Vec<_>>()[..] {
        [] => return Ok((aftr, None)),
        [binding] => binding,
        _ => return Err("it has several bindings, option 92"),
    };
    let (ipv4, prefix, parameters) = read_addresses(binding, &options).ok_or(MALFORMED)?;
    let ports = parameters
        .map(|value| read_psid(value).ok_or(MALFORMED))
        .transpose()?;
    Ok((
        aftr,
        Some(Softwire {
            prefix,
            ipv4,
            ports,
        }),
    ))
}

/// A container's first AFTR and all its options, which must be those of section 6, table 1.
fn open(bytes: &[u8], own_option: u16) -> Result<(Ipv6Addr, Options<'_>)> {
    let options = Options::split(bytes).ok_or(MALFORMED)?;
    let permitted = [BORDER_ROUTER, PORT_PARAMETERS, own_option];
    if options.0.iter().any(|(code, _)| !permitted.contains(code)) {
        return Err("it has an option that RFC 7598 does not permit there");
    } else if options.all(PORT_PARAMETERS).count() > 1 {
        return Err("it has option 93 twice");
    }
    let aftr = options
        .first(BORDER_ROUTER)
        .ok_or("it has no AFTR, option 90")?;
    Ok((exactly::<_, 16>(aftr).ok_or(MALFORMED)?, options))
}

/// Reads what a rule and a binding have alike. Option 93 is their own, or else the container's.
fn read_addresses<'a>(
    mut bytes: &'a [u8],
    container: &Options<'a>,
) -> Option<(Ipv4Addr, Prefix, Option<&'a [u8]>)> {
    let (ipv4, ipv6) = (
        Ipv4Addr::from(take::<4>(&mut bytes)?),
        take_prefix(&mut bytes)?,
    );
    let own = Options::split(bytes)?.first(PORT_PARAMETERS);
    Some((ipv4, ipv6, own.or(container.first(PORT_PARAMETERS))))
}
