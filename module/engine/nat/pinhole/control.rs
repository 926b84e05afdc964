// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The control connections of FTP, RTSP and PPTP.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::open;
use crate::engine::alg::{Alg, AlgSession, Pinholes, Rewrite};
use crate::engine::counters::Direction;
use crate::engine::nat::allocate::PortRequest;
use crate::engine::nat::session::{ConnectionKey, GreEspKey, Inside, Kind, Outside, Part};
use crate::engine::nat::state::{Context, Holder, Subscriber};
use crate::engine::packet::tcp::{Segment, ACK, SYN};
use crate::engine::packet::Protocol;
use crate::engine::ports::FIRST_USER_PORT;

/// A translated TCP connection to the server port of an ALG, as one of its segments shows it.
#[derive(Clone, Copy)]
pub struct ControlConnection<'a> {
    /// The ALG.
    pub alg: Alg,
    /// The subscriber, and where it gets its ports.
    pub holder: Holder<'a>,
    /// The subscriber's B4.
    pub b4: Ipv6Addr,
    /// The connection's outside address and port.
    pub public: SocketAddrV4,
    /// The server's address and port.
    pub server: SocketAddrV4,
    /// The direction of the segment.
    pub direction: Direction,
}

impl<'a> ControlConnection<'a> {
    /// Whether the ALG follows the connection. The host's SYN decides that, in this call.
    pub fn is_followed(&self, cx: &Context<'a>, segment: Segment) -> bool {
        self.with_key(cx, |subscriber, key| {
            if self.direction == Direction::Upstream && segment.has(SYN) && !segment.has(ACK) {
                self.begin(subscriber, key, segment.sequence);
            }
            subscriber.state.alg_sessions.get(key).map(drop)
        })
        .is_some()
    }

    /// Reads one segment, opens the pinholes that it asks for, and notes how it must be edited.
    #[inline(never)]
    pub fn follow(&self, cx: &Context<'a>, segment: Segment, data: &[u8]) {
        self.with_key(cx, |subscriber, key| {
            let host = note_alg_change(subscriber, key.outside())?;
            // Opening a pinhole borrows the whole subscriber, so the sessions are moved out meanwhile.
            let mut sessions = core::mem::take(&mut subscriber.state.alg_sessions);
            let mut opener = PinholeOpener {
                subscriber,
                connection: self,
                host,
            };
            let pinholes = self.alg.is_on(cx.settings).then_some(&mut opener);
            if let Some(session) = sessions.get_mut(key) {
                session.follow(self.direction, segment, data, pinholes);
            }
            subscriber.state.alg_sessions = sessions;
            Some(())
        });
    }

    /// Whether a segment that has been through [`Self::follow`] must be edited. If so, `rewrite` gets
    /// the edits. It is filled in place because returning it would put several copies on the stack.
    pub fn needs_rewrite(&self, cx: &Context<'a>, rewrite: &mut Rewrite) -> bool {
        let is_needed = self.with_key(cx, |subscriber, key| {
            Some(
                subscriber
                    .state
                    .alg_sessions
                    .get(key)?
                    .needs_rewrite(self.direction, rewrite),
            )
        });
        is_needed == Some(true)
    }

    fn with_key<R>(
        &self,
        cx: &Context<'a>,
        f: impl FnOnce(&mut Subscriber<'_, 'a>, ConnectionKey) -> Option<R>,
    ) -> Option<R> {
        cx.nat.with(cx, self.holder.subscriber(), |subscriber| {
            let outside = subscriber
                .state
                .mappings
                .outside(Protocol::Tcp, self.public)?;
            f(subscriber, ConnectionKey::new(outside, self.server))
        })?
    }

    /// Starts a session for the SYN with the number `start`, unless that SYN is a retransmission.
    fn begin(&self, subscriber: &mut Subscriber<'_, 'a>, key: ConnectionKey, start: u32) {
        let (mappings, sessions) = (
            &subscriber.state.mappings,
            &mut subscriber.state.alg_sessions,
        );
        if sessions.get(key).is_some_and(|old| old.start == start) {
            return;
        }
        sessions.remove(key);
        let mapping = mappings.by_outside(&key.outside());
        if mapping.is_some_and(|(_, mapping)| mapping.kind == Kind::Translated)
            && self.alg.is_on(subscriber.cx.settings)
        {
            sessions.insert(key, AlgSession::new(self.alg, start));
        }
    }
}

/// Has the partner told of the ALGs' state, and returns the inside end of the control connection.
#[inline(never)]
fn note_alg_change(subscriber: &mut Subscriber<'_, '_>, outside: Outside) -> Option<Inside> {
    let mappings = &mut subscriber.state.mappings;
    let (position, mapping) = mappings.by_outside(&outside)?;
    mappings.note_change(position);
    mappings.changes.note(Part::Algs);
    Some(mapping.inside)
}

/// Opens pinholes between the host and the server of one control connection, and no others.
struct PinholeOpener<'o, 's, 'a> {
    subscriber: &'o mut Subscriber<'s, 'a>,
    connection: &'o ControlConnection<'a>,
    /// The control connection's inside end.
    host: Inside,
}

impl<'a> PinholeOpener<'_, '_, 'a> {
    fn server(&self) -> Ipv4Addr {
        *self.connection.server.ip()
    }

    /// A request for ports of the host, unless they are system ports, which no ALG may expose.
    fn request(&self, protocol: Protocol, port: u16, count: u16) -> Option<PortRequest<'a>> {
        (port >= FIRST_USER_PORT || protocol == Protocol::Gre).then_some(PortRequest {
            holder: self.connection.holder,
            b4: self.connection.b4,
            inside: self.host.with_port(protocol, port),
            count,
            keeps_parity: count == 2,
        })
    }

    /// The open pinhole between the host and the server that has this public port.
    fn pinhole(&self, protocol: Protocol, port: u16) -> Option<Outside> {
        let mappings = &self.subscriber.state.mappings;
        let outside = mappings.outside(protocol, SocketAddrV4::new(self.public(), port))?;
        mappings
            .is_pinhole(outside, self.host(), self.server(), self.subscriber.now)
            .then_some(outside)
    }
}

impl Pinholes for PinholeOpener<'_, '_, '_> {
    fn host(&self) -> Ipv4Addr {
        self.host.host()
    }

    fn public(&self) -> Ipv4Addr {
        *self.connection.public.ip()
    }

    fn open(&mut self, protocol: Protocol, port: u16) -> Option<SocketAddrV4> {
        let (request, server) = (self.request(protocol, port, 1)?, self.server());
        let outside = match self.subscriber.state.mappings.position(&request.inside) {
            Some(position) => open::on_existing_mapping(self.subscriber, position, server)?,
            None => open::on_new_mappings(self.subscriber, &request, server).ok()?,
        };
        self.subscriber.state.mappings.public_end(outside)
    }

    fn open_pair(&mut self, [rtp, rtcp]: [u16; 2]) -> Option<[u16; 2]> {
        let request = self
            .request(Protocol::Udp, rtp, 2)
            .filter(|_| rtp.checked_add(1) == Some(rtcp))?;
        let (mappings, server) = (&self.subscriber.state.mappings, self.server());
        if mappings.is_free(request.inside, 0) && mappings.is_free(request.inside, 1) {
            let first = open::on_new_mappings(self.subscriber, &request, server).ok()?;
            return Some([first.port, first.port.wrapping_add(1)]);
        }
        Some([
            self.open(Protocol::Udp, rtp)?.port(),
            self.open(Protocol::Udp, rtcp)?.port(),
        ])
    }

    fn inside_port(&self, protocol: Protocol, public: u16) -> Option<u16> {
        let inside = self
            .subscriber
            .state
            .mappings
            .inside_of(&self.pinhole(protocol, public)?)?;
        Some(inside.end().port())
    }

    fn join_call(&mut self, public_id: u16, server_id: u16) {
        if let Some(outside) = self.pinhole(Protocol::Gre, public_id) {
            let key = GreEspKey::new(
                self.host.with_port(Protocol::Gre, 0),
                self.server(),
                server_id.into(),
            );
            self.subscriber.state.gre_esp_flows.insert(key, outside);
        }
    }
}
