// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's mappings, sessions and B4 addresses, as plain data.
//!
//! Nothing here takes a lock, picks a port or reads the clock: the caller holds the subscriber's
//! lock and passes the time. Only [`Spis`] is shared among subscribers, and has locks of its own.
//!
//! [`Mappings`] is the main type. It finds a [`Mapping`] by its [`Inside`] end or by its [`Outside`]
//! end. Those keys are small because they name a B4 by its place in [`Softwires`], and a public
//! address by its place in [`port_sets::PortSets`].
//!
//! A packet comes as a [`Flow`]. Outbound, [`filtering::note_outbound`] refreshes its mapping and its
//! session. Inbound, [`filtering::admits_inbound`] decides whether it may pass. Later,
//! [`expiry::expire_at`] removes what has been idle for too long.

mod alg_sessions;
pub mod expiry;
pub mod filtering;
mod flow;
mod gre_esp_flows;
mod keys;
mod lease;
mod mappings;
mod port_sets;
mod sessions;
mod softwires;
mod spis;
mod tcp;
mod time;

pub use alg_sessions::{AlgSessions, ConnectionKey};
pub use flow::{Flow, PacketKind};
pub use gre_esp_flows::{GreEspFlows, GreEspKey};
pub use keys::{Inside, Outside, PortSetId, SoftwireId};
pub use lease::{Lease, RemoteFilter, RemoteFilters};
pub use mappings::{Mapping, Mappings};
pub use port_sets::{Kind, PortSetUsage, Source};
pub use softwires::{Admission, Softwires};
pub use spis::Spis;
pub use time::{has_lapsed, Seconds};
