// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The binding table of RFC 8676's `ietf-softwire-br`, in the JSON of RFC 7951.

use std::collections::{BTreeMap, HashSet};

use sdaftr_engine::ports::{Form, PortSet, Shape};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::json::{Document, Fault};
use crate::model::{Device, OptionValue, Row};
use sdaftr_common::error::{Error, Result};

/// The path from a datastore to the entries. A RESTCONF reply can start at any step.
const PATH: [&str; 7] = [
    "data",
    "config",
    "br-instances",
    "binding",
    "bind-instance",
    "binding-table",
    "binding-entry",
];

const MAX_PSID_LENGTH: u8 = 15;

const IPV6_HEADER_LEN: u32 = 40;

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Entry {
    binding_ipv6info: String,
    binding_ipv4_addr: String,
    #[serde(default)]
    port_set: Psid,
    #[serde(default)]
    br_ipv6_addr: String,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Psid {
    #[serde(default)]
    psid_offset: u8,
    psid_len: u8,
    psid: u16,
}

impl Entry {
    pub(super) fn binding(self) -> Result<Row> {
        let Psid {
            psid_offset,
            psid_len,
            psid,
        } = self.port_set;
        let ports = format!("psid={psid}/{psid_len}/{psid_offset}");
        Row::parse(&[
            &self.binding_ipv6info,
            &self.binding_ipv4_addr,
            &ports,
            "",
            &self.br_ipv6_addr,
        ])
    }
}

/// Finds the entries below the object `node`.
pub(super) fn entries<'a>(
    document: &mut Document<'a>,
    mut node: &'a str,
) -> Result<Vec<&'a RawValue>, Fault> {
    let mut steps = PATH.as_slice();
    loop {
        let members: BTreeMap<String, &RawValue> = document.parse(node)?;
        let next = members.iter().find_map(|(name, &value)| {
            let name = name.rsplit(':').next()?;
            Some((steps.iter().position(|&step| step == name)?, value.get()))
        });
        let Some((place, value)) = next else {
            // An empty list or container is left out.
            return match steps.len() <= 2 {
                true => Ok(Vec::new()),
                false => Err((
                    document.line_of(node),
                    "this JSON has no binding-table of RFC 8676".into(),
                )),
            };
        };
        node = match steps[place] {
            "binding-entry" => return document.parse(value),
            "bind-instance" => match document.parse::<Vec<&RawValue>>(value)?[..] {
                [only] => only.get(),
                ref all => {
                    let cause = format!(
                        "a device takes one bind-instance, and the file has {}",
                        all.len()
                    );
                    return Err((document.line_of(value), cause));
                }
            },
            _ => value,
        };
        steps = &steps[place + 1..];
    }
}

/// A device's table as RFC 8676 has it. The model has no `mode` and no `id`.
pub struct Rfc8676 {
    name: String,
    path_mtu: u32,
    entries: Vec<Entry>,
}

impl Rfc8676 {
    /// Fails if a row does not fit the model.
    pub fn new(device: &Device, bindings: &[Row]) -> Result<Self> {
        let local = device.local().map(|local| local.to_string());
        let mut seen = HashSet::new();
        let entries = bindings.iter().map(|binding| {
            let ipv6 = binding.written_ipv6().to_string();
            let misfit = |cause| {
                let (ipv4, ports) = (binding.ipv4(), binding.ports());
                Error::Invalid(format!(
                    "RFC 8676 cannot hold the row {ipv6} {ipv4} {ports}: {cause}"
                ))
            };
            if !seen.insert(binding.fields.subscriber().address()) {
                return Err(misfit("it has one entry for each B4"));
            } else if binding.fields.b4 != binding.fields.subscriber().address() {
                return Err(misfit("its prefixes have no host bits"));
            }
            let aftr = binding
                .aftr()
                .map(|aftr| aftr.to_string())
                .or(local.clone());
            Ok(Entry {
                port_set: as_psid(binding.fields.ports)
                    .ok_or_else(|| misfit("no PSID of up to 15 bits has these ports"))?,
                br_ipv6_addr: aftr.ok_or_else(|| misfit("it needs an AFTR address"))?,
                binding_ipv4_addr: binding.ipv4().to_string(),
                binding_ipv6info: ipv6,
            })
        });
        Ok(Self {
            entries: entries.collect::<Result<_>>()?,
            name: device.name.clone(),
            path_mtu: match device.options.get("path-mtu") {
                Some(OptionValue::Number(mtu)) => mtu,
                _ => return Err(Error::netlink("the device has no path-mtu")),
            },
        })
    }
}

impl Serialize for Rfc8676 {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(rename_all = "kebab-case")]
        struct Instance<'a> {
            name: &'a str,
            softwire_num_max: usize,
            softwire_payload_mtu: u32,
            softwire_path_mru: u32,
            binding_table: BTreeMap<&'a str, &'a [Entry]>,
        }
        fn under<T>(name: &str, value: T) -> BTreeMap<&str, T> {
            [(name, value)].into()
        }
        let instance = Instance {
            name: &self.name,
            softwire_num_max: sdaftr_engine::table::MAX_ROWS,
            softwire_payload_mtu: self.path_mtu - IPV6_HEADER_LEN,
            softwire_path_mru: self.path_mtu,
            binding_table: under("binding-entry", &self.entries),
        };
        let binding = under("binding", under("bind-instance", [instance]));
        under("ietf-softwire-br:br-instances", binding).serialize(serializer)
    }
}

/// The PSID that has the same ports as a set, however the set is written.
fn as_psid(ports: PortSet) -> Option<Psid> {
    let shape = ports.shape();
    let (length, offset) = match (ports.form(), shape) {
        (Form::Psid { length, offset, .. }, _) if length <= MAX_PSID_LENGTH => (length, offset),
        (_, Shape::Range(_)) => (16 - shape.size().trailing_zeros() as u8, 0),
        (_, Shape::Masked { mask, .. }) => (mask.count_ones() as u8, mask.leading_zeros() as u8),
    };
    let psid = (u32::from(shape.first()) >> (16 - length - offset)) & ((1 << length) - 1);
    let psid = psid as u16;
    let same = PortSet::new(Form::Psid {
        psid,
        length,
        offset,
    })
    .ok()?
    .shape()
        == shape;
    (same && length <= MAX_PSID_LENGTH).then_some(Psid {
        psid_offset: offset,
        psid_len: length,
        psid,
    })
}
