// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes a device's table as JSON.

use std::collections::{BTreeMap, HashSet};

use sdaftr_engine::ports::{Form, PortSet};
use serde::Serialize;

use crate::model::{Device, OptionValue, Row};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::ports::as_psid;

const MAX_PSID_LENGTH: u8 = 15;

const IPV6_HEADER_LEN: u32 = 40;

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Entry {
    binding_ipv6info: String,
    binding_ipv4_addr: String,
    port_set: Psid,
    br_ipv6_addr: String,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "kebab-case")]
struct Psid {
    psid_offset: u8,
    psid_len: u8,
    psid: u16,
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
            let mut bare = binding.clone();
            bare.fields.b4 = binding.fields.subscriber().address();
            if !seen.insert(bare.fields.b4) {
                return Err(misfit("it has one entry for each B4"));
            } else if ![&bare, &bare.clone().with_derived_b4()].contains(&binding) {
                return Err(misfit("its prefixes have no host bits"));
            }
            let aftr = binding
                .aftr()
                .map(|aftr| aftr.to_string())
                .or(local.clone());
            Ok(Entry {
                port_set: port_set(binding.fields.ports)
                    .ok_or_else(|| misfit("no PSID of up to 15 bits has these ports"))?,
                br_ipv6_addr: aftr.ok_or_else(|| misfit("it needs an AFTR address"))?,
                binding_ipv4_addr: binding.ipv4().to_string(),
                binding_ipv6info: bare.written_ipv6().to_string(),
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

fn port_set(ports: PortSet) -> Option<Psid> {
    match as_psid(ports)?.form() {
        Form::All => Some(Psid::default()),
        Form::Psid {
            psid,
            length: psid_len @ ..=MAX_PSID_LENGTH,
            offset: psid_offset,
        } => Some(Psid {
            psid_offset,
            psid_len,
            psid,
        }),
        _ => None,
    }
}
