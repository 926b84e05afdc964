// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns PCP and NAT-PMP requests into leases in the module, and the module's answers into
//! responses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::address::{is_b4_only, B4_IPV4};
use sdaftr_engine::nat::pcp::{Denial, Grant, LeaseRequest};
use sdaftr_engine::nat::RemoteFilters;
use sdaftr_engine::packet::Protocol;
use sdaftr_protocols::natpmp::{self, Code};
use sdaftr_protocols::pcp::{self, Failure, Mapping, Request};

use crate::config::{PcpConfig, ThirdParty};
use crate::daemon::worker::Kernel;
use crate::model::{Prefix, PrefixList, Selector};
use sdaftr_common::error::Result;

/// A request, with what is known of its sender.
pub(super) struct Exchange<'a> {
    pub(super) kernel: &'a mut Kernel,
    pub(super) config: &'a PcpConfig,
    pub(super) b4: Ipv6Addr,
    /// The request's IPv4 source. `None` if the request came over IPv6.
    pub(super) host: Option<Ipv4Addr>,
    /// The seconds for which the module would deny the request again, if the module has said.
    pub(super) denied_for: Option<u32>,
}

impl Exchange<'_> {
    /// The response to a datagram. Only a subscriber gets one.
    pub(super) fn answer(&mut self, datagram: &[u8]) -> Result<Option<Vec<u8>>> {
        let old = self
            .host
            .filter(|_| natpmp::is_its_version(datagram))
            .map(|host| (host, natpmp::Request::read(datagram)));
        let wants_address = matches!(old, Some((_, Some(natpmp::Request::Address))));
        let Some(served) =
            self.kernel
                .client
                .served(&self.kernel.device, self.b4, wants_address)?
        else {
            return Ok(None);
        };
        let epoch = served.epoch;
        Ok(Some(
            match (
                old,
                Request::read(datagram, self.host.map_or(self.b4.into(), IpAddr::V4)),
            ) {
                (Some((_, Some(natpmp::Request::Address))), _) => {
                    natpmp::address_response(served.address, epoch)
                }
                (Some((_, Some(natpmp::Request::Unsupported))), _) => {
                    natpmp::unsupported_response(datagram)
                }
                (Some((host, Some(natpmp::Request::Map(map)))), _) => {
                    self.map_for_natpmp(host, map, epoch)?
                }
                (Some((_, None)), _) | (None, None) => return Ok(None),
                (None, Some(Err(failure))) => failure.response(datagram, self.denied_for, epoch),
                (None, Some(Ok(Request::Announce))) => pcp::announcement(epoch),
                (None, Some(Ok(Request::Mapping(mapping)))) => match self.map(&mapping)? {
                    Ok(grant) => mapping.response(&grant, epoch),
                    Err(failure) => failure.response(datagram, self.denied_for, epoch),
                },
            },
        ))
    }

    fn request(
        &self,
        protocol: Protocol,
        inside: SocketAddrV4,
        suggested: SocketAddrV4,
        lifetime: u32,
    ) -> LeaseRequest {
        LeaseRequest {
            b4: self.b4,
            // Any host of the subscriber's prefix can ask over IPv6, and must not take the tunnel away.
            may_move: self.host.is_some(),
            protocol,
            inside,
            suggested,
            insists: false,
            lifetime,
            nonce: [0; 12],
            count: 1,
            keeps_parity: false,
            clears_filters: false,
            filters: RemoteFilters::default(),
            peer: None,
        }
    }

    fn lease(&mut self, request: &LeaseRequest) -> Result<Result<Grant, Denial>> {
        let outcome = self.kernel.client.set_lease(&self.kernel.device, request)?;
        self.denied_for = outcome.err().and_then(|denied| denied.lifetime);
        Ok(outcome.map_err(|denied| denied.denial))
    }

    fn map_for_natpmp(
        &mut self,
        host: Ipv4Addr,
        asked: natpmp::Map,
        epoch: u32,
    ) -> Result<Vec<u8>> {
        let (inside, lifetime) = (
            SocketAddrV4::new(host, asked.inside_port),
            asked.lifetime.min(self.config.max_lifetime),
        );
        let suggested = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, asked.public_port);
        let (code, public_port, lifetime) =
            match self.lease(&self.request(asked.protocol, inside, suggested, lifetime))? {
                Ok(grant) if lifetime != 0 => {
                    let skipped = asked.inside_port.wrapping_sub(grant.inside_port);
                    (
                        Code::Success,
                        grant.outside.port().wrapping_add(skipped),
                        lifetime,
                    )
                }
                Ok(_) | Err(Denial::NotLeased) => (Code::Success, 0, 0),
                Err(Denial::Quota | Denial::NoResources) => (Code::OutOfResources, 0, 0),
                Err(_) => (Code::Refused, 0, 0),
            };
        Ok(natpmp::map_response(
            natpmp::Map {
                public_port,
                lifetime,
                ..asked
            },
            code,
            epoch,
        ))
    }

    fn may_name_another(&mut self) -> Result<bool> {
        match (self.config.third_party, self.host) {
            (ThirdParty::Nobody, _) => Ok(false),
            (ThirdParty::B4, Some(host)) if !is_b4_only(host) => Ok(!self.is_in_lan(host)?),
            _ => Ok(true),
        }
    }

    /// Whether a request's source is a host behind the CPE, and not the CPE's own public address.
    fn is_in_lan(&mut self, host: Ipv4Addr) -> Result<bool> {
        let Kernel { client, device, .. } = &mut *self.kernel;
        let is_in_ranges = device.options.inside_ranges().contains(host);
        if is_in_ranges == host.is_private() {
            return Ok(is_in_ranges);
        }
        // An operator can give out addresses of `inside-ranges`, such as those of 100.64.0.0/10.
        let rows = client.rows(device, Some(&Selector::of(self.b4)))?;
        let pool = client.prefixes(device, PrefixList::Pool)?;
        let address = Prefix::new(host.into(), 32).bits;
        let is_public = rows.iter().any(|(row, _)| row.ipv4() == host)
            || pool
                .iter()
                .any(|member| member.prefix.bits.overlaps(address));
        Ok(!is_public)
    }

    fn map(&mut self, asked: &Mapping) -> Result<Result<Grant, Failure>> {
        let host = match asked.third_party {
            Some(_) if !self.may_name_another()? => return Ok(Err(Failure::UnsupportedOption)),
            Some(IpAddr::V6(_)) => return Ok(Err(Failure::NotAuthorized)),
            Some(IpAddr::V4(host)) => host,
            None => self.host.unwrap_or(B4_IPV4),
        };
        let lifetime = match asked.lifetime {
            0 => 0,
            lifetime => lifetime.clamp(self.config.min_lifetime, self.config.max_lifetime),
        };
        let known =
            Protocol::from_number(asked.protocol).filter(|&protocol| protocol != Protocol::Icmp);
        let protocols = match known {
            None if asked.protocol == 0 && asked.port_set.is_some() => {
                return self.static_set(asked, lifetime)
            }
            _ if asked.inside_port == 0 && lifetime != 0 => {
                return Ok(Err(Failure::UnsupportedProtocol))
            }
            None if asked.protocol == 0 => vec![Protocol::Tcp, Protocol::Udp],
            None => return Ok(Err(Failure::UnsupportedProtocol)),
            Some(protocol) => vec![protocol],
        };
        let mut outcome = Err(Denial::NotTranslated);
        for protocol in protocols {
            outcome = self.lease(&LeaseRequest {
                insists: asked.insists,
                nonce: asked.nonce,
                count: asked.port_set.map_or(1, |set| set.size),
                keeps_parity: asked.port_set.is_some_and(|set| set.keeps_parity),
                clears_filters: asked.clears_filters,
                filters: asked.filters,
                peer: asked.peer.map(|peer| *peer.ip()),
                ..self.request(
                    protocol,
                    SocketAddrV4::new(host, asked.inside_port),
                    asked.suggested,
                    lifetime,
                )
            })?;
        }
        Ok(match outcome {
            // The response to a deletion repeats the request's fields.
            Ok(grant) if lifetime == 0 && asked.peer.is_none() => Ok(Grant {
                outside: asked.suggested,
                inside_port: asked.inside_port,
                count: 1,
                ..grant
            }),
            Ok(grant) => Ok(grant),
            Err(Denial::NotTranslated)
                if asked.port_set.is_some() && asked.third_party.is_none() =>
            {
                return self.static_set(asked, lifetime)
            }
            Err(
                Denial::NotTranslated
                | Denial::WrongNonce
                | Denial::NotLeased
                | Denial::SoftwireLimit,
            ) => Err(Failure::NotAuthorized),
            Err(Denial::Quota) => Err(Failure::UserExceededQuota),
            Err(Denial::NoResources) => Err(Failure::NoResources),
            Err(Denial::Unavailable) => Err(Failure::CannotProvideExternal),
            Err(Denial::TooManyFilters) => Err(Failure::ExcessiveRemotePeers),
        })
    }

    /// The first run of a B4's own ports among those that it asks for (RFC 7753, section 5.2).
    fn static_set(&mut self, asked: &Mapping, lifetime: u32) -> Result<Result<Grant, Failure>> {
        let (rows, _) = self.kernel.rows_of(self.b4)?;
        let lowest = asked.inside_port.max(1);
        let highest =
            lowest.saturating_add(asked.port_set.map_or(0, |set| set.size.saturating_sub(1)));
        let runs = rows.iter().flat_map(|row| row.fields.ports.shape().runs());
        let overlaps = runs
            .map(|run| (run.first.max(lowest), run.last.min(highest)))
            .filter(|(first, last)| first <= last);
        let grant = overlaps
            .min()
            .zip(rows.first())
            .filter(|_| lifetime != 0)
            .map(|((first, last), row)| Grant {
                outside: SocketAddrV4::new(row.ipv4(), first),
                inside_port: first,
                count: last - first + 1,
                lifetime,
            });
        Ok(grant.ok_or(Failure::NotAuthorized))
    }
}
