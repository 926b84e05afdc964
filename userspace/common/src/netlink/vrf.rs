// SPDX-License-Identifier: GPL-2.0 OR MIT

//! VRFs: which one an interface is in, and moving an interface to another.

use neli::consts::nl::NlmF;
use neli::consts::rtnl::{Ifla, Rtm};

use super::route::{attribute, link_message, Link, Rtnetlink};
use crate::error::Result;

/// A VRF. The default VRF is written as `None`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vrf {
    pub name: String,
    pub ifindex: u32,
    pub table: u32,
}

impl Link {
    /// The VRF, if this interface is a VRF's own device.
    pub fn as_vrf(&self) -> Option<Vrf> {
        self.vrf_table.map(|table| Vrf {
            name: self.name.clone(),
            ifindex: self.ifindex,
            table,
        })
    }
}

impl Rtnetlink {
    /// The VRF that an interface is in. A VRF's own device is in that VRF.
    pub fn vrf_of(&mut self, link: &Link) -> Result<Option<Vrf>> {
        match link.master {
            Some(master) if link.vrf_table.is_none() => {
                Ok(self.link_at(master)?.and_then(|master| master.as_vrf()))
            }
            _ => Ok(link.as_vrf()),
        }
    }

    /// The VRF that the interface with this index is in.
    pub fn vrf_at(&mut self, ifindex: u32) -> Result<Option<Vrf>> {
        let link = self.link_at(ifindex)?;
        link.map_or(Ok(None), |link| self.vrf_of(&link))
    }

    /// Moves an interface to a VRF with its addresses and routes, or leaves all as it was.
    ///
    /// The kernel flushes addresses and routes when the master changes, so they are put back.
    pub fn move_to_vrf(
        &mut self,
        ifindex: u32,
        from: Option<&Vrf>,
        to: Option<&Vrf>,
    ) -> Result<()> {
        let saved = self.save(ifindex)?;
        let mut enter = |vrf: Option<&Vrf>| {
            self.set_master(ifindex, vrf.map_or(0, |vrf| vrf.ifindex))?;
            self.restore(&saved)
        };
        enter(to).inspect_err(|_| {
            // The first refusal is the error to report.
            let _ = enter(from);
        })
    }

    fn set_master(&mut self, ifindex: u32, master: u32) -> Result<()> {
        let request = link_message(ifindex, [attribute(Ifla::Master, master)?])?;
        self.0
            .exchange(Rtm::Setlink.into(), NlmF::empty(), request, |_| Ok(()))
    }
}
