// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `address-get`.

use super::{Call, Outcome};
use crate::engine::netlink::Attr;
use crate::engine::table::Place;
use crate::platform::ReadGuard;
use crate::sys::genl::{Page, Progress};

/// Where the dump goes on.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    aftr: u32,
    ipv4: Place,
}

pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, next: &mut Cursor) -> Outcome<Progress> {
    let aftr = call.device()?;
    page.set_generation(aftr.table_version());
    let guard = ReadGuard::new();
    let table = aftr.table.read(&guard);

    call.fill_page(page, |writer| {
        for address in table.aftrs_from(next.aftr as usize) {
            writer.put(Attr::TableAftr, address)?;
            next.aftr = next.aftr.saturating_add(1);
        }
        for (place, address) in table.addresses_from(next.ipv4) {
            next.ipv4 = place;
            writer.put(Attr::TableIpv4, address)?;
        }
        Ok(Progress::Done)
    })
}
