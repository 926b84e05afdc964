// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the AFTR's address from its name.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6, ToSocketAddrs, UdpSocket};
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, Query};
use hickory_proto::rr::{Name, RecordType};
use sdaftr_engine::address::is_tunnel_end;

use sdaftr_common::sockets::BUFFER_LEN;

const DNS_PORT: u16 = 53;
const TIMEOUT: Duration = Duration::from_secs(2);

/// The name's addresses, from the ISP's resolvers, or else from the system's.
///
/// The ISP's come first, since the system's resolvers may be reached only through the tunnel, or
/// not know the ISP's own names.
pub(crate) fn resolve(name: &str, resolvers: &[Ipv6Addr], wan: u32) -> Vec<Ipv6Addr> {
    let from_system = || {
        let found = (name, 0).to_socket_addrs().into_iter().flatten();
        let found = found.filter_map(|end| match end {
            SocketAddr::V6(end) => Some(*end.ip()),
            SocketAddr::V4(_) => None,
        });
        found.collect()
    };
    let from_isp = resolvers
        .iter()
        .find_map(|&resolver| ask(name, SocketAddrV6::new(resolver, DNS_PORT, 0, wan)));
    let mut addresses = from_isp.unwrap_or_else(from_system);
    addresses.retain(|&address| is_tunnel_end(address));
    addresses
}

fn ask(name: &str, resolver: SocketAddrV6) -> Option<Vec<Ipv6Addr>> {
    let mut query = Message::new();
    let question = Query::query(Name::from_ascii(format!("{name}.")).ok()?, RecordType::AAAA);
    query
        .set_id(rand::random())
        .set_recursion_desired(true)
        .add_query(question);

    let (socket, mut buffer) = (UdpSocket::bind("[::]:0").ok()?, [0; BUFFER_LEN]);
    socket
        .connect(resolver)
        .and_then(|()| socket.set_read_timeout(Some(TIMEOUT)))
        .ok()?;
    socket.send(&query.to_vec().ok()?).ok()?;
    let len = socket.recv(&mut buffer).ok()?;
    let reply = Message::from_vec(&buffer[..len]).ok()?;
    let is_ours = reply.message_type() == MessageType::Response
        && reply.id() == query.id()
        && reply.queries() == query.queries();
    let addresses: Vec<_> = reply
        .answers()
        .iter()
        .filter_map(|record| Some(record.data().as_aaaa()?.0))
        .collect();
    (is_ours && !addresses.is_empty()).then_some(addresses)
}
