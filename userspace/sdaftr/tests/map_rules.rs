// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rows that the rules of MAP-E expand to.

use sdaftr::table::{MapRule, MapVersion};
use sdaftr::{Result, Row};

const EXAMPLE: &str = "2001:db8::/40,192.0.2.0/24,16";

fn expand(rules: &[&str], version: MapVersion, table: &[[&str; 3]]) -> Result<Vec<Row>> {
    let rules: Result<Vec<_>> = rules
        .iter()
        .map(|rule| MapRule::parse(rule, version))
        .collect();
    MapRule::expand(
        &rules?,
        table.iter().map(|row| Row::parse(row).unwrap()).collect(),
    )
}

fn holder(rule: &str, version: MapVersion, ipv4: &str, port: u16) -> String {
    let rows = expand(&[rule], version, &[]).unwrap();
    let mut holders = rows
        .iter()
        .filter(|row| row.ipv4().to_string() == ipv4 && row.ports().contains(port));
    let (row, other) = (holders.next().unwrap(), holders.next());
    assert_eq!(other, None);
    format!("{} {}", row.written_ipv6(), row.ports())
}

#[test]
fn the_examples_of_rfc_7597_appendix_a() {
    for port in [1232, 1235, 2256, 2259, 63696, 63699, 64720, 64723] {
        assert_eq!(
            holder(EXAMPLE, MapVersion::Rfc7597, "192.0.2.18", port),
            "2001:db8:12:3400:0:c000:212:34 psid=52/8/6"
        );
    }
    assert_eq!(
        expand(&[EXAMPLE], MapVersion::Rfc7597, &[]).unwrap().len(),
        1 << 16
    );
    assert_eq!(
        holder(
            "2001:db8:12:3400::/56,192.0.2.18/32,0",
            MapVersion::Rfc7597,
            "192.0.2.18",
            80
        ),
        "2001:db8:12:3400:0:c000:212:0 all"
    );
}

#[test]
fn draft_03_has_its_own_interface_identifier_and_offset() {
    assert_eq!(
        holder(EXAMPLE, MapVersion::Draft03, "192.0.2.18", 4928),
        "2001:db8:12:3400:c0:2:1200:3400 psid=52/8/4"
    );
    assert_eq!(
        holder(
            &format!("{EXAMPLE},6"),
            MapVersion::Draft03,
            "192.0.2.18",
            1232
        ),
        "2001:db8:12:3400:c0:2:1200:3400 psid=52/8/6"
    );
}

#[test]
fn a_cpe_can_get_an_ipv4_prefix_or_have_a_long_ipv6_prefix() {
    assert_eq!(
        holder(
            "2001:db8::/52,192.0.2.0/24,4",
            MapVersion::Rfc7597,
            "192.0.2.37",
            80
        ),
        "2001:db8:0:200:0:c000:220:0 all"
    );
    assert_eq!(
        holder(
            "2001:db8::/72,192.0.2.0/24,12,0",
            MapVersion::Rfc7597,
            "192.0.2.18",
            0x3000
        ),
        "2001:db8::12:3000:212:3 psid=3/4"
    );
}

#[test]
fn faults_name_their_cause() {
    let fault = |rules: &[&str], table| {
        expand(rules, MapVersion::Rfc7597, table)
            .unwrap_err()
            .to_string()
    };
    for (rules, cause) in [
        (&["2001:db8::/40,192.0.2.0/24"][..], "write IPV6-PREFIX"),
        (&["192.0.2.0/24,2001:db8::/40,16"], "needs an IPv6 prefix"),
        (&["2001:db8:12::/40,192.0.2.0/24,16"], "has host bits"),
        (&["2001:db8::/40,192.0.2.0/24,19"], "exceed the 16 bits"),
        (&["2001:db8::/120,192.0.2.0/24,16"], "exceed 128 bits"),
        (&["2001:db8::/40,192.0.2.0/24,x"], "EA-BITS is a number"),
        (&["2001:db8::/24,10.0.0.0/8,32"], "host bits"),
        (&["2001:d00::/24,10.0.0.0/8,32"], "make 4294967296 rows"),
        (&["2001:db8::/40,224.0.0.0/24,8"], "not a routable"),
        (
            &[EXAMPLE, "2001:db8:100::/40,192.0.2.128/25,8"],
            "share IPv4 addresses",
        ),
        (
            &[EXAMPLE, "2001:db8::/40,198.51.100.0/24,8"],
            "the same IPv6 prefix",
        ),
    ] {
        assert!(fault(rules, &[]).contains(cause), "{}", fault(rules, &[]));
    }
    assert!(
        fault(&[EXAMPLE], &[["::1", "192.0.2.7", "1000-1024"]]).contains("overlaps the MAP rule")
    );
    assert!(
        fault(&[EXAMPLE], &[["2001:db8:1::/56", "198.51.100.1", "all"]])
            .contains("overlaps the MAP rule")
    );
    assert!(expand(
        &[EXAMPLE],
        MapVersion::Rfc7597,
        &[["::1", "192.0.2.7", "80-443"]]
    )
    .is_ok());
}
