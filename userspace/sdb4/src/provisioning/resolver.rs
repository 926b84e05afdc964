// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the AFTR's address from its name.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6, ToSocketAddrs, UdpSocket};
use std::time::Duration;

use hickory_proto::op::{Header, Message, MessageType, Query};
use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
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
    read_reply(&buffer[..len], &query).filter(|addresses| !addresses.is_empty())
}

/// The addresses in a reply to `query`. `Message::from_vec` is avoided, since its parsers for every
/// type of record would add 30 kB to the program.
fn read_reply(bytes: &[u8], query: &Message) -> Option<Vec<Ipv6Addr>> {
    const CLASS_AND_TTL_LEN: usize = 6;
    let decoder = &mut BinDecoder::new(bytes);
    let header = Header::read(decoder).ok()?;
    let is_ours = header.message_type() == MessageType::Response
        && header.id() == query.id()
        && header.query_count() == 1
        && [Query::read(decoder).ok()?] == query.queries();
    is_ours.then_some(())?;
    let mut addresses = Vec::new();
    for _ in 0..header.answer_count() {
        Name::read(decoder).ok()?;
        let kind = RecordType::read(decoder).ok()?;
        decoder.read_slice(CLASS_AND_TTL_LEN).ok()?;
        let len = decoder.read_u16().ok()?.unverified();
        let data = decoder.read_slice(len.into()).ok()?.unverified();
        if kind == RecordType::AAAA {
            addresses.push(<[u8; 16]>::try_from(data).ok()?.into());
        }
    }
    Some(addresses)
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::rdata::{AAAA, CNAME};
    use hickory_proto::rr::{RData, Record};

    use super::*;

    #[test]
    fn only_a_whole_reply_to_our_query_gives_addresses() {
        let [alias, name] =
            ["aftr.example.", "one.example."].map(|name| Name::from_ascii(name).unwrap());
        let address: Ipv6Addr = "2001:db8::1".parse().unwrap();
        let mut query = Message::new();
        query
            .set_id(7)
            .add_query(Query::query(alias.clone(), RecordType::AAAA));
        let mut reply = query.clone();
        reply
            .set_message_type(MessageType::Response)
            .add_answer(Record::from_rdata(
                alias,
                60,
                RData::CNAME(CNAME(name.clone())),
            ))
            .add_answer(Record::from_rdata(name, 60, RData::AAAA(AAAA(address))));
        let bytes = reply.to_vec().unwrap();

        assert_eq!(read_reply(&bytes, &query), Some(vec![address]));
        assert!((0..bytes.len()).all(|len| read_reply(&bytes[..len], &query).is_none()));
        assert_eq!(read_reply(&query.to_vec().unwrap(), &query), None);
        assert_eq!(read_reply(&bytes, query.set_id(8)), None);
    }
}
