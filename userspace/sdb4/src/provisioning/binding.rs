// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Derives the B4's binding from DHCPv6's option 96 or 94, and from the prefixes that the CPE has.

use std::net::Ipv6Addr;

use sdaftr_engine::prefix::{Prefix, HOST_LEN};
use sdaftr_protocols::dhcp6::MapDomain;
use sdaftr_protocols::Softwire;

use crate::underlay::Underlay;

/// A hint of this length or more is taken for the CPE's own prefix, unless the system shows otherwise.
const HOME_LEN: u8 = 56;

/// A hint of this length or more is used even if the system has nothing in it.
const SITE_LEN: u8 = 48;

/// The binding of option 96, whose prefix is only a hint: the CPE must take the one of its own prefixes
/// that matches it (RFC 7596, section 5.1).
pub(super) fn of_lw4o6(softwire: Softwire, underlay: &Underlay) -> Option<Softwire> {
    let hint = softwire.prefix;
    let matching = |prefixes: Vec<Prefix>| {
        let own = prefixes.into_iter().find(|own| own.overlaps(hint))?;
        Some(if own.length() > hint.length() {
            own
        } else {
            hint
        })
    };
    // An address with a short prefix shows a delegation too, unless that prefix is the whole link's.
    let mut assigned = underlay.assigned_prefixes();
    assigned.retain(|own| (hint.length()..64).contains(&own.length()));
    let prefix = match hint.length() {
        HOST_LEN => hint,
        len => matching(underlay.delegated.clone())
            .or(matching(assigned))
            .or((len >= HOME_LEN).then_some(hint))
            .or(matching(underlay.subnets()))
            .or((len >= SITE_LEN && underlay.delegated.is_empty()).then_some(hint))?,
    };
    Some(Softwire { prefix, ..softwire })
}

/// The AFTR and the binding from the longest rule that matches a prefix of the CPE (RFC 7597, section 5.2).
pub(super) fn of_map_e(domains: &[MapDomain], underlay: &Underlay) -> Option<(Ipv6Addr, Softwire)> {
    let mut own = [underlay.delegated.clone(), underlay.subnets()]
        .concat()
        .into_iter();
    own.find_map(|own| {
        let rules = domains
            .iter()
            .flat_map(|domain| domain.rules.iter().map(|rule| (domain.aftr, rule)));
        let matching =
            rules.filter(|(_, rule)| rule.ipv6.length() <= own.length() && rule.ipv6.overlaps(own));
        let (aftr, rule) = matching.min_by_key(|(_, rule)| HOST_LEN - rule.ipv6.length())?;
        Some((aftr, rule.derive(rule.ea_bits_of(own.address()))))
    })
}

#[cfg(test)]
mod tests {
    use sdaftr_protocols::map::{Rule, Version};

    use super::*;
    use crate::fixtures::{on_wan, ports, underlay, AFTR, LAN, PUBLIC};
    use sdaftr_common::netlink::placement::Address;
    use sdaftr_common::prefix::parse_b4;

    fn prefix(text: &str) -> Prefix {
        text.parse::<sdaftr_common::prefix::Prefix>().unwrap().bits
    }

    /// A CPE with this address on its LAN, and a route that rejects the rest of these prefixes.
    fn cpe(lan: &str, delegated: &[&str]) -> Underlay {
        let (mut cpe, (address, len)) = (underlay(), parse_b4(lan).unwrap());
        cpe.addresses.push(Address {
            ifindex: LAN,
            len: len.unwrap(),
            ..on_wan(address)
        });
        cpe.delegated = delegated.iter().map(|text| prefix(text)).collect();
        cpe
    }

    fn b4(hint: &str, cpe: &Underlay) -> Option<String> {
        let softwire = Softwire {
            prefix: prefix(hint),
            ipv4: PUBLIC,
            ports: Some(ports("psid=1/6")),
        };
        of_lw4o6(softwire, cpe).map(|own| own.b4(Version::Rfc7597).to_string())
    }

    #[test]
    fn a_hint_picks_among_the_cpes_own_prefixes() {
        let expected = Some("2001:db8:1:4200:0:c000:201:1".into());
        let routed = cpe(
            "2001:db8:1:4207::1/64",
            &["2001:db8:9::/56", "2001:db8:1:4200::/56"],
        );
        for hint in [
            "2001:db8::/45",
            "2001:db8:1::/48",
            "2001:db8:1:4000::/52",
            "2001:db8:1:4200::/56",
        ] {
            assert_eq!(b4(hint, &routed), expected, "{hint}");
        }
        for lan in ["2001:db8:1:4207::1/56", "2001:db8:1:4200::1/64"] {
            assert_eq!(b4("2001:db8:1::/48", &cpe(lan, &[])), expected, "{lan}");
        }
        assert_eq!(
            b4("2001:db8:1:4200::/56", &cpe("2001:db8:1:4207::1/64", &[])),
            expected
        );
        assert_eq!(b4("2001:db8:7::/48", &routed), None);
    }

    #[test]
    fn the_longest_rule_gives_the_address_and_the_ports() {
        let rule = |ipv6, ipv4, ea_len| Rule {
            ipv6: prefix(ipv6),
            ipv4: prefix(ipv4),
            ea_len,
            offset: 6,
            given_ports: None,
        };
        let rules = vec![
            rule("2001:db8::/39", "198.18.0.0/23", 17),
            rule("2001:db8::/40", "192.0.2.0/24", 16),
        ];
        let domains = [MapDomain { aftr: AFTR, rules }];
        for cpe in [
            cpe("2001:db8:12:34ff::1/64", &[]),
            cpe("fd00::1/64", &["2001:db8:12:3400::/56"]),
        ] {
            let (aftr, own) = of_map_e(&domains, &cpe).unwrap();
            assert_eq!(
                (aftr, own.ipv4.to_string(), own.ports),
                (AFTR, "192.0.2.18".into(), Some(ports("psid=52/8/6")))
            );
            assert_eq!(
                own.b4(Version::Rfc7597).to_string(),
                "2001:db8:12:3400:0:c000:212:34"
            );
        }
    }
}
