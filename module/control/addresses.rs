// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `address-get`.

use super::{write_into, Call, Outcome, Refusal};
use crate::engine::netlink::attr::Writer;
use crate::engine::netlink::Attr;
use crate::engine::table::Place;
use crate::platform::ReadGuard;
use crate::sys::genl::{Page, Progress};

/// Where the dump goes on.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    aftr: u32,
    ipv4: Place,
}

pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, next: &mut Cursor) -> Outcome<Progress> {
    let (ifindex, aftr) = (call.ifindex()?, call.device()?);
    page.set_generation(aftr.table_version());
    let guard = ReadGuard::new();
    let table = aftr.table.read(&guard);

    let mut progress = Progress::More;
    let fill = |writer: &mut Writer<'_>| {
        writer.put(Attr::Ifindex, ifindex)?;
        for address in table.aftrs_from(next.aftr as usize) {
            if writer.put(Attr::TableAftr, address).is_err() {
                return Ok(());
            }
            next.aftr = next.aftr.saturating_add(1);
        }
        let mut addresses = table.addresses_from(next.ipv4);
        match addresses.find(|&(_, address)| writer.put(Attr::TableIpv4, address).is_err()) {
            Some((left_over, _)) => next.ipv4 = left_over,
            None => progress = Progress::Done,
        }
        Ok(())
    };
    page.put(call.request, |buffer| write_into(buffer, fill))
        .ok_or(Refusal::PageTooSmall)?;
    Ok(progress)
}
