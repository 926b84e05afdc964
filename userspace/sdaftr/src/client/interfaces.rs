// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks the interfaces that options name. The kernel takes any name, so a slip would go unnoticed.

use sdaftr_engine::netlink::{SettingsAttr, FAMILY_NAME};
use sdaftr_engine::settings::interfaces::Name;

use super::underlay::Holder;
use super::Client;
use crate::model::options::INTERFACE_OPTIONS;
use crate::model::Options;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::route::text_of;

impl Client {
    /// Checks the names that are new in each option. `present` is empty for a new device.
    pub(crate) fn check_interfaces(
        &mut self,
        device: &str,
        present: &Options,
        wanted: &Options,
    ) -> Result<()> {
        let is_known =
            |name| (INTERFACE_OPTIONS.iter()).any(|&any| present.names(any).contains(name));
        for option in INTERFACE_OPTIONS {
            let kept = present.names(option);
            for &name in wanted.names(option).as_slice() {
                if kept.contains(name) {
                    continue;
                }
                if let Some(cause) = self.fault_of(device, option, name, is_known(name))? {
                    let (option, name) = (option.name(), text_of(&name));
                    return Err(Error::Invalid(format!("{option}: {name} {cause}")));
                }
            }
        }
        Ok(())
    }

    fn fault_of(
        &mut self,
        device: &str,
        option: SettingsAttr,
        name: Name,
        may_be_missing: bool,
    ) -> Result<Option<String>> {
        let instead = match option {
            SettingsAttr::FastAccess => "Name the interfaces that face subscribers",
            SettingsAttr::FastInternet => "Name the interfaces that face the Internet",
            _ => "Name the VRF or interface that faces subscribers",
        };
        if name.as_bytes() == device.as_bytes() {
            return Ok(Some(format!("is the device itself. {instead}")));
        }
        let Some(link) = self.rtnetlink.link_by_any_name(&name)? else {
            let cause = "does not exist. `ip link show` lists the interfaces";
            return Ok((!may_be_missing).then(|| cause.into()));
        };
        let is_fast = option != SettingsAttr::Underlay;
        Ok(if link.name != text_of(&name) {
            Some(format!("is an alternative name. Write {}", link.name))
        } else if link.kind == FAMILY_NAME {
            Some(format!("is an sdaftr device. {instead}"))
        } else if is_fast && link.vrf_table.is_some() {
            Some(format!("is a VRF. {instead}"))
        } else if is_fast && link.ifindex == Holder::LOOPBACK {
            Some(format!("is the loopback interface. {instead}"))
        } else {
            None
        })
    }
}
