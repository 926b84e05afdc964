// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes the segments of a control connection through its ALG.
//!
//! An ALG needs more of the stack than any other step. So [`edit`] and [`rewrite`] are not inlined,
//! and their frames are gone before the edited segment travels on.

use super::buffer::{parse_ipv4, verify_transport};
use super::Path;
use crate::engine::alg;
use crate::engine::counters::Reason;
use crate::engine::nat::ControlConnection;
use crate::engine::packet::transport::Payload;
use crate::engine::packet::Packet;
use crate::sys::skb::{Readable, SkBuff};

/// Gives each segment of the buffer to `then`, edited but not yet translated. If the ALG does not
/// follow the connection, `then` gets the buffer as it is.
pub(super) fn pass<'a>(
    path: &'a Path<'_>,
    connection: &ControlConnection<'a>,
    skb: SkBuff,
    packet: &mut Packet,
    then: impl Fn(SkBuff, &mut Packet),
) {
    let pass_one =
        |mut skb: SkBuff, packet: &mut Packet| match edit(path, connection, &mut skb, packet) {
            Ok(()) => then(skb, packet),
            Err(reason) => path.discard(skb, reason, Some(connection.holder)),
        };
    if !is_followed(path, connection, packet) {
        then(skb, packet);
    } else if skb.is_aggregate() {
        path.for_each_segment(skb, packet, connection.holder, pass_one);
    } else {
        pass_one(skb, packet);
    }
}

#[inline(never)]
fn is_followed<'a>(
    path: &'a Path<'_>,
    connection: &ControlConnection<'a>,
    packet: &Packet,
) -> bool {
    let Payload::Transport { tcp, .. } = packet.payload else {
        return false;
    };
    path.charged(|| connection.is_followed(&path.context(), tcp))
}

/// Shows a segment to the ALG, and replaces `skb` and `packet` if the ALG has edited the connection.
#[inline(never)]
fn edit<'a>(
    path: &'a Path<'_>,
    connection: &ControlConnection<'a>,
    skb: &mut SkBuff,
    packet: &mut Packet,
) -> Result<(), Reason> {
    skb.pull(skb.size())?;
    // An edited segment gets a new checksum, which would hide any damage.
    verify_transport(skb, packet)?;
    let (segment, data) = alg::split(packet, skb.head()).ok_or(Reason::Malformed)?;
    path.charged(|| connection.follow(&path.context(), segment, data));
    rewrite(path, connection, skb, packet)
}

#[inline(never)]
fn rewrite<'a>(
    path: &'a Path<'_>,
    connection: &ControlConnection<'a>,
    skb: &mut SkBuff,
    packet: &mut Packet,
) -> Result<(), Reason> {
    let mut rewrite = alg::Rewrite::default();
    if !connection.needs_rewrite(&path.context(), &mut rewrite) {
        return Ok(());
    }
    let len = rewrite
        .new_len(packet, skb.head())
        .ok_or(Reason::Malformed)?;
    let mut new = skb.blank_successor(len)?;
    rewrite
        .write(packet, skb.head(), new.writable(len.into())?)
        .ok_or(Reason::Malformed)?;
    core::mem::replace(skb, new).consume();
    *packet = parse_ipv4(skb)?;
    Ok(())
}
