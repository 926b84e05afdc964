// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Resolves a device's `underlay` option to an interface and a VRF.

use crate::model::Options;
use sdaftr_common::error::Result;
use sdaftr_common::netlink::route::{text_of, Link, Rtnetlink};
use sdaftr_common::netlink::vrf::Vrf;

/// The interface or VRF by which tunnel packets come and go.
pub(crate) enum Underlay {
    /// The default VRF.
    None,
    /// No interface has this name, so no tunnel packet comes or goes.
    Missing(String),
    /// A VRF's own device or a plain interface, and the VRF that it is in.
    Link(Link, Option<Vrf>),
}

impl Underlay {
    pub(crate) fn find(rtnetlink: &mut Rtnetlink, options: &Options) -> Result<Self> {
        let Some(name) = options.underlay() else {
            return Ok(Self::None);
        };
        let Some(link) = rtnetlink.interface(&name)? else {
            return Ok(Self::Missing(text_of(&name)));
        };
        let vrf = rtnetlink.vrf_of(&link)?;
        Ok(Self::Link(link, vrf))
    }

    /// The VRF in which the AFTR addresses belong.
    pub(crate) fn vrf(&self) -> Option<&Vrf> {
        match self {
            Self::Link(_, vrf) => vrf.as_ref(),
            _ => None,
        }
    }

    /// The interface that must hold the AFTR addresses of a device in this VRF. `None` if the
    /// device itself can hold them.
    pub(crate) fn address_holder(&self, device_vrf: Option<&Vrf>) -> Option<Holder> {
        (self.vrf() != device_vrf).then(|| Holder::of(self.vrf()))
    }
}

/// The interface that holds a VRF's own addresses: its device, or loopback for the default VRF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub(crate) name: String,
    pub(crate) ifindex: u32,
}

impl Holder {
    /// Loopback has this index in every namespace.
    pub(crate) const LOOPBACK: u32 = 1;

    pub(crate) fn of(vrf: Option<&Vrf>) -> Self {
        Self {
            name: vrf.map_or("lo", |vrf| &vrf.name).into(),
            ifindex: vrf.map_or(Self::LOOPBACK, |vrf| vrf.ifindex),
        }
    }
}
