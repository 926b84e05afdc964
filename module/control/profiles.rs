// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `profile-get`, `profile-add`, `profile-set`, `profile-del` and `subscriber-set`.

use super::{Call, Outcome, Refusal};
use crate::engine::nat::{lists, List};
use crate::engine::netlink::{profile, Attr};
use crate::engine::prefix::{Prefix, HOST_LEN};
use crate::engine::profiles::ProfileError;
use crate::platform::ReadGuard;
use crate::sys::genl::{Page, Progress};

/// `last` is the place of the last profile that has been written.
pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, last: &mut u8) -> Outcome<Progress> {
    let aftr = call.device()?;
    call.fill_page(page, |writer| {
        let guard = ReadGuard::new();
        let next = (aftr.nat.profiles.iter(&guard)).find(|(id, _)| id.get() > *last);
        let Some((id, next)) = next else {
            return Ok(Progress::Done);
        };
        writer.nest(Attr::Profile, |writer| profile::write(writer, next))?;
        *last = id.get();
        Ok(Progress::More)
    })
}

#[inline(never)]
pub(super) fn add(call: &Call<'_>) -> Outcome {
    let (aftr, new) = (
        call.device()?,
        profile::read(call.attrs.require(Attr::Profile)?)?,
    );
    let _editor = aftr.editor.lock();
    Ok(aftr.nat.profiles.add(&new)?)
}

#[inline(never)]
pub(super) fn set(call: &Call<'_>) -> Outcome {
    let (aftr, new) = (
        call.device()?,
        profile::read(call.attrs.require(Attr::Profile)?)?,
    );
    let _editor = aftr.editor.lock();
    let id = aftr.nat.profiles.find(new.name)?;
    Ok(aftr.nat.profiles.put(id, Some(&new))?)
}

#[inline(never)]
pub(super) fn del(call: &Call<'_>) -> Outcome {
    let (aftr, name) = (call.device()?, call.attrs.require(Attr::ProfileName)?);
    let _editor = aftr.editor.lock();
    let id = aftr.nat.profiles.find(name)?;
    let allowed = lists::members(&aftr.nat, List::Allowed).first_with(Some(id), &ReadGuard::new());
    match allowed.or_else(|| aftr.table.user_of(id)) {
        Some(user) => Err(ProfileError::InUse(user).into()),
        None => Ok(aftr.nat.profiles.put(id, None)?),
    }
}

#[inline(never)]
pub(super) fn assign(call: &Call<'_>) -> Outcome {
    let (aftr, named) = (call.device()?, call.attrs.require::<Prefix>(Attr::Prefix)?);
    let handle = call.handle(&aftr)?;
    let _editor = aftr.editor.lock();
    let profile = aftr
        .nat
        .profiles
        .id_of(call.attrs.get(Attr::ProfileName)?)?;
    handle.with_context(|cx| {
        let found = cx.table.locate(named.address()).map(|row| row.subscriber());
        let subscriber = found.filter(|found| [HOST_LEN, found.length()].contains(&named.length()));
        let subscriber = subscriber.ok_or(Refusal::NoSuchRow(named.address()))?;
        aftr.table.assign(subscriber, profile);
        aftr.nat.recheck(cx, subscriber);
        Ok(())
    })
}
