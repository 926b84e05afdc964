// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine reports to: the clock, the counters and the listeners.

use core::net::SocketAddrV4;

use crate::device::Aftr;
use crate::engine::collections::rate_limit::Instant;
use crate::engine::counters::Event;
use crate::engine::nat::{Context, Environment, Notice, Walk};
use crate::engine::netlink::attr::{Full, Writer};
use crate::engine::netlink::{lease, nat, row, Attr, Command, Group, MAX_DATAGRAM_LEN};
use crate::engine::packet::ipv6::Tunnel;
use crate::engine::table::row::Row;
use crate::engine::verdict::misses::Miss;
use crate::platform::{relax, ReadGuard};
use crate::sys::memory::charging;
use crate::sys::net::Origin;
use crate::sys::{genl, sched};

/// The room for the attributes of a notification, without a datagram.
const NOTICE_LEN: usize = 256;

/// A device together with its place, through which commands and timers reach the engine and the
/// listeners.
#[derive(Clone, Copy)]
pub struct DeviceHandle<'a> {
    /// The device's state.
    pub aftr: &'a Aftr,
    /// The device's namespace and index.
    pub origin: Origin<'a>,
}

impl DeviceHandle<'_> {
    /// Runs `f`, which must not sleep, in a read-side section of its own.
    pub fn with_context<R>(&self, f: impl FnOnce(&Context<'_>) -> R) -> R {
        let guard = ReadGuard::new();
        let cx = Context {
            table: self.aftr.table.read(&guard),
            settings: self.aftr.settings(&guard),
            nat: &self.aftr.nat,
            environment: self,
            dry_run: false,
        };
        charging(self.aftr.memory_cgroup.get(&guard), || f(&cx))
    }

    /// Takes a walk through all the state, and lets other tasks run between its steps.
    pub fn walk(&self, mut step: impl FnMut(&mut Walk, &Context<'_>)) {
        let mut walk = Walk::default();
        while !walk.is_done() {
            self.with_context(|cx| step(&mut walk, cx));
            relax();
        }
    }

    /// Tells the listeners of the table's last change, and of a row that it added or removed.
    ///
    /// The caller must hold the editor, so that a dump never shows a change before its notice is
    /// out.
    pub fn announce_change(&self, command: Command, row: Option<(&Row, &[u8])>) {
        self.broadcast(command, self.aftr.table.changed_at(), |writer| {
            writer.put(Attr::Generation, self.aftr.table.generation())?;
            row.map_or(Ok(()), |(row, label)| {
                writer.nest(Attr::Row, |writer| row::write(writer, row, label))
            })
        });
    }

    /// Tells the listeners to read the whole table, since they have not seen how it came to be.
    pub fn announce_table(&self) {
        self.broadcast(Command::TableChangedNtf, sched::wall_clock(), |writer| {
            writer.put(Attr::Generation, self.aftr.table.generation())
        });
    }

    /// Tells the listeners that the device has gone.
    pub fn announce_departure(&self) {
        self.broadcast(Command::DeviceLeftNtf, sched::wall_clock(), |_| Ok(()));
    }

    /// Tells whoever adds rows on demand that one is wanted.
    #[cold]
    pub fn report(&self, miss: Miss) {
        if self.aftr.misses.allow(miss, sched::coarse_now()) {
            self.send(Group::Misses, Command::RowMissingNtf, |writer| {
                row::write_miss(writer, miss)
            });
        }
    }

    /// Whether a PCP server may be listening for requests.
    pub fn may_have_server(&self) -> bool {
        genl::may_have_listeners(self.origin.net, Group::Requests.number())
    }

    /// Gives a subscriber's request to the PCP server, and tells whether there is one.
    pub fn pass_request(&self, tunnel: Tunnel, source: SocketAddrV4, data: &[u8]) -> bool {
        self.send(Group::Requests, Command::RequestNtf, |writer| {
            writer.nest(Attr::Datagram, |writer| {
                lease::write_datagram(writer, tunnel, source, data)
            })
        })
    }

    fn broadcast(
        &self,
        command: Command,
        time: u64,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
    ) {
        self.send(Group::Monitor, command, |writer| {
            writer.put(Attr::Time, time)?;
            fill(writer)
        });
    }

    fn send(
        &self,
        group: Group,
        command: Command,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
    ) -> bool {
        let len = if group == Group::Requests {
            NOTICE_LEN + MAX_DATAGRAM_LEN
        } else {
            NOTICE_LEN
        };
        genl::notify(
            self.origin.net,
            group.number(),
            command.number(),
            len,
            |buffer| {
                Writer::fill(buffer, |writer| {
                    writer.put(Attr::Ifindex, self.origin.ifindex)?;
                    fill(writer)
                })
            },
        )
    }
}

impl Environment for DeviceHandle<'_> {
    fn now(&self) -> Instant {
        sched::coarse_now()
    }

    fn count(&self, event: Event) {
        self.aftr.stats.count_event(event);
    }

    fn notify(&self, notice: &Notice) {
        if let Some(event) = notice.event() {
            self.count(event);
        }
        let group = match notice {
            Notice::Exhausted(_) => Group::Limits,
            _ => Group::Monitor,
        };
        self.send(group, nat::command_of(notice), |writer| {
            writer.put(Attr::Time, sched::wall_clock())?;
            nat::write_notice(writer, notice)
        });
    }
}
