// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ALGs' side of the NAT: their control connections, and the mappings that those open.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::alg::{Alg, AlgSession, Pinholes, Rewrite};
use crate::engine::collections::hash_table::{HashTable, Key};
use crate::engine::counters::{Direction, Event, Reason};
use crate::engine::nat::allocate::picker::FIRST_USER_PORT;
use crate::engine::nat::allocate::port_runs::PortRequest;
use crate::engine::nat::session::flow::Protocol;
use crate::engine::nat::session::lease::{Lease, RemoteFilter};
use crate::engine::nat::session::mappings::{Inside, Kind, Outside};
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::{Context, Holder};
use crate::engine::packet::tcp::{Segment, ACK, SYN};

/// The control connections that are followed for one subscriber. Further ones pass as they are.
const MAX_CONVERSATIONS: u32 = 128;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ConnectionKey {
    outside: Outside,
    address: [u8; 4],
    port: u16,
}

impl Key for ConnectionKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let remote = (u64::from(u32::from_ne_bytes(self.address)) << 16) | u64::from(self.port);
        self.outside.words().into_iter().chain([remote])
    }
}

pub(crate) type AlgSessions = HashTable<ConnectionKey, AlgSession>;

/// A translated connection to the port of an ALG.
#[derive(Clone, Copy)]
pub struct ControlConnection<'a> {
    /// The ALG.
    pub alg: Alg,
    /// What gives the subscriber its public end.
    pub holder: Holder<'a>,
    /// The B4.
    pub b4: Ipv6Addr,
    /// That end.
    pub public: SocketAddrV4,
    /// The server.
    pub server: SocketAddrV4,
    /// The way of the segment at hand.
    pub direction: Direction,
}

impl<'a> ControlConnection<'a> {
    /// Whether the connection is followed. Its SYN decides that.
    pub fn is_followed(&self, cx: &Context<'a>, segment: Segment) -> bool {
        let is_followed = cx.nat.with(cx, self.holder.subscriber(), |subscriber| {
            let key = self.key(subscriber)?;
            if self.direction == Direction::Upstream && segment.has(SYN) && !segment.has(ACK) {
                subscriber.begin_conversation(key, self.alg, segment.sequence);
            }
            subscriber.state.alg_sessions.position(&key)
        });
        is_followed.flatten().is_some()
    }

    /// Follows one segment.
    #[inline(never)]
    pub fn follow(&self, cx: &Context<'a>, segment: Segment, data: &[u8]) {
        cx.nat.with(cx, self.holder.subscriber(), |subscriber| {
            let key = self.key(subscriber)?;
            let host = subscriber.state.mappings.inside_of(&key.outside)?;
            let mut session = *subscriber.state.alg_sessions.get(&key)?;
            let is_on = self.alg.is_on(cx.settings);
            let mut pinholes = Opener {
                subscriber,
                control: self,
                host,
            };
            session.follow(
                self.direction,
                segment,
                data,
                is_on.then_some(&mut pinholes as &mut dyn Pinholes),
            );
            *subscriber.state.alg_sessions.get_mut(&key)? = session;
            Some(())
        });
    }

    /// How a segment that has been followed must change, if it must.
    ///
    /// The result is large, so it is not on the stack while [`Self::follow`] opens ports.
    pub fn rewrite(&self, cx: &Context<'a>) -> Option<Rewrite> {
        cx.nat.with(cx, self.holder.subscriber(), |subscriber| {
            let key = self.key(subscriber)?;
            subscriber
                .state
                .alg_sessions
                .get(&key)?
                .rewrite(self.direction)
        })?
    }

    fn key(&self, subscriber: &Subscriber<'_, '_>) -> Option<ConnectionKey> {
        Some(ConnectionKey {
            outside: subscriber
                .state
                .mappings
                .outside(Protocol::Tcp, self.public)?,
            address: self.server.ip().octets(),
            port: self.server.port(),
        })
    }
}

impl<'a> Subscriber<'_, 'a> {
    fn begin_conversation(&mut self, key: ConnectionKey, alg: Alg, start: u32) -> Option<()> {
        let (mappings, alg_sessions) = (&self.state.mappings, &mut self.state.alg_sessions);
        if alg_sessions.get(&key).is_some_and(|old| old.start == start) {
            return None;
        }
        alg_sessions.remove(&key);
        let (_, mapping) = mappings.at(mappings.position(&mappings.inside_of(&key.outside)?)?)?;
        let is_wanted = mapping.kind == Kind::Translated && alg.is_on(self.cx.settings);
        (is_wanted && alg_sessions.count() < MAX_CONVERSATIONS).then_some(())?;
        alg_sessions
            .insert(key, AlgSession::new(alg, start))
            .ok()
            .map(drop)
    }

    /// Forgets those whose connections have ended.
    pub(crate) fn tidy_conversations(&mut self) {
        let (mappings, alg_sessions) = (&self.state.mappings, &mut self.state.alg_sessions);
        for position in (0..alg_sessions.count()).rev() {
            let is_over = |(key, _): (ConnectionKey, _)| {
                !mappings
                    .has_connection(key.outside, SocketAddrV4::new(key.address.into(), key.port))
            };
            if alg_sessions.at(position).is_some_and(is_over) {
                alg_sessions.remove_at(position);
            }
        }
    }

    /// A lease that lets in one more remote host.
    fn relate(&self, old: Lease, protocol: Protocol, remote: Ipv4Addr) -> Option<Lease> {
        let settings = self.cx.settings;
        let span = match protocol {
            Protocol::Tcp => settings.tcp_opening_timeout,
            Protocol::Gre => settings.tcp_timeout,
            _ => settings.udp_timeout,
        };
        let filters = if old.is_open(self.now) {
            old.filters
        } else {
            Default::default()
        };
        let mut lease = Lease {
            span,
            filters: filters.with(RemoteFilter::host(remote))?,
            ..old
        };
        lease.open_for(span, self.now);
        Some(lease)
    }

    /// Makes new mappings that only `remote` can reach, and returns the first.
    pub(crate) fn insert_related(
        &mut self,
        wanted: &PortRequest<'a>,
        remote: Ipv4Addr,
    ) -> Result<Outside, Reason> {
        self.check_limits(&wanted.flow())?;
        if self.room() < wanted.count.into() {
            return Err(Reason::MappingQuota);
        }
        let (first, _) = Some(self.find_vacancy(wanted)?)
            .filter(|&(_, len)| len == wanted.count)
            .ok_or(Reason::NoFreePort)?;
        // ESP has no port, so the public one names it on both sides.
        let inside = match wanted.inside.protocol {
            Protocol::Esp => wanted
                .inside
                .plus(first.port)
                .filter(|inside| self.state.mappings.position(inside).is_none()),
            _ => Some(wanted.inside),
        };
        let lease = self.relate(
            Lease {
                made_at: Some(0),
                ..Lease::default()
            },
            wanted.inside.protocol,
            remote,
        );
        let (inside, lease) = inside.zip(lease).ok_or(Reason::NoFreePort)?;
        self.insert_leased(inside, first, wanted.count, Kind::Related, lease)?;
        self.cx.environment.count(Event::AlgOpened);
        Ok(first)
    }

    /// Whether an ALG has opened the mapping, for this host and this remote one.
    pub(crate) fn is_related(&self, outside: Outside, host: Ipv4Addr, remote: Ipv4Addr) -> bool {
        let mappings = &self.state.mappings;
        let is_open = |lease: &Lease| {
            lease.span != 0
                && lease.is_open(self.now)
                && lease.filters.admit(SocketAddrV4::new(remote, 0))
        };
        mappings.leases.get(&outside).is_some_and(is_open)
            && mappings
                .inside_of(&outside)
                .is_some_and(|inside| *inside.end().ip() == host)
    }
}

struct Opener<'o, 's, 'a> {
    subscriber: &'o mut Subscriber<'s, 'a>,
    control: &'o ControlConnection<'a>,
    /// The control connection's end.
    host: Inside,
}

impl<'a> Opener<'_, '_, 'a> {
    fn wanted(&self, protocol: Protocol, port: u16, count: u16) -> Option<PortRequest<'a>> {
        let inside = Inside::new(
            self.host.softwire,
            protocol,
            SocketAddrV4::new(self.host(), port),
        );
        let ControlConnection { holder, b4, .. } = *self.control;
        (port >= FIRST_USER_PORT || protocol == Protocol::Gre).then_some(PortRequest {
            holder,
            b4,
            inside,
            count,
            keeps_parity: count == 2,
        })
    }

    fn related(&self, protocol: Protocol, port: u16) -> Option<Outside> {
        let outside = self
            .subscriber
            .state
            .mappings
            .outside(protocol, SocketAddrV4::new(self.public(), port))?;
        self.subscriber
            .is_related(outside, self.host(), *self.control.server.ip())
            .then_some(outside)
    }
}

impl Pinholes for Opener<'_, '_, '_> {
    fn host(&self) -> Ipv4Addr {
        *self.host.end().ip()
    }

    fn public(&self) -> Ipv4Addr {
        *self.control.public.ip()
    }

    fn open(&mut self, protocol: Protocol, port: u16) -> Option<SocketAddrV4> {
        let (wanted, remote) = (self.wanted(protocol, port, 1)?, *self.control.server.ip());
        let subscriber = &mut *self.subscriber;
        let Some(position) = subscriber.state.mappings.position(&wanted.inside) else {
            let outside = subscriber.insert_related(&wanted, remote).ok()?;
            return subscriber.state.mappings.public_end(outside);
        };
        let (_, &mapping) = subscriber.state.mappings.at(position)?;
        let is_the_operators = matches!(mapping.kind, Kind::Reserved | Kind::Requested);
        (!is_the_operators && mapping.outside.port >= FIRST_USER_PORT).then_some(())?;
        let old = subscriber
            .state
            .mappings
            .leases
            .get(&mapping.outside)
            .copied();
        let lease = subscriber.relate(old.unwrap_or_default(), protocol, remote)?;
        subscriber
            .state
            .mappings
            .set_lease(position, Kind::Related, lease, subscriber.now)?;
        subscriber.state.mappings.public_end(mapping.outside)
    }

    fn open_pair(&mut self, [rtp, rtcp]: [u16; 2]) -> Option<[u16; 2]> {
        let wanted = self
            .wanted(Protocol::Udp, rtp, 2)
            .filter(|_| rtp.checked_add(1) == Some(rtcp))?;
        let is_free = |step| {
            wanted
                .inside
                .plus(step)
                .is_some_and(|inside| self.subscriber.state.mappings.position(&inside).is_none())
        };
        if is_free(0) && is_free(1) {
            let first = self
                .subscriber
                .insert_related(&wanted, *self.control.server.ip())
                .ok()?;
            return Some([first.port, first.port.wrapping_add(1)]);
        }
        Some([
            self.open(Protocol::Udp, rtp)?.port(),
            self.open(Protocol::Udp, rtcp)?.port(),
        ])
    }

    fn inside_port(&self, protocol: Protocol, public: u16) -> Option<u16> {
        Some(
            self.subscriber
                .state
                .mappings
                .inside_of(&self.related(protocol, public)?)?
                .end()
                .port(),
        )
    }

    fn join_call(&mut self, public: u16, servers: u16) {
        if let Some(outside) = self.related(Protocol::Gre, public) {
            let host = Inside::new(
                self.host.softwire,
                Protocol::Gre,
                SocketAddrV4::new(self.host(), 0),
            );
            self.subscriber
                .add_passage(host, *self.control.server.ip(), servers.into(), outside);
        }
    }
}
