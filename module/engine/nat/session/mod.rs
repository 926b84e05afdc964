// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's mappings, sessions and B4 addresses.
//!
//! Nothing here takes a subscriber's lock, picks a port or reads the clock: the caller holds that lock
//! and passes the time. Only [`Spis`] and the [`store`] are shared among subscribers.
//!
//! [`Mappings`] is the main type. It finds a [`Mapping`] by its [`Inside`] end or by its [`Outside`]
//! end. Those keys are small because they name a B4 by its place in [`Softwires`], and a public
//! address by its place in [`port_sets::PortSets`]. The mappings themselves lie in `slots` of the
//! [`store`], where the packets of established flows read them without the lock.
//!
//! Any other packet comes as a [`Flow`]. Outbound, [`filtering::note_outbound`] refreshes its mapping and
//! its session. Inbound, [`filtering::admits_inbound`] decides whether it may pass. Later, [`expiry`]
//! removes what has been idle for too long, unless [`reuse`] needs a closed connection's port sooner.
//!
//! Two things wait here for the daemon: the `changes` that a partner has yet to learn, and the `flow_log`.

mod alg_sessions;
mod changes;
pub mod expiry;
pub mod filtering;
mod flow;
mod flow_log;
mod gre_esp_flows;
mod keys;
mod lease;
mod mapping;
mod mappings;
mod port_sets;
pub mod reuse;
pub mod sessions;
mod slots;
mod softwires;
mod spis;
pub mod store;
mod tcp;
mod time;

pub use alg_sessions::{AlgSessions, ConnectionKey};
pub use changes::{Ends, Marks, Part, REFRESH_SECONDS};
pub use flow::{Flow, PacketKind};
pub use flow_log::FlowEntry;
pub use gre_esp_flows::{GreEspFlows, GreEspKey};
pub use keys::{Inside, Outside, PortSetId, SoftwireId};
pub use lease::{Lease, RemoteFilter, RemoteFilters};
pub use mapping::{Mapping, Volatile};
pub use mappings::Mappings;
pub use port_sets::{Kind, PortSetUsage, Sharing, Source};
pub use sessions::{Session, SessionKey};
pub use slots::{Selection, Slots};
pub use softwires::{Admission, Softwire, Softwires};
pub use spis::{SentId, Spis};
pub use tcp::Connection;
pub use time::{has_lapsed, Seconds, CLOCK_START};
