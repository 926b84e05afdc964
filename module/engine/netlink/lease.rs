// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Leases, and the datagrams that ask for them, on the wire.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::attr::{Attrs, Bytes, Full, ReadError, Writer};
use super::nat::{read_end, write_end};
use super::{DatagramAttr, FilterAttr, LeaseAttr};
use crate::engine::nat::pcp::{Denied, Grant, LeaseRequest};
use crate::engine::nat::{RemoteFilter, RemoteFilters};
use crate::engine::packet::ipv6::Tunnel;

const OUTSIDE: [LeaseAttr; 2] = [LeaseAttr::Ipv4, LeaseAttr::Port];
const INSIDE: [LeaseAttr; 2] = [LeaseAttr::InsideIpv4, LeaseAttr::InsidePort];
const SOURCE: [DatagramAttr; 2] = [DatagramAttr::Ipv4, DatagramAttr::Port];

/// Writes a request.
pub fn write_request(writer: &mut Writer<'_>, request: &LeaseRequest) -> Result<(), Full> {
    use LeaseAttr::*;
    writer.put(B4, request.b4)?;
    writer.put(Protocol, request.protocol)?;
    write_end(writer, INSIDE, request.inside)?;
    write_end(writer, OUTSIDE, request.suggested)?;
    writer.put(Lifetime, request.lifetime)?;
    writer.put(Nonce, Bytes(&request.nonce))?;
    writer.put(Count, request.count)?;
    writer.put_some(Peer, request.peer)?;
    let flags = [
        (MayMove, request.may_move),
        (Insist, request.insists),
        (KeepParity, request.keeps_parity),
        (ClearFilters, request.clears_filters),
    ];
    flags
        .into_iter()
        .try_for_each(|(flag, is_set)| writer.put_some(flag, is_set.then_some(())))?;
    request.filters.members().iter().try_for_each(|filter| {
        writer.nest(Filter, |writer| {
            writer.put(FilterAttr::Ipv4, Ipv4Addr::from(filter.address))?;
            writer.put(FilterAttr::Len, filter.len)?;
            writer.put(FilterAttr::Port, filter.port)
        })
    })
}

/// Reads a request.
pub fn read_request(attrs: Attrs<'_>) -> Result<LeaseRequest, ReadError> {
    use LeaseAttr::*;
    let add_filter = |filters: RemoteFilters, attrs: Result<Attrs<'_>, _>| {
        let attrs = attrs?;
        let filter = RemoteFilter {
            address: attrs.require::<Ipv4Addr>(FilterAttr::Ipv4)?.octets(),
            len: attrs.require(FilterAttr::Len)?,
            port: attrs.get(FilterAttr::Port)?.unwrap_or(0),
        };
        filters
            .with(filter)
            .filter(|_| filter.len <= 32)
            .ok_or(ReadError::Invalid(Filter.name()))
    };
    let nonce = attrs
        .get::<Bytes<'_>>(Nonce)?
        .map_or(Ok([0; 12]), |nonce| nonce.0.try_into());
    Ok(LeaseRequest {
        b4: attrs.require(B4)?,
        may_move: attrs.has(MayMove),
        protocol: attrs.require(Protocol)?,
        inside: read_end(attrs, INSIDE)?,
        suggested: SocketAddrV4::new(
            attrs.get(Ipv4)?.unwrap_or(Ipv4Addr::UNSPECIFIED),
            attrs.get(Port)?.unwrap_or(0),
        ),
        insists: attrs.has(Insist),
        lifetime: attrs.require(Lifetime)?,
        nonce: nonce.map_err(|_| ReadError::Invalid(Nonce.name()))?,
        count: attrs.get(Count)?.unwrap_or(1),
        keeps_parity: attrs.has(KeepParity),
        clears_filters: attrs.has(ClearFilters),
        filters: attrs
            .all(Filter)
            .try_fold(RemoteFilters::default(), add_filter)?,
        peer: attrs.get(Peer)?,
    })
}

/// Writes the grant or the refusal of a request.
pub fn write_outcome(writer: &mut Writer<'_>, outcome: &Result<Grant, Denied>) -> Result<(), Full> {
    let grant = match outcome {
        Ok(grant) => grant,
        Err(denied) => {
            writer.put(LeaseAttr::Denial, denied.denial)?;
            return writer.put_some(LeaseAttr::Lifetime, denied.lifetime);
        }
    };
    write_end(writer, OUTSIDE, grant.outside)?;
    writer.put(LeaseAttr::InsidePort, grant.inside_port)?;
    writer.put(LeaseAttr::Count, grant.count)?;
    writer.put(LeaseAttr::Lifetime, grant.lifetime)
}

/// Reads the grant or the refusal of a request.
pub fn read_outcome(attrs: Attrs<'_>) -> Result<Result<Grant, Denied>, ReadError> {
    if let Some(denial) = attrs.get(LeaseAttr::Denial)? {
        let lifetime = attrs.get(LeaseAttr::Lifetime)?;
        return Ok(Err(Denied { denial, lifetime }));
    }
    Ok(Ok(Grant {
        outside: read_end(attrs, OUTSIDE)?,
        inside_port: attrs.require(LeaseAttr::InsidePort)?,
        count: attrs.require(LeaseAttr::Count)?,
        lifetime: attrs.require(LeaseAttr::Lifetime)?,
    }))
}

/// Writes a datagram that came through a tunnel.
pub fn write_datagram(
    writer: &mut Writer<'_>,
    tunnel: Tunnel,
    source: SocketAddrV4,
    data: &[u8],
) -> Result<(), Full> {
    writer.put(DatagramAttr::B4, tunnel.b4)?;
    writer.put(DatagramAttr::Aftr, tunnel.aftr)?;
    write_end(writer, SOURCE, source)?;
    writer.put(DatagramAttr::Data, Bytes(data))
}

/// Reads a datagram that came through a tunnel.
pub fn read_datagram(attrs: Attrs<'_>) -> Result<(Tunnel, SocketAddrV4, &[u8]), ReadError> {
    let tunnel = Tunnel {
        b4: attrs.require(DatagramAttr::B4)?,
        aftr: attrs.require(DatagramAttr::Aftr)?,
    };
    Ok((
        tunnel,
        read_end(attrs, SOURCE)?,
        attrs.require::<Bytes<'_>>(DatagramAttr::Data)?.0,
    ))
}
