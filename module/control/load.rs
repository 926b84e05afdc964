// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `load-begin`, `load-append`, `load-commit` and `load-abort`.
//!
//! A load collects rows for one socket, apart from any table. It ends with its commit, its
//! first refusal, or its socket.

use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::{new_mutex, Mutex};

use super::{rows, Call, Outcome, Refusal};
use crate::device::Aftr;
use crate::engine::nat::Walk;
use crate::engine::netlink::{Attr, Command, LoadAction};
use crate::engine::table::row::Selector;
use crate::engine::table::{Assignments, RowBatch, MAX_ROWS};
use crate::platform::Vec;
use crate::sys::genl::{Page, Progress, SocketId};
use crate::sys::memory;

/// Roughly the memory that one row takes at the height of a load.
const PEAK_BYTES_PER_ROW: usize = 192;

pub(super) struct Load {
    /// The `instance` of the device.
    device: u32,
    announced: usize,
    batch: RowBatch,
}

/// The loads that wait for their next message. A command takes its load out to work on it.
pub(super) struct Loads(Pin<KBox<Mutex<RBTree<SocketId, Load>>>>);

impl Loads {
    pub(super) fn new() -> Result<Self> {
        KBox::pin_init(new_mutex!(RBTree::new()), GFP_KERNEL).map(Self)
    }

    pub(super) fn take(&self, socket: SocketId) -> Option<Load> {
        self.0.lock().remove(&socket)
    }

    fn put(&self, socket: SocketId, load: Load) -> Outcome {
        let node = RBTreeNode::new(socket, load, GFP_KERNEL_ACCOUNT);
        let _replaced = self.0.lock().insert(node.map_err(|_| Refusal::NoMemory)?);
        Ok(())
    }
}

impl Load {
    /// Takes out the sender's load, which must be for the device that the request names.
    fn resume(call: &Call<'_>) -> Outcome<Self> {
        let load = call.control.loads.take(call.request.socket());
        let device = call.device()?.instance;
        load.filter(|load| load.device == device)
            .ok_or(Refusal::NoLoad)
    }

    fn wrong_length(&self) -> Refusal {
        Refusal::LoadLength {
            announced: self.announced,
            sent: self.batch.count(),
        }
    }
}

#[inline(never)]
pub(super) fn begin(call: &Call<'_>) -> Outcome {
    let socket = call.request.socket();
    call.control.loads.take(socket);
    let device = call.device()?.instance;
    let announced = call.attrs.require::<u32>(Attr::RowCount)? as usize;
    if announced > MAX_ROWS {
        return Err(Refusal::TooManyRows);
    }
    // Without this check, the kernel would kill a process, perhaps the routing daemon, before it
    // refused the memory.
    let needed = announced.saturating_mul(PEAK_BYTES_PER_ROW);
    if needed > memory::available() {
        return Err(Refusal::LoadTooLarge { needed });
    }
    let load = Load {
        device,
        announced,
        batch: RowBatch::with_capacity(announced)?,
    };
    call.control.loads.put(socket, load)
}

#[inline(never)]
pub(super) fn append(call: &Call<'_>) -> Outcome {
    let mut load = Load::resume(call)?;
    rows::append(call, &mut load.batch)?;
    if load.batch.count() > load.announced {
        return Err(load.wrong_length());
    }
    call.control.loads.put(call.request.socket(), load)
}

#[inline(never)]
pub(super) fn commit(call: &Call<'_>) -> Outcome {
    let load = Load::resume(call)?;
    let (aftr, batch) = (call.device()?, &load.batch);
    if batch.count() != load.announced {
        return Err(load.wrong_length());
    }
    match call.attrs.get(Attr::Action)?.unwrap_or(LoadAction::Replace) {
        LoadAction::Replace => replace(call, &aftr, batch),
        LoadAction::Add => rows::add_all(call, &aftr, batch),
        LoadAction::Delete => rows::delete_all(
            call,
            &aftr,
            &Vec::collect(batch.rows().map(Selector::from))?,
        ),
    }
}

/// Commits on the second page of a dump, which is made while the sender reads the first.
///
/// A request, and the first page of a dump, run under generic netlink's `cb_lock`. A commit of seconds
/// would keep every module that registers a family waiting, and behind that one all users of any family.
pub(super) fn commit_as_dump(
    call: &Call<'_>,
    page: &mut Page<'_>,
    has_begun: &mut bool,
) -> Outcome<Progress> {
    match core::mem::replace(has_begun, true) {
        false => call
            .fill_page(page, |_| Ok(Progress::Done))
            .map(|_| Progress::More),
        true => commit(call).map(|()| Progress::Done),
    }
}

fn replace(call: &Call<'_>, aftr: &Aftr, batch: &RowBatch) -> Outcome {
    let handle = call.handle(aftr)?;
    call.check_unclaimed(batch.rows().filter_map(|row| row.aftr))?;
    let mut editor = aftr.editor.lock();
    rows::check_not_pooled(aftr, batch)?;
    let assignments = Assignments::plan(&aftr.table, &aftr.nat.profiles, batch, true)?;
    let records = aftr.subscriber_limits.records();
    let loaded = editor.load(&aftr.table, batch, |subscriber| records.forget(subscriber));
    loaded.map_err(|error| rows::explain(error, aftr, batch))?;
    if assignments.apply(&aftr.table, batch) {
        // Packets may have had state checked between the load and the assignments.
        aftr.nat.note_change();
    }
    handle.announce_change(Command::TableChangedNtf, None);
    call.catch_up_with(aftr);
    handle.walk(Walk::reconcile);
    Ok(())
}

#[inline(never)]
pub(super) fn abort(call: &Call<'_>) -> Outcome {
    Load::resume(call).map(drop)
}
