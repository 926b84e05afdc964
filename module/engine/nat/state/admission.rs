// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whether a subscriber may send from a B4 address, and how the NAT follows it there (RFC 7785).
//!
//! This takes two steps, so that an invalid packet cannot move a subscriber: [`admit`] comes before the
//! packet is translated, and [`follow`] after that has succeeded.

use core::net::Ipv6Addr;

use super::context::Holder;
use super::notice::{Move, Notice};
use super::subscriber::Subscriber;
use crate::engine::counters::Reason;
use crate::engine::nat::session::{Admission, Softwires};

/// Finds the softwire that a packet from `b4` has, or would get.
pub fn admit(
    subscriber: &mut Subscriber<'_, '_>,
    holder: Holder<'_>,
    b4: Ipv6Addr,
) -> Result<Admission, Reason> {
    let (cx, now) = (subscriber.cx, subscriber.now);
    let softwires = &mut subscriber.state.softwires;
    match softwires.admit(b4, holder.configured_b4(), cx.settings, now) {
        Ok(admission) if !admission.is_new || cx.dry_run => Ok(admission),
        Ok(admission) => {
            softwires.reserve(admission)?;
            // A row with another prefix may have shut the subscriber out of the pool since it was identified.
            let has_lost_the_pool =
                holder.row().is_none() && cx.table.first_row_in(subscriber.prefix).is_some();
            (!has_lost_the_pool)
                .then_some(())
                .ok_or(Reason::UnknownB4)?;
            check_current(subscriber, holder).map(|()| admission)
        }
        Err(old) => {
            if !cx.dry_run && softwires.note_refusal(now) {
                notify(subscriber, Notice::B4Refused, b4, old);
            }
            Err(Reason::SoftwireLimit)
        }
    }
}

/// Sends the subscriber's return traffic to `b4`, from which a valid packet has come.
pub fn follow(
    subscriber: &mut Subscriber<'_, '_>,
    holder: Holder<'_>,
    b4: Ipv6Addr,
    admission: Admission,
) {
    let state = &mut *subscriber.state;
    // The first address of a subscriber without a row needs no notice: that of its block names it.
    let is_news = state.has_rows || state.softwires.has_learned();
    state
        .softwires
        .commit(admission, b4, holder.configured_b4(), subscriber.now);
    if admission.is_new {
        state.mappings.slots.withdraw_all();
        state.mappings.changes.note_softwires(subscriber.now);
    }
    if admission.is_new && is_news {
        notify(subscriber, Notice::B4Changed, b4, admission.displaced);
    }
}

/// Gives the subscriber the softwires that it has had on another node, or in an earlier module.
pub fn replace_softwires(subscriber: &mut Subscriber<'_, '_>, holder: Holder<'_>, new: Softwires) {
    let is_news = subscriber.state.has_rows || subscriber.state.softwires.has_learned();
    let old = subscriber.latest_b4(holder.configured_b4());
    subscriber.state.softwires = new;
    subscriber.state.mappings.slots.withdraw_all();
    // This node's `max-softwires` may be lower.
    subscriber.state.checked = None;
    let latest = subscriber.latest_b4(holder.configured_b4());
    if let Some(b4) = latest.filter(|_| is_news && latest != old) {
        notify(subscriber, Notice::B4Changed, b4, old);
    }
}

/// Checks that the table has not changed since `holder` was found. Otherwise the last packet of a
/// row's old owner could leave state to the new one.
pub fn check_current(subscriber: &Subscriber<'_, '_>, holder: Holder<'_>) -> Result<(), Reason> {
    let is_current = match holder {
        Holder::Row(row) => subscriber.cx.is_current(row),
        Holder::Pool(_) | Holder::Block(_) => !subscriber.state.has_rows,
    };
    is_current.then_some(()).ok_or(Reason::UnknownB4)
}

#[cold]
fn notify(
    subscriber: &Subscriber<'_, '_>,
    kind: fn(Move) -> Notice,
    b4: Ipv6Addr,
    old: Option<Ipv6Addr>,
) {
    subscriber.cx.environment.notify(&kind(Move {
        subscriber: subscriber.prefix,
        b4,
        old,
    }));
}
