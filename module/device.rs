// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state of one device.
//!
//! The packet path takes no mutex. `editor` is never held with another mutex, and `settings_writer`
//! is taken before RTNL.

use core::net::Ipv6Addr;
use core::sync::atomic::AtomicBool;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::datapath::PerCpu;
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{Holder, Nat};
use crate::engine::reassembly::{Loss, Reassembler, Sender};
use crate::engine::routes::path_mtu::PathMtus;
use crate::engine::settings::Settings;
use crate::engine::table::{Editor, Reader, Table};
use crate::engine::verdict::identifiers::Identifiers;
use crate::engine::verdict::misses::MissLimits;
use crate::engine::verdict::subscriber_limits::SubscriberLimits;
use crate::interfaces::BoundInterfaces;
use crate::platform::{new_arc, random, NoMemory, RcuArc, ReadGuard};
use crate::stats::Stats;
use crate::sys::memory::MemoryCgroup;
use crate::sys::net::Net;
use crate::sys::sched::{coarse_now, seconds};
use crate::sys::skb::Detached;

/// One AFTR.
#[pin_data]
pub struct Aftr {
    /// Tells this device from an earlier one with the same index.
    pub instance: u32,
    /// When the device was made, in seconds since boot.
    pub made_at: u32,
    /// The subscribers.
    pub table: Table,
    /// All that is not stateless.
    pub nat: Nat,
    /// The right to change `table`, and the lists of `nat`.
    #[pin]
    pub editor: Mutex<Editor>,
    /// The options. The cell is never empty.
    pub settings: RcuArc<Settings>,
    /// The right to change `settings`.
    #[pin]
    pub settings_writer: Mutex<()>,
    /// The options that name interfaces.
    #[pin]
    pub interfaces: BoundInterfaces,
    /// Each CPU's batches and routes.
    pub per_cpu: PerCpu,
    /// The MTUs that have been learned for B4s.
    pub path_mtus: PathMtus,
    /// Rate limits and recent drops for each subscriber.
    pub subscriber_limits: SubscriberLimits,
    /// Rate limits for the reports of missing rows.
    pub misses: MissLimits,
    /// Incomplete datagrams from subscribers.
    pub upstream_fragments: Reassembler<Detached>,
    /// Incomplete datagrams for subscribers.
    pub downstream_fragments: Reassembler<Detached>,
    /// Identifiers for packets from shared addresses.
    pub identifiers: Identifiers,
    /// The secret behind flow labels.
    pub flow_key: u64,
    /// The device's counters.
    pub stats: Stats,
    /// The cgroup that is charged for flows and fragments, while the device is in a tenant's
    /// namespace.
    pub memory_cgroup: RcuArc<MemoryCgroup>,
    /// Whether a change of the table was announced in a namespace that the device had left.
    pub must_announce_table: AtomicBool,
}

impl Aftr {
    /// An AFTR with the default options and no rows.
    pub fn create() -> Result<Arc<Self>> {
        let settings = RcuArc::empty();
        settings.replace(Some(new_arc(Settings::DEFAULT)?));
        let init = try_pin_init!(Self {
            instance: random() as u32,
            made_at: seconds(),
            table: Table::new()?,
            nat: Nat::new()?,
            editor <- new_mutex!(Editor::default()),
            settings,
            settings_writer <- new_mutex!(()),
            interfaces <- BoundInterfaces::new(),
            per_cpu: PerCpu::new()?,
            path_mtus: PathMtus::new()?,
            subscriber_limits: SubscriberLimits::new()?,
            misses: MissLimits::new()?,
            upstream_fragments: Reassembler::new()?,
            downstream_fragments: Reassembler::new()?,
            identifiers: Identifiers::new()?,
            flow_key: random(),
            stats: Stats::new()?,
            memory_cgroup: RcuArc::empty(),
            must_announce_table: AtomicBool::new(false),
        });
        Arc::pin_init(init, GFP_KERNEL_ACCOUNT)
    }

    /// Makes the running task pay for the device's state, if the namespace is a tenant's.
    pub fn charge_to_current(&self, net: &Net) -> Result<(), NoMemory> {
        if net.has_tenant() {
            self.memory_cgroup
                .replace(Some(new_arc(MemoryCgroup::current())?));
        }
        Ok(())
    }

    /// The options.
    pub fn settings<'a>(&'a self, guard: &'a ReadGuard) -> &'a Settings {
        self.settings.get(guard).unwrap_or(&Settings::DEFAULT)
    }

    /// A copy of the options.
    pub fn current_settings(&self) -> Settings {
        *self.settings(&ReadGuard::new())
    }

    /// The incomplete datagrams of a direction.
    pub fn reassembler(&self, direction: Direction) -> &Reassembler<Detached> {
        match direction {
            Direction::Upstream => &self.upstream_fragments,
            Direction::Downstream => &self.downstream_fragments,
        }
    }

    /// Counts dropped packets for the device, and for the subscriber and its row if there is one.
    #[cold]
    pub fn count_drops(
        &self,
        direction: Direction,
        reason: Reason,
        holder: Option<Holder<'_>>,
        packets: u64,
    ) {
        self.stats.count_drops(direction, reason, packets);
        if let Some(row) = holder.and_then(Holder::row) {
            row.count_drops(packets);
        }
        if let Some(holder) = holder {
            self.subscriber_limits
                .note(holder.subscriber(), coarse_now(), |record| {
                    record.count(reason, packets)
                });
        }
    }

    /// Counts dropped fragments.
    pub fn count_loss(&self, table: Reader<'_>, direction: Direction, loss: Loss) {
        let holder = match loss.sender {
            Sender::Subscriber(prefix) => Some(
                table
                    .rows_of(prefix, None)
                    .next()
                    .map_or(Holder::Pool(prefix), Holder::Row),
            ),
            Sender::Remote(_) => None,
        };
        self.count_drops(direction, loss.reason, holder, loss.fragments as u64);
    }

    /// A number that changes with the table, and differs from that of an earlier device with the
    /// same index.
    pub fn table_version(&self) -> u32 {
        self.instance.wrapping_add(self.table.generation() as u32)
    }

    /// Whether tunnels of this device end at the address.
    pub fn terminates(&self, address: Ipv6Addr, guard: &ReadGuard) -> bool {
        self.table
            .read(guard)
            .terminates(address, &self.settings(guard).local)
    }
}
