// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `subscriber-get` and `lease-set`, with which a server of PCP does its work.

use super::{Call, Outcome, Refusal};
use crate::device::Aftr;
use crate::engine::nat::pcp;
use crate::engine::netlink::{lease, nat, Attr};
use crate::engine::prefix::Prefix;
use crate::sys::sched::seconds;

#[inline(never)]
pub(super) fn get_subscriber(call: &Call<'_>) -> Outcome {
    let (aftr, b4) = (call.device()?, call.attrs.require(Attr::Ipv6)?);
    let handle = call.handle(&aftr)?;
    let found = handle.with_context(|cx| {
        let holder = cx.identify(b4).filter(|_| !cx.is_blocked(b4))?;
        let address = call
            .attrs
            .has(Attr::WithAddress)
            .then(|| pcp::public_address(cx, b4).ok());
        Some((
            holder.subscriber(),
            cx.profile_name(cx.profile_id(holder)),
            address.flatten(),
        ))
    });
    let (subscriber, profile, address) = found.ok_or(Refusal::NoSuchRow(b4))?;
    call.reply(|writer| {
        writer.put(Attr::Ifindex, handle.origin.ifindex)?;
        nat::put_subscriber(writer, Attr::Prefix, subscriber)?;
        writer.put(Attr::Epoch, epoch(&aftr, subscriber))?;
        writer.put_some(Attr::ProfileName, profile)?;
        writer.put_some(Attr::Ipv4, address)
    })
}

#[inline(never)]
pub(super) fn set(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let request = lease::read_request(call.attrs.require(Attr::Lease)?)?;
    let handle = call.handle(&aftr)?;
    let outcome = handle.with_context(|cx| pcp::handle(cx, &request));
    call.reply(|writer| {
        writer.put(Attr::Ifindex, handle.origin.ifindex)?;
        writer.nest(Attr::Lease, |writer| lease::write_outcome(writer, &outcome))
    })
}

/// The seconds for which the subscriber has lost no lease.
fn epoch(aftr: &Aftr, subscriber: Prefix) -> u32 {
    seconds().saturating_sub(aftr.made_at.max(aftr.nat.epochs.last_loss(subscriber)))
}
