// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state of one device.
//!
//! The two mutexes are never held together, and the packet path takes neither.

use core::net::Ipv6Addr;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::engine::offenders::Offenders;
use crate::engine::settings::Settings;
use crate::engine::table::{Editor, Table};
use crate::platform::{new_arc, random, RcuArc, ReadGuard};
use crate::stats::Stats;

/// One AFTR.
#[pin_data]
pub struct Aftr {
    /// Tells this device from an earlier one with the same index.
    pub instance: u32,
    /// The subscribers.
    pub table: Table,
    /// The right to change `table`.
    #[pin]
    pub editor: Mutex<Editor>,
    /// The options. The cell is never empty.
    pub settings: RcuArc<Settings>,
    /// The right to change `settings`.
    #[pin]
    pub settings_writer: Mutex<()>,
    /// Rate limits for each subscriber.
    pub offenders: Offenders,
    /// The device's counters.
    pub stats: Stats,
}

impl Aftr {
    /// An AFTR with the default options and no rows.
    pub fn create() -> Result<Arc<Self>> {
        let settings = RcuArc::empty();
        settings.replace(Some(new_arc(Settings::default())?));
        let init = try_pin_init!(Self {
            instance: random() as u32,
            table: Table::new()?,
            editor <- new_mutex!(Editor::default()),
            settings,
            settings_writer <- new_mutex!(()),
            offenders: Offenders::new()?,
            stats: Stats::new()?,
        });
        Arc::pin_init(init, GFP_KERNEL_ACCOUNT)
    }

    /// A copy of the options.
    pub fn current_settings(&self) -> Settings {
        let guard = ReadGuard::new();
        self.settings.get(&guard).copied().unwrap_or_default()
    }

    /// Whether tunnels of this device end at the address.
    pub fn terminates(&self, address: Ipv6Addr, guard: &ReadGuard) -> bool {
        let local = self.settings.get(guard).and_then(|settings| settings.local);
        local == Some(address) || self.table.read(guard).has_aftr(address)
    }
}
