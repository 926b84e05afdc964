// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `prefix-get`, `prefix-add`, `prefix-set` and `prefix-del`.

use super::{Call, Outcome, Refusal};
use crate::engine::nat::{lists, Holder, List, ListError, Nat, Walk};
use crate::engine::netlink::attr::{Attrs, Full, ReadError, Writer};
use crate::engine::netlink::{nat, Attr, PrefixAttr};
use crate::engine::prefix::Prefix;
use crate::engine::profiles::ProfileId;
use crate::environment::DeviceHandle;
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
    let handle = call.handle(&aftr)?;
    let _editor = aftr.editor.lock();
    let around = handle.with_context(|cx| cx.identify(prefix.address()).map(Holder::subscriber));
    // Blocking a part of a subscriber's prefix is useless, since the B4 could move to the rest.
    if let Some(whole) =
        around.filter(|whole| list == List::Blocked && whole.length() < prefix.length())
    {
        return Err(ListError::OnlyWhole(whole).into());
    }
    let profile = requested_profile(call, &aftr.nat, list)?;
    lists::add(&aftr.nat, list, prefix, profile, &aftr.table)?;
    if list == List::Allowed && !aftr.nat.profiles.is_empty(&ReadGuard::new()) {
        recheck_subscribers(handle, prefix);
    }
    Ok(())
}

#[inline(never)]
pub(super) fn set(call: &Call<'_>) -> Outcome {
    let (aftr, (list, prefix)) = (call.device()?, requested(call)?);
    let handle = call.handle(&aftr)?;
    if list != List::Allowed {
        return Err(ReadError::Invalid(Attr::List.name()).into());
    }
    let _editor = aftr.editor.lock();
    lists::set_profile(&aftr.nat, prefix, requested_profile(call, &aftr.nat, list)?)?;
    recheck_subscribers(handle, prefix);
    Ok(())
}

#[inline(never)]
pub(super) fn del(call: &Call<'_>) -> Outcome {
    let (aftr, (list, prefix)) = (call.device()?, requested(call)?);
    let handle = call.handle(&aftr)?;
    // The editor's lock keeps rows off the addresses until their blocks are back.
    let _editor = aftr.editor.lock();
    lists::remove(&aftr.nat, list, prefix, call.attrs.has(Attr::Force))?;
    match list {
        List::Pool => handle.walk(Walk::reconcile),
        List::Allowed => recheck_subscribers(handle, prefix),
        _ => {}
    }
    Ok(())
}

/// Checks the state of the subscribers in an allowed prefix that has changed.
fn recheck_subscribers(handle: DeviceHandle<'_>, prefix: Prefix) {
    let mask = handle.aftr.settings(&ReadGuard::new()).subscriber_mask;
    if prefix.length() >= mask {
        return handle.with_context(|cx| cx.nat.recheck(cx, Prefix::new(prefix.address(), mask)));
    }
    handle.aftr.nat.note_change();
    handle.walk(Walk::reconcile);
}

fn requested_profile(call: &Call<'_>, nat: &Nat, list: List) -> Outcome<Option<ProfileId>> {
    match call
        .attrs
        .require::<Attrs<'_>>(Attr::Prefix)?
        .get(PrefixAttr::Profile)?
    {
        Some(_) if list != List::Allowed => {
            Err(ReadError::Unexpected(PrefixAttr::Profile.name()).into())
        }
        name => Ok(nat.profiles.id_of(name)?),
    }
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
        let guard = ReadGuard::new();
        let profile = lists::members(nat, list).tag_for(prefix, &guard);
        return writer.put_some(PrefixAttr::Profile, nat.profiles.name_of(profile, &guard));
    }
    let usage = nat.pool.usage(prefix);
    writer.put_some(
        PrefixAttr::Draining,
        lists::is_draining(nat, prefix).then_some(()),
    )?;
    writer.put(PrefixAttr::Blocks, usage.blocks)?;
    writer.put(PrefixAttr::Ports, usage.ports)
}
