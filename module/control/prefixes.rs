// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `prefix-get`, `prefix-add` and `prefix-del`.

use super::{Call, Outcome, Refusal};
use crate::engine::nat::{lists, Holder, List, ListError, Nat, Walk};
use crate::engine::netlink::attr::{Attrs, Full, ReadError, Writer};
use crate::engine::netlink::{nat, Attr, PrefixAttr};
use crate::engine::prefix::Prefix;
use crate::platform::ReadGuard;
use crate::sys::genl::{Page, Progress};

pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, next: &mut Prefix) -> Outcome<Progress> {
    let (aftr, list) = (call.device()?, call.attrs.require(Attr::List)?);
    let _editor = aftr.editor.lock();
    if list == List::Pool {
        lists::finish_drains(&aftr.nat)?;
    }
    let set = lists::members(&aftr.nat, list);
    let mut upcoming = set.iter_from(*next, &ReadGuard::new()).next();
    call.fill_page(page, |writer| {
        let Some(prefix) = upcoming else {
            return Ok(Progress::Done);
        };
        *next = prefix;
        writer.nest(Attr::Prefix, |writer| {
            describe(writer, &aftr.nat, list, prefix)
        })?;
        upcoming = set.iter_from(prefix, &ReadGuard::new()).nth(1);
        Ok(Progress::More)
    })
}

#[inline(never)]
pub(super) fn add(call: &Call<'_>) -> Outcome {
    let (aftr, (list, prefix)) = (call.device()?, requested(call)?);
    let _editor = aftr.editor.lock();
    let around = call
        .handle(&aftr)?
        .with_context(|cx| cx.identify(prefix.address()).map(Holder::subscriber));
    match around {
        // Blocking a part of a subscriber's prefix is useless, since the B4 could move to the rest.
        Some(whole) if list == List::Blocked && whole.length() < prefix.length() => {
            Err(ListError::OnlyWhole(whole).into())
        }
        _ => Ok(lists::add(&aftr.nat, list, prefix, &aftr.table)?),
    }
}

#[inline(never)]
pub(super) fn del(call: &Call<'_>) -> Outcome {
    let (aftr, (list, prefix)) = (call.device()?, requested(call)?);
    let handle = call.handle(&aftr)?;
    // The editor's lock keeps rows off the addresses until their blocks are back.
    let _editor = aftr.editor.lock();
    lists::remove(&aftr.nat, list, prefix, call.attrs.has(Attr::Force))?;
    if matches!(list, List::Pool | List::Allowed) {
        handle.walk(Walk::reconcile);
    }
    Ok(())
}

fn requested(call: &Call<'_>) -> Outcome<(List, Prefix)> {
    let list: List = call.attrs.require(Attr::List)?;
    let attrs: Attrs<'_> = call.attrs.require(Attr::Prefix)?;
    let family = if list.is_ipv4() {
        PrefixAttr::Ipv4
    } else {
        PrefixAttr::Ipv6
    };
    match attrs.has(family) {
        true => Ok((list, call.attrs.require(Attr::Prefix)?)),
        false => Err(Refusal::Attribute(ReadError::Missing(family.name()))),
    }
}

fn describe(writer: &mut Writer<'_>, nat: &Nat, list: List, prefix: Prefix) -> Result<(), Full> {
    nat::write_prefix(writer, prefix, list.is_ipv4())?;
    if list != List::Pool {
        return Ok(());
    }
    let usage = nat.pool.usage(prefix);
    writer.put_some(
        PrefixAttr::Draining,
        lists::is_draining(nat, prefix).then_some(()),
    )?;
    writer.put(PrefixAttr::Blocks, usage.blocks)?;
    writer.put(PrefixAttr::Ports, usage.ports)
}
