// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What each member of `ietf-softwire-br` means for the rows.

use crate::model::Row;
use crate::table::port_words::may_bear_on_ports;
use crate::table::tree::{Entry, Member, Model, Name, METADATA, ROOT};
use crate::table::Table;
use sdaftr_common::error::{quoted, Result};

/// What NETCONF and RESTCONF put around a datastore's content.
const ENVELOPES: [&str; 7] = [
    "rpc",
    "rpc-reply",
    "edit-config",
    "copy-config",
    "source",
    "data",
    "config",
];

/// The path to the entries. A reply of RESTCONF can start at any step.
const PATH: [&str; 4] = ["br-instances", "binding", "bind-instance", "binding-table"];

const ENTRY: &str = "binding-entry";
const PORT_SET: &str = "port-set";
const ENTRY_LEAVES: [&str; 3] = ["binding-ipv6info", "binding-ipv4-addr", "br-ipv6-addr"];
const PORT_SET_LEAVES: [&str; 3] = ["psid", "psid-len", "psid-offset"];

/// The members that vendors add to an entry, and that cannot change its meaning.
const REMARKS: [&str; 7] = [
    "comment",
    "customer",
    "description",
    "id",
    "label",
    "name",
    "note",
];

/// The attributes that only say where a value has come from (RFC 6243 and RFC 8342), or where
/// its schema is.
const HARMLESS_METADATA: [&str; 3] = ["default", "origin", "schemaLocation"];

#[derive(Default)]
pub(in crate::table) struct Reader {
    has_instance: bool,
}

impl Model for Reader {
    fn member(&mut self, parent: &'static str, name: Name<'_>) -> Member {
        let is_ours = name.module.is_empty()
            || [
                "ietf-softwire",
                "ietf-netconf",
                "ietf-restconf",
                "xml:ns:netconf",
            ]
            .iter()
            .any(|word| name.module.contains(word));
        let among = |names: &[&'static str]| {
            let mut names = names.iter().copied();
            names.find(|&known| is_ours && known == name.local)
        };
        let is_in_envelope = parent == ROOT || ENVELOPES.contains(&parent);
        let leaf = match parent {
            METADATA if HARMLESS_METADATA.contains(&name.local) => return Member::Unrelated,
            METADATA => {
                return Member::Refused(format!(
                    "the attribute {} cannot be honoured: a table lists what is in force",
                    quoted(name.local)
                ))
            }
            _ if name.local == METADATA && !is_in_envelope => return Member::Container(METADATA),
            ENTRY if among(&[PORT_SET]).is_some() => return Member::Group(PORT_SET),
            ENTRY if REMARKS.contains(&name.local) => return Member::Unrelated,
            ENTRY => among(&ENTRY_LEAVES),
            PORT_SET => among(&PORT_SET_LEAVES),
            _ => {
                let later = PATH.iter().position(|&step| step == parent);
                let step = among(&PATH[later.map_or(0, |at| at + 1)..]);
                return match (step, among(&ENVELOPES).filter(|_| is_in_envelope)) {
                    (Some(step), _) | (_, Some(step)) => self.enter(step),
                    _ if among(&[ENTRY]).is_some() => Member::Entry(ENTRY),
                    _ if is_in_envelope && among(&["rpc-error", "errors"]).is_some() => {
                        Member::Refused("the reply reports an error, so it may lack entries".into())
                    }
                    _ if is_in_envelope && !is_ours && name.local != "binding-table" => {
                        Member::Unrelated
                    }
                    _ => beside_the_path(parent, name),
                };
            }
        };
        leaf.map_or_else(|| unknown(parent, name), Member::Leaf)
    }

    fn take(&mut self, entry: &Entry, table: &mut Table) -> Result<()> {
        let mut row = row_of(entry);
        if let Ok(Row { fields, .. }) = &mut row {
            let prefix = fields.subscriber();
            if std::mem::replace(&mut fields.b4, prefix.address()) != prefix.address() {
                table.warnings.add(entry.line, || {
                    format!("warning: a prefix of YANG has no host bits, so this is {prefix}")
                });
            }
        }
        table.push(entry.line, row.map(Row::with_derived_b4))
    }

    fn lack_of_rows(&self, empty_list: Option<&str>) -> Option<&'static str> {
        (empty_list != Some(ENTRY))
            .then_some("this file has no binding-table of RFC 8676 with a binding-entry")
    }
}

impl Reader {
    fn enter(&mut self, step: &'static str) -> Member {
        match step == "bind-instance" && std::mem::replace(&mut self.has_instance, true) {
            true => Member::Refused(
                "a device takes one bind-instance, and the file has 2 or more".into(),
            ),
            false => Member::Container(step),
        }
    }
}

/// A member outside the entries. Most are settings and counters, but some are entries or ports
/// under a name that would otherwise lose them.
fn beside_the_path(parent: &str, name: Name<'_>) -> Member {
    let local = name.local.to_lowercase();
    let resembles_the_path = ["bind", "entr"].iter().any(|part| local.contains(part));
    match name.local {
        "algorithm" | "algo-instance" => Member::Refused(
            "algorithm has MAP rules. Give those to `table plan --map-rule`, or to map-rules"
                .into(),
        ),
        "binding-table-versioning" => Member::Unrelated,
        _ if resembles_the_path || local == "softwire" || may_bear_on_ports(&local) => {
            unknown(parent, name)
        }
        _ => Member::Unrelated,
    }
}

fn unknown(parent: &str, Name { module, local }: Name<'_>) -> Member {
    let of_module = match module {
        "" => String::new(),
        module => format!(" of {}", quoted(module)),
    };
    let local = quoted(local);
    Member::Refused(format!(
        "RFC 8676 has no member {local}{of_module} in {parent}"
    ))
}

fn row_of(entry: &Entry) -> Result<Row, String> {
    let needed = |name| {
        let value = entry.get(name).map(str::trim);
        value
            .filter(|value| !value.is_empty())
            .ok_or_else(|| format!("the entry has no {name}"))
    };
    // YANG's numbers in XML and JSON are decimal, whatever zeros lead (RFC 7950, section 9.2.1).
    let number = |name| {
        let text = needed(name)?;
        let invalid = |_| format!("{name} is a number from 0 to 65535, not {}", quoted(text));
        text.parse::<u16>().map_err(invalid)
    };
    let ([ipv6, ipv4, aftr], [psid, length, offset]) = (ENTRY_LEAVES, PORT_SET_LEAVES);
    let (ipv6, ipv4) = (needed(ipv6)?, needed(ipv4)?);
    let ports = match entry.has(PORT_SET) {
        true => {
            let offset = entry.has(offset).then(|| number(offset)).transpose()?;
            let (psid, length) = (number(psid)?, number(length)?);
            format!("psid={psid}/{length}/{}", offset.unwrap_or(0))
        }
        false => "all".into(),
    };
    let aftr = entry.get(aftr).unwrap_or_default().trim();
    Row::parse(&[ipv6, ipv4, &ports, "", aftr]).map_err(|error| error.to_string())
}
