// SPDX-License-Identifier: GPL-2.0 OR MIT

//! ICMPv6 errors about the tunnel packets that the AFTR has sent (RFC 2473, section 8).

use super::answer::{self, Quoted};
use super::buffer::parse;
use super::{vrf, Path};
use crate::engine::counters::{Event, Reason};
use crate::engine::packet::icmpv6::{self, Problem, TunnelError};
use crate::engine::packet::ipv6;
use crate::engine::packet::transport::Quote;
use crate::engine::verdict::downstream::{holder_behind, relayed};
use crate::sys::netfilter::Incoming;
use crate::sys::route6;
use crate::sys::skb::{Readable, SkBuff};

/// Takes the ICMPv6 message at `offset` if it is about a tunnel packet.
#[cold]
pub(super) fn intercept(
    path: &Path<'_>,
    mut incoming: Incoming<'_>,
    outer: &ipv6::Header,
    offset: usize,
) {
    match parse(&mut incoming, |view| TunnelError::parse(view.skip(offset)?)) {
        Ok(Some(error)) if error.tunnel.aftr == outer.destination => {
            let admitted = match vrf::admits_error(path, incoming.interface(), error.tunnel) {
                true => incoming
                    .satisfies_ipsec()
                    .then_some(())
                    .ok_or(Reason::IpsecPolicy),
                false => Err(Reason::WrongUnderlay),
            };
            let mut skb = incoming.steal();
            match admitted.and_then(|()| relay(path, &mut skb, outer, &error)) {
                Ok(()) => skb.consume(),
                Err(reason) => path.discard(skb, reason, None),
            }
        }
        Ok(_) => {}
        Err(reason) => path.discard(incoming.steal(), reason, None),
    }
}

fn relay(
    path: &Path<'_>,
    skb: &mut SkBuff,
    outer: &ipv6::Header,
    error: &TunnelError,
) -> Result<(), Reason> {
    if !path.device.is_running() {
        return Err(Reason::DeviceDown);
    }
    let len = skb.size().saturating_sub(error.message_offset);
    let sum = skb.sum_from(error.message_offset);
    let pseudo_header = icmpv6::pseudo_header(outer, len);
    if sum.is_some_and(|sum| pseudo_header.and_word(sum).finish() != 0) {
        return Err(Reason::BadChecksum);
    }

    let offset = error.inner_offset.ok_or(Reason::StrayTunnelError)?;
    let (ip, quote) = parse(skb, |view| Quote::parse(view.skip(offset)?))?;
    let (holder, public) =
        holder_behind(&path.context(), error, &quote).ok_or(Reason::StrayTunnelError)?;
    path.aftr.stats.count_event(Event::TunnelError);

    if let Problem::TooBig(mtu) = error.problem {
        let (mtus, lifetime) = (
            &path.aftr.path_mtus,
            route6::mtu_lifetime(path.device.net()),
        );
        // Without memory, the sender is still told, and the next error is another chance.
        let _ =
            path.charged(|| mtus.learn(&path.context(), holder, error.tunnel.b4, mtu, lifetime));
    }
    if let Some(relayed) = relayed(error.problem, &ip, &quote) {
        let about = Quoted {
            skb,
            offset,
            ip: &ip,
            public,
        };
        answer::to_sender(path, relayed, holder, &about);
    }
    Ok(())
}
