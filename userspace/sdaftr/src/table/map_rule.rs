// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Expands the rules of MAP-E (RFC 7597) to rows.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use sdaftr_engine::prefix::HOST_LEN;
use sdaftr_engine::table::row::Row as RowFields;
use sdaftr_engine::table::MAX_ROWS;
use sdaftr_protocols::map::{Rule, Version};

use crate::model::{Prefix, Row};
use sdaftr_common::error::{quoted, Error, Result};

/// The text of MAP that a network follows. The two differ in the CPE's IPv6 address, and in the
/// default of the PSID's offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MapVersion {
    /// RFC 7597.
    #[default]
    Rfc7597,
    /// draft-ietf-softwire-map-03.
    Draft03,
}

impl From<Version> for MapVersion {
    fn from(version: Version) -> Self {
        match version {
            Version::Rfc7597 => Self::Rfc7597,
            Version::Draft03 => Self::Draft03,
        }
    }
}

/// A mapping rule, from which each CPE in an IPv6 prefix derives its IPv4 address and ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MapRule {
    rule: Rule,
    version: Version,
}

impl MapRule {
    /// Parses `IPV6-PREFIX,IPV4-PREFIX,EA-BITS[,OFFSET]`.
    pub fn parse(text: &str, version: MapVersion) -> Result<Self> {
        let version = match version {
            MapVersion::Rfc7597 => Version::Rfc7597,
            MapVersion::Draft03 => Version::Draft03,
        };
        let in_rule = |cause| Error::Invalid(format!("the MAP rule {}: {cause}", quoted(text)));
        let rule = parse_rule(text, version).map_err(in_rule)?;
        Ok(Self { rule, version })
    }

    /// The rows of all the rules, and before them those of `table`, which must keep out of the rules.
    pub fn expand(rules: &[Self], mut table: Vec<Row>) -> Result<Vec<Row>> {
        let invalid = |cause| Err(Error::Invalid(cause));
        let mut sorted = rules.to_vec();
        sorted.sort_unstable_by_key(|map| map.rule.ipv4);
        let mut neighbours = sorted.windows(2);
        if let Some([one, other]) =
            neighbours.find(|pair| pair[0].rule.ipv4.overlaps(pair[1].rule.ipv4))
        {
            return invalid(format!(
                "the MAP rules {one} and {other} share IPv4 addresses"
            ));
        }
        sorted.sort_unstable_by_key(|map| map.rule.ipv6);
        let mut neighbours = sorted.windows(2);
        if let Some([one, other]) = neighbours.find(|pair| pair[0].rule.ipv6 == pair[1].rule.ipv6) {
            return invalid(format!(
                "the MAP rules {one} and {other} have the same IPv6 prefix"
            ));
        }
        for map in rules {
            if let Some(row) = table.iter().find(|row| map.conflicts_with(row)) {
                let (ipv6, ipv4, ports) = (row.written_ipv6(), row.ipv4(), row.ports());
                return invalid(format!(
                    "the row {ipv6} {ipv4} {ports} overlaps the MAP rule {map}"
                ));
            }
        }
        let count: u64 = rules.iter().map(|map| map.row_count()).sum();
        if count + table.len() as u64 > MAX_ROWS as u64 {
            return invalid(format!(
                "the MAP rules make {count} rows, and a table holds at most {MAX_ROWS}"
            ));
        }
        table.reserve_exact(count as usize);
        for map in rules {
            for fields in map.rows() {
                let in_rule = |error| Error::Invalid(format!("the MAP rule {map}: {error}"));
                fields.check("").map_err(in_rule)?;
                let label = Box::default();
                table.push(Row {
                    fields,
                    label,
                    profile: None,
                });
            }
        }
        Ok(table)
    }

    /// How many of the rows are a table's, and not those of the rules.
    pub(crate) fn count_others(rules: &[Self], rows: &[Row]) -> usize {
        let is_other = |row: &&Row| !rules.iter().any(|map| map.conflicts_with(row));
        rows.iter().filter(is_other).count()
    }

    fn row_count(&self) -> u64 {
        (1u64 << self.rule.ea_len) * self.rule.addresses_of_each()
    }

    fn rows(&self) -> impl Iterator<Item = RowFields> + '_ {
        let softwires = (0..1 << self.rule.ea_len).map(|ea_bits| self.rule.derive(ea_bits));
        softwires.flat_map(|softwire| {
            let b4 = softwire.b4(self.version);
            (0..self.rule.addresses_of_each()).map(move |step| RowFields {
                b4,
                prefix_len: HOST_LEN,
                ipv4: Ipv4Addr::from(softwire.ipv4.to_bits() + step as u32),
                ports: softwire.ports_or_all(),
                mode: None,
                aftr: None,
                is_dynamic: false,
            })
        })
    }

    /// Whether a row has ports of the rule, or a prefix that could hold the rule's CPEs.
    fn conflicts_with(&self, Row { fields: row, .. }: &Row) -> bool {
        let lowest_port = self.rule.derive(0).ports_or_all().shape().first();
        (self.rule.ipv4.contains(row.ipv4.to_ipv6_mapped())
            && row.ports.shape().last() >= lowest_port)
            || (row.prefix_len != HOST_LEN && row.subscriber().overlaps(self.rule.ipv6))
    }
}

impl fmt::Display for MapRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Rule {
            ipv6,
            ipv4,
            ea_len,
            offset,
            ..
        } = self.rule;
        write!(f, "{ipv6},{ipv4},{ea_len},{offset}")
    }
}

fn parse_rule(text: &str, version: Version) -> Result<Rule, String> {
    let parts: Vec<_> = text.split(',').map(str::trim).collect();
    let Some((&[ipv6, ipv4, ea_len], offset @ ([] | [_]))) = parts.split_first_chunk() else {
        return Err("write IPV6-PREFIX,IPV4-PREFIX,EA-BITS[,OFFSET]".into());
    };
    let prefix = |text: &str, is_ipv4, place| {
        let prefix: Prefix = text.parse()?;
        let written = text
            .split('/')
            .next()
            .and_then(|text| text.parse::<IpAddr>().ok());
        match written == Some(prefix.address()) {
            true => prefix.of_family(is_ipv4, place),
            false => Err(Error::Invalid(format!("{text} has host bits"))),
        }
    };
    let number = |text: &str, name| {
        let invalid = |_| format!("{name} is a number of bits, not {}", quoted(text));
        text.parse::<u8>().map_err(invalid)
    };
    let offset = offset
        .first()
        .map(|text| number(text, "OFFSET"))
        .transpose()?;
    let rule = Rule {
        ipv6: prefix(ipv6, false, "its first part").map_err(|error| error.to_string())?,
        ipv4: prefix(ipv4, true, "its second part").map_err(|error| error.to_string())?,
        ea_len: number(ea_len, "EA-BITS")?,
        offset: offset.unwrap_or(version.default_offset()),
        given_ports: None,
    };
    rule.checked().map_err(|cause| match offset {
        None if cause.contains("offset") => {
            format!("{cause}. The default OFFSET is {}", rule.offset)
        }
        _ => cause.into(),
    })
}
