// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What each statement of a Snabb lwAFTR configuration (`snabb-softwire-v2` and `v3`) means for the
//! rows.

mod ports;

use std::collections::HashMap;
use std::net::Ipv4Addr;

use super::tree::{braces, Entry, Member, Model, Name, ROOT};
use super::Table;
use crate::model::Row;
use ports::Sharing;
use sdaftr_common::error::{quoted, Result};

pub(super) const TOO_OLD: &str =
    "this is a format of Snabb from before v2. Convert it with `snabb lwaftr migrate-configuration`";

const CONFIG: &str = "softwire-config";
const TABLE: &str = "binding-table";
const SOFTWIRE: &str = "softwire";
const PORT_SET: &str = "port-set";
const SOFTWIRE_LEAVES: [&str; 5] = ["b4-ipv6", "ipv4", "br-address", "psid", "padding"];
const PORT_SET_LEAVES: [&str; 3] = ["psid-length", "reserved-ports-bit-count", "shift"];

/// The statements that are about the router, and not about its softwires.
const SETTINGS: [&str; 5] = [
    "name",
    "instance",
    "external-interface",
    "internal-interface",
    "version",
];

/// The statements that only version 1 has in a binding table.
const VERSION_1: [&str; 2] = ["psid-map", "br-address"];

/// How the lines of the formats before version 1 start: in a table, and in the main file.
const LEGACY_BLOCKS: [&str; 3] = ["psid_map", "br_addresses", "softwires"];
const LEGACY_KEYS: [&str; 3] = ["aftr_ipv4_ip", "aftr_ipv6_ip", "binding_table"];

#[derive(Default)]
pub(super) struct Reader {
    /// How each address is shared, and the line that first said so.
    addresses: HashMap<Ipv4Addr, (Sharing, usize)>,
}

/// Whether a file starts as a configuration does, or as a part of one.
pub(super) fn is_snabb(start: &str) -> bool {
    // Snabb takes no `#` comments. They are left out here, so that the reader can say that.
    let lines = start
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'));
    let start = lines.collect::<Vec<_>>().join("\n");
    let is_known = |name: &String| {
        let name = without_module(name);
        [&[CONFIG, TABLE, SOFTWIRE][..], &SETTINGS, &VERSION_1]
            .iter()
            .any(|names| names.contains(&name))
    };
    let is_nameless_item = start.trim_start().strip_prefix('{').is_some_and(|rest| {
        let first = rest.split_whitespace().next().unwrap_or_default();
        SOFTWIRE_LEAVES.contains(&first) || first == PORT_SET
    });
    let opening = braces::opening(&start);
    is_nameless_item || (!opening.is_empty() && opening.iter().all(is_known))
}

/// Whether a file is in one of the formats that Snabb had before YANG.
pub(super) fn is_legacy(start: &str) -> bool {
    let starts = |line: &str, names: [&str; 3], mark| {
        let mut rests = names.iter().filter_map(|name| line.strip_prefix(name));
        rests.any(|rest| rest.trim_start().starts_with(mark))
    };
    let marks = start.chars().filter(|c| !c.is_whitespace());
    let is_lua_table = marks.take(2).eq("{{".chars());
    is_lua_table
        || (start.lines().map(str::trim_start))
            .any(|line| starts(line, LEGACY_BLOCKS, '{') || starts(line, LEGACY_KEYS, '='))
}

fn without_module(name: &str) -> &str {
    match name.split_once(':') {
        Some((module, name)) if module.starts_with("snabb-softwire-") => name,
        _ => name,
    }
}

impl Model for Reader {
    fn member(&mut self, parent: &'static str, name: Name<'_>) -> Member {
        let name = without_module(name.local);
        let among = |names: &[&'static str]| names.iter().copied().find(|&known| known == name);
        let leaf = match (parent, name) {
            (ROOT, CONFIG) => return Member::Container(CONFIG),
            (ROOT | CONFIG, TABLE) => return Member::Container(TABLE),
            (ROOT, "") | (ROOT | TABLE, SOFTWIRE) => return Member::Entry(SOFTWIRE),
            (ROOT, "softwire-state") => return Member::Unrelated,
            (ROOT | CONFIG | TABLE, _) if SETTINGS.contains(&name) => return Member::Unrelated,
            (ROOT | TABLE, _) if VERSION_1.contains(&name) => {
                return Member::Refused(TOO_OLD.into())
            }
            (SOFTWIRE, "br") => return Member::Refused(TOO_OLD.into()),
            (SOFTWIRE, PORT_SET) => return Member::Group(PORT_SET),
            (SOFTWIRE, _) => among(&SOFTWIRE_LEAVES),
            (PORT_SET, _) => among(&PORT_SET_LEAVES),
            _ => None,
        };
        let unknown = || format!("Snabb has no statement {} in {parent}", quoted(name));
        leaf.map_or_else(|| Member::Refused(unknown()), Member::Leaf)
    }

    fn take(&mut self, entry: &Entry, table: &mut Table) -> Result<()> {
        let softwire = match self.softwire(entry) {
            Ok(softwire) => softwire,
            Err(cause) => return table.push(entry.line, Err(cause)),
        };
        let (row, held) = softwire;
        if let Some(warning) = held.warning {
            table.warnings.add(entry.line, || warning.to_string());
        }
        held.sets.into_iter().try_for_each(|ports| {
            let mut row = row.clone();
            row.fields.ports = ports;
            table.push(entry.line, Ok(row))
        })
    }

    fn lack_of_rows(&self, _: Option<&str>) -> Option<&'static str> {
        Some("this configuration of Snabb has no softwire that holds any port")
    }
}

impl Reader {
    /// A softwire as a row of the whole address, and the ports that it really holds.
    fn softwire(&mut self, entry: &Entry) -> Result<(Row, ports::Held), String> {
        let needed = |name| {
            let lack = || format!("the softwire has no {name}");
            entry.get(name).ok_or_else(lack)
        };
        let number = |name| parse_number(name, needed(name)?);
        let optional = |name| entry.has(name).then(|| number(name)).transpose();
        let [ipv6, ipv4, aftr, psid, padding] = SOFTWIRE_LEAVES;
        let [length, reserved, shift] = PORT_SET_LEAVES;

        let row = Row::parse(&[needed(ipv6)?, needed(ipv4)?, "all", "", needed(aftr)?]);
        let row = row.map_err(|error| error.to_string())?;
        let psid = number(psid)?;
        let sharing = Sharing::new(number(length)?, optional(reserved)?, optional(shift)?)?;
        if optional(padding)?.is_some_and(|padding| padding != 0) {
            return Err("padding must be 0, or Snabb's v2 would never find the softwire".into());
        }
        let ipv4 = row.ipv4();
        let (first, line) = *self.addresses.entry(ipv4).or_insert((sharing, entry.line));
        if first != sharing {
            return Err(format!(
                "line {line} has another port-set for {ipv4}, and Snabb would use either for both"
            ));
        }
        Ok((row, sharing.held_by(psid)?))
    }
}

/// Parses a number as Snabb does: hexadecimal after `0x`, and octal after `0`.
fn parse_number(name: &str, text: &str) -> Result<u16, String> {
    let digits = text.strip_prefix('+').unwrap_or(text);
    let (digits, radix) = match digits.strip_prefix("0x") {
        Some(digits) => (digits, 16),
        None if digits.starts_with('0') => (digits, 8),
        None => (digits, 10),
    };
    let number = u16::from_str_radix(digits, radix).ok();
    number.filter(|_| !digits.starts_with('+')).ok_or_else(|| {
        let hint = if radix == 8 {
            ". Snabb reads it as octal"
        } else {
            ""
        };
        format!(
            "{name} is a number from 0 to 65535, not {}{hint}",
            quoted(text)
        )
    })
}
