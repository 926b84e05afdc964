// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Blocks of the pool in a piece, and how a pair agrees that one is free.
//!
//! A node that is done with a block *returns* it: the subscriber loses it, but nobody else can borrow it
//! yet. The partner answers by returning the block too, or by sending it again if it has flows there.
//! Only after that answer is the block free. So no node lends a block that the other may still use.

use core::net::SocketAddrV4;

use super::export::put;
use super::import::{Importer, Sender};
use super::record::{BlockRecord, Offset, Piece, Tag};
use super::tally::{Count, Tally};
use crate::engine::collections::fields::Encoder;
use crate::engine::nat::pool::Share;
use crate::engine::nat::session::{has_lapsed, Part, PortSetId, PortSetUsage, Sharing, Source};
use crate::engine::nat::state::{Context, Subscriber};

/// Writes a record for each block. `round` is set if the partner gets them.
pub(super) fn write(
    subscriber: &mut Subscriber<'_, '_>,
    round: Option<u32>,
    is_first_piece: bool,
    out: &mut Encoder<'_>,
) -> Option<()> {
    let port_sets = &mut subscriber.state.mappings.port_sets;
    for id in port_sets.ids() {
        let Some((ports, set)) = (port_sets.get_mut(id)).and_then(|set| Some((set.block()?, set)))
        else {
            continue;
        };
        match (round, set.sharing) {
            (None, Sharing::Returned(_)) => continue,
            (Some(_), Sharing::Private) => set.sharing = Sharing::Shared,
            // A later piece is dropped if it has no items, so only the first surely arrives.
            (Some(_), Sharing::Returned(_)) if is_first_piece => {
                set.sharing = Sharing::Returned(round);
            }
            _ => {}
        }
        let record = BlockRecord {
            address: set.address,
            ports,
            is_retired: !set.is_active_block(),
            is_returned: set.is_returned(),
            idle_since: (set.mappings == 0).then(|| Offset::of(set.idle_since, subscriber.now)),
        };
        put(out, Tag::Block, &record)?;
    }
    Some(())
}

/// Frees the returned blocks that the partner has confirmed, and tells whether others remain.
pub(super) fn release_confirmed(
    subscriber: &mut Subscriber<'_, '_>,
    is_confirmed: impl Fn(Option<u32>) -> bool,
) -> bool {
    let mut has_returned = false;
    for id in subscriber.state.mappings.port_sets.ids() {
        let set = subscriber.state.mappings.port_sets.get(id);
        match set.map(|set| set.sharing) {
            Some(Sharing::Returned(sent_in)) if is_confirmed(sent_in) => subscriber.release(id),
            Some(Sharing::Returned(_)) => has_returned = true,
            _ => {}
        }
    }
    has_returned
}

/// Takes the piece's blocks from any other subscribers who must give way. No lock may be held.
///
/// Two subscribers can have one block only after a partner was wrongly declared down, or after an old
/// file was restored. The partner's subscriber wins, unless only this node has flows in the block.
pub(super) fn make_way(cx: &Context<'_>, piece: &Piece<'_>, sender: Sender, tally: &mut Tally) {
    for record in piece.header::<BlockRecord>(Tag::Block) {
        let end = SocketAddrV4::new(record.address, record.ports.first);
        let other = cx.borrower_of(end).map(|holder| holder.subscriber());
        let Some(other) = other.filter(|&other| other != piece.subscriber.prefix) else {
            continue;
        };
        cx.nat.with(cx, other, |other| {
            let (id, set) = other.state.mappings.port_sets.holding(end)?;
            let is_outranked = is_used_there(piece, &record) || !is_used_here(other, set);
            let gives_way = sender == Sender::Partner && (set.is_returned() || is_outranked);
            (gives_way && !record.is_returned).then_some(())?;
            tally.add(Count::BlocksDisplaced, (!set.is_returned()).into());
            other.release(id);
            Some(())
        });
    }
}

/// Merges one block. `None` says that it was left out.
pub(super) fn import(importer: &mut Importer<'_, '_, '_>, record: &BlockRecord) -> Option<()> {
    let subscriber = &mut *importer.subscriber;
    let end = SocketAddrV4::new(record.address, record.ports.first);
    let found = subscriber.state.mappings.port_sets.holding(end);
    let id = match found.map(|(id, set)| (id, *set)) {
        Some((_, set)) if set.block() != Some(record.ports) => return None,
        Some((id, set)) if record.is_returned => {
            answer_return(subscriber, id, &set);
            return Some(());
        }
        None if record.is_returned => return Some(()),
        _ if !importer.is_served || subscriber.state.has_rows => return None,
        Some((id, set)) if !set.is_returned() => id,
        Some((id, _))
            if importer.sender == Sender::Partner && is_used_there(importer.piece, record) =>
        {
            take_back_into_use(subscriber, id, record)?
        }
        // The partner still has the block, so it has not answered the return, and must hear of it again.
        Some((id, _)) if importer.sender == Sender::Partner => {
            let mappings = &mut subscriber.state.mappings;
            mappings.port_sets.get_mut(id)?.sharing = Sharing::Returned(None);
            mappings.changes.note(Part::Header);
            return Some(());
        }
        Some(_) => return Some(()),
        None if importer.sender != Sender::Partner && may_be_lent_there(subscriber.cx, record) => {
            return None
        }
        None => {
            let since = (record.idle_since).map(|since| since.past(importer.exported_at));
            let (rest, now) = (subscriber.cx.settings.block_rest, subscriber.now);
            // The partner must hear of a rested block too, since it must not lend that.
            if importer.sender != Sender::Partner
                && since.is_some_and(|since| has_lapsed(since, rest, now))
            {
                return Some(());
            }
            let id = subscriber.borrow_exactly(record.address, record.ports)?;
            subscriber.state.mappings.port_sets.get_mut(id)?.idle_since = since.unwrap_or(now);
            importer.tally.add(Count::Blocks, 1);
            id
        }
    };
    let set = importer.subscriber.state.mappings.port_sets.get_mut(id)?;
    set.sharing = Sharing::Shared;
    if record.is_retired {
        set.source = Source::RetiredBlock(record.ports);
    }
    Some(())
}

/// Whether the partner could be lending a block of a file just now. A new device cannot tell, and leaves
/// that to its first round.
fn may_be_lent_there(cx: &Context<'_>, record: &BlockRecord) -> bool {
    let pool = &cx.nat.pool;
    pool.share(cx.settings) != Share::Nothing
        && !pool.has_in_share(record.address, record.ports, cx.settings)
}

fn is_used_there(piece: &Piece<'_>, record: &BlockRecord) -> bool {
    piece.subscriber.is_own && record.idle_since.is_none()
}

fn is_used_here(subscriber: &Subscriber<'_, '_>, set: &PortSetUsage) -> bool {
    set.mappings != 0 && subscriber.state.mappings.slots.has_own()
}

fn answer_return(subscriber: &mut Subscriber<'_, '_>, id: PortSetId, set: &PortSetUsage) {
    match is_used_here(subscriber, set) {
        true => subscriber.state.mappings.changes.note(Part::Header),
        false => subscriber.return_block(id),
    }
}

fn take_back_into_use(
    subscriber: &mut Subscriber<'_, '_>,
    id: PortSetId,
    record: &BlockRecord,
) -> Option<PortSetId> {
    *subscriber.state.mappings.port_sets.get_mut(id)? =
        PortSetUsage::of_block(record.address, record.ports, subscriber.now);
    subscriber.announce_block(id)
}
