// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `state-get`, `state-add` and `share-set`, which carry state to a file or to a partner.

use super::{state, Call, Outcome, Refusal};
use crate::engine::nat::transfer::record::Piece;
use crate::engine::nat::transfer::{import, Scope, Sender, Tally, MAX_PIECE_LEN};
use crate::engine::nat::{Share, Walk};
use crate::engine::netlink::attr::{Bytes, ReadError};
use crate::engine::netlink::{Attr, TallyAttr};
use crate::engine::settings::Pair;
use crate::platform::relax;
use crate::sys::genl::{Page, Progress};

#[inline(never)]
pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, walk: &mut Walk) -> Outcome<Progress> {
    let aftr = call.device()?;
    let scope = call.attrs.get(Attr::Scope)?.unwrap_or(Scope::Save);
    if scope != Scope::Save && *walk == Walk::default() {
        let is_active = call.attrs.has(Attr::PartnerActive);
        call.handle(&aftr)?
            .with_context(|cx| {
                (cx.has_partner()).then(|| cx.nat.partner.begin_round(is_active, cx.seconds()))
            })
            .ok_or(Refusal::NoPartner)?;
    }
    let editor = aftr.editor.lock();
    state::dump(call, &aftr, page, walk, |writer, cx, walk| {
        writer.put_in_place(Attr::Piece, MAX_PIECE_LEN, |room| {
            walk.export(cx, &editor, scope, room)
        })
    })
}

#[inline(never)]
pub(super) fn add(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let handle = call.handle(&aftr)?;
    let sender = (call.attrs.get(Attr::Age)?).map_or(Sender::Partner, Sender::File);
    let pieces = || {
        call.attrs
            .all::<Bytes<'_>>(Attr::Piece)
            .map(|bytes| Piece::parse(bytes?.0).ok_or(ReadError::Invalid(Attr::Piece.name())))
    };
    pieces().try_for_each(|piece| piece.map(drop))?;
    let (editor, mut tally) = (aftr.editor.lock(), Tally::default());
    for piece in pieces().flatten() {
        handle.with_context(|cx| import(cx, &editor, &piece, sender, &mut tally));
        relax();
    }
    drop(editor);
    call.reply(|writer| {
        writer.put(Attr::Ifindex, handle.origin.ifindex)?;
        let mut counts = tally.iter().filter(|&(_, number)| number != 0);
        counts.try_for_each(|(count, number)| {
            writer.nest(Attr::Tally, |writer| {
                writer.put(TallyAttr::Kind, count)?;
                writer.put(TallyAttr::Count, number)
            })
        })
    })
}

#[inline(never)]
pub(super) fn set_share(call: &Call<'_>) -> Outcome {
    let (aftr, share) = (call.device()?, call.attrs.require(Attr::Share)?);
    let _writer = aftr.settings_writer.lock();
    call.handle(&aftr)?.with_context(|cx| {
        if cx.settings.pair == Pair::None {
            return Err(Refusal::NoPartner);
        } else if share == Share::All && cx.nat.partner.is_in_touch(cx.seconds()) {
            return Err(Refusal::PartnerInTouch);
        }
        cx.nat.pool.set_share(share);
        Ok(())
    })
}
