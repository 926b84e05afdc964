// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes the segments of a control connection through its ALG.

use super::{parse_ipv4, verify_transport, Path};
use crate::engine::alg;
use crate::engine::counters::Reason;
use crate::engine::nat::ControlConnection;
use crate::engine::packet::transport::Payload;
use crate::engine::packet::Packet;
use crate::sys::skb::{Readable, SkBuff};

/// Whether the packet must go through [`pass`].
#[cold]
pub(super) fn is_followed<'a>(
    path: &'a Path<'_>,
    control: &ControlConnection<'a>,
    packet: &Packet,
) -> bool {
    matches!(packet.payload, Payload::Transport { tcp, .. } if path.charged(|| control.is_followed(&path.context(), tcp)))
}

/// Gives each segment of the buffer to `then`, edited but not yet translated.
#[cold]
pub(super) fn pass<'a>(
    path: &'a Path<'_>,
    control: &ControlConnection<'a>,
    skb: SkBuff,
    packet: &Packet,
    then: impl Fn(SkBuff, Packet),
) {
    let pass_one = |mut skb: SkBuff, packet: &Packet| match edit(path, control, &mut skb, packet) {
        Ok(packet) => then(skb, packet),
        Err(reason) => path.discard(skb, reason, Some(control.holder)),
    };
    match skb.is_aggregate() {
        true => path.for_each_segment(skb, packet, control.holder, pass_one),
        false => pass_one(skb, packet),
    }
}

#[inline(never)]
fn edit<'a>(
    path: &'a Path<'_>,
    control: &ControlConnection<'a>,
    skb: &mut SkBuff,
    packet: &Packet,
) -> Result<Packet, Reason> {
    skb.pull(skb.size())?;
    // A new checksum would make a damaged segment look sound.
    verify_transport(skb, packet)?;
    let (segment, data) = alg::split(packet, skb.head()).ok_or(Reason::Malformed)?;
    path.charged(|| control.follow(&path.context(), segment, data));
    rewrite(path, control, skb, packet)
}

#[inline(never)]
fn rewrite<'a>(
    path: &'a Path<'_>,
    control: &ControlConnection<'a>,
    skb: &mut SkBuff,
    packet: &Packet,
) -> Result<Packet, Reason> {
    let Some(rewrite) = &control.rewrite(&path.context()) else {
        return Ok(*packet);
    };
    let len = rewrite
        .new_len(packet, skb.head())
        .ok_or(Reason::Malformed)?;
    let mut new = skb.blank_successor(len)?;
    rewrite
        .write(packet, skb.head(), new.writable(len.into())?)
        .ok_or(Reason::Malformed)?;
    core::mem::replace(skb, new).consume();
    parse_ipv4(skb)
}
