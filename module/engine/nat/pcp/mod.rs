// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mappings that a subscriber requests, by PCP or NAT-PMP (RFC 6887, 6886 and 7753).
//!
//! The daemon parses those protocols, and sends each request over netlink as a [`LeaseRequest`].
//! [`handle`] finds and locks the subscriber as a packet would. `grant` then creates, renews or ends
//! the leases, and the daemon gets a [`Grant`] or a [`Denied`] to answer with.

mod grant;
mod request;

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::address;
use crate::engine::nat::allocate::{port_runs, PortRequest};
use crate::engine::nat::session::{Inside, SoftwireId};
use crate::engine::nat::state::{admission, Context, Holder, Subscriber};
use crate::engine::packet::Protocol;

pub use request::{Denial, Denied, Grant, LeaseRequest};

/// A client at a B4 address that is not known yet should retry after this many seconds. By then, one
/// of its packets may have made the address known.
const RETRY_SECONDS: u32 = 30;

/// Carries out a request.
pub fn handle(cx: &Context<'_>, request: &LeaseRequest) -> Result<Grant, Denied> {
    let is_valid = matches!(request.protocol, Protocol::Tcp | Protocol::Udp)
        && (request.inside.port() != 0 || request.ends_lease());
    let holder = translator(cx, request.b4, *request.inside.ip()).filter(|_| is_valid);
    let mut seconds_left = None;
    let granted = holder.ok_or(Denial::NotTranslated).and_then(|holder| {
        with_b4(
            cx,
            holder,
            request.b4,
            request.may_move,
            |subscriber, softwire| {
                let inside = Inside::new(softwire, request.protocol, request.inside);
                let mappings = &subscriber.state.mappings;
                seconds_left = mappings
                    .get(&inside)
                    .and_then(|mapping| mappings.lifetime(mapping.outside, subscriber.now));
                match mappings.position(&inside) {
                    _ if request.inside.port() == 0 => {
                        Ok(grant::end_all(subscriber, request, inside))
                    }
                    Some(position) => grant::renew(subscriber, request, position),
                    None if request.ends_lease() => Ok(request.empty_grant()),
                    None => grant::create(subscriber, request, holder, inside),
                }
            },
        )
    });
    granted.map_err(|denial| {
        let lifetime = match denial {
            Denial::WrongNonce => seconds_left,
            Denial::SoftwireLimit => Some(RETRY_SECONDS),
            _ => None,
        };
        Denied { denial, lifetime }
    })
}

/// The address that a B4's private hosts are translated to. A subscriber of the pool that has no block
/// gets one for this.
pub fn public_address(cx: &Context<'_>, b4: Ipv6Addr) -> Result<Ipv4Addr, Denial> {
    let host = SocketAddrV4::new(address::B4_IPV4, 0);
    let holder = translator(cx, b4, *host.ip()).ok_or(Denial::NotTranslated)?;
    if let Some(row) = holder.row() {
        return Ok(row.ipv4());
    }
    with_b4(cx, holder, b4, true, |subscriber, softwire| {
        // ESP's space of ports is hardly ever full, so this borrows no block beyond the first.
        let request = PortRequest::single(holder, b4, Inside::new(softwire, Protocol::Esp, host));
        let any = port_runs::any_port(subscriber, &request)?;
        Ok(*grant::public_end(subscriber, any)?.ip())
    })
}

/// Where a translation of a B4's host would take its port from.
fn translator<'a>(cx: &Context<'a>, b4: Ipv6Addr, host: Ipv4Addr) -> Option<Holder<'a>> {
    let public = Some(host).filter(|&host| !cx.is_inside(host));
    match cx.identify(b4).filter(|_| !cx.is_blocked(b4))? {
        Holder::Row(row) => cx.translating_row(row.subscriber(), public),
        pool => public.is_none().then_some(pool),
    }
}

/// Runs `f` on the subscriber of `holder` with the softwire of `b4`, and learns that address if `f`
/// succeeds. Unless `may_move`, a subscriber that has another address is refused.
fn with_b4<'a, R>(
    cx: &Context<'a>,
    holder: Holder<'a>,
    b4: Ipv6Addr,
    may_move: bool,
    f: impl FnOnce(&mut Subscriber<'_, 'a>, SoftwireId) -> Result<R, Denial>,
) -> Result<R, Denial> {
    let result = cx.nat.with_or_create(cx, holder, |subscriber| {
        admission::check_current(subscriber, holder)?;
        let admission = admission::admit(subscriber, holder, b4)?;
        let has_a_b4 = subscriber.latest_b4(holder.configured_b4()).is_some();
        if admission.is_new && has_a_b4 && !may_move {
            return Err(Denial::SoftwireLimit);
        }
        let result = f(subscriber, admission.id);
        // Even a refused request may have borrowed a block, and a block needs its B4.
        if result.is_ok() || !subscriber.state.has_rows {
            admission::follow(subscriber, holder, b4, admission);
        }
        subscriber.tidy();
        result
    });
    result.map_err(|_| Denial::NoResources)?
}
