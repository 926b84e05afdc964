// SPDX-License-Identifier: GPL-2.0 OR MIT

//! PCP and NAT-PMP. The input is a datagram from [`HOST`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::address::is_routable;
use sdaftr_engine::nat::pcp::Grant;
use sdaftr_protocols::natpmp;
use sdaftr_protocols::pcp::{self, Failure, Mapping, Request};

use crate::wire::{hex, long, word};

const HOST: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2));
const PUBLIC: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 1), 2000);
const EPOCH: u32 = 77;
const HEADER_LEN: usize = 24;
const MAX_LEN: usize = 1100;

/// Checks one input.
pub fn check(datagram: &[u8]) {
    if natpmp::is_its_version(datagram) {
        check_natpmp(datagram);
    } else {
        assert_eq!(natpmp::Request::read(datagram), None);
    }
    let Some(read) = Request::read(datagram, HOST) else {
        assert!(datagram.len() < HEADER_LEN || datagram[1] >= 0x80);
        return;
    };
    let response = match &read {
        Ok(Request::Announce) => pcp::announcement(EPOCH),
        Ok(Request::Mapping(mapping)) => check_mapping(datagram, mapping),
        Err(failure) => failure.response(datagram, None, EPOCH),
    };
    let result = read.as_ref().map_or_else(|&failure| failure as u8, |_| 0);
    assert_eq!(response[..4], [2, datagram[1] | 0x80, 0, result]);
    assert_eq!(long(&response, 8), EPOCH);
    assert_eq!(response.len() % 4, 0);
    // The server must not amplify, nor answer another server.
    let most = datagram.len().next_multiple_of(4);
    assert!((HEADER_LEN..=most.clamp(HEADER_LEN, MAX_LEN)).contains(&response.len()));
    assert_eq!(Request::read(&response, HOST), None);

    if read.is_ok() {
        let from_another = Request::read(datagram, Ipv6Addr::LOCALHOST.into());
        assert_eq!(from_another, Some(Err(Failure::AddressMismatch)));
    }
    if read.is_ok() && datagram.len() < MAX_LEN {
        let with_unknown_option = [datagram, &[200, 0, 0, 0]].concat();
        assert_eq!(Request::read(&with_unknown_option, HOST), Some(read));
    }
}

/// Returns the response that grants all of it.
fn check_mapping(datagram: &[u8], mapping: &Mapping) -> Vec<u8> {
    assert_eq!(mapping.lifetime, long(datagram, 4));
    assert_eq!(mapping.suggested.port(), word(datagram, 42));
    assert_eq!(mapping.peer.is_some(), datagram[1] == 2);
    assert_ne!(mapping.third_party, Some(HOST));
    assert!(mapping.filters.members().iter().all(|f| f.len <= 32));
    if let Some(peer) = mapping.peer {
        assert!(is_routable(*peer.ip()) && peer.port() != 0 && mapping.inside_port != 0);
        assert!(mapping.filters.members().is_empty() && mapping.port_set.is_none());
    }
    let grant = Grant {
        outside: PUBLIC,
        inside_port: mapping.inside_port,
        count: mapping.port_set.map_or(1, |set| set.size),
        lifetime: mapping.lifetime,
    };
    let response = mapping.response(&grant, EPOCH);

    // A response has the body of its request, and the options that were honoured.
    let mut turned = [&datagram[..HEADER_LEN], &response[HEADER_LEN..]].concat();
    turned[4..8].copy_from_slice(&response[4..8]);
    let mut expected = mapping.clone();
    expected.suggested = PUBLIC;
    expected.port_set = mapping.port_set.filter(|set| set.size > 1);
    match Request::read(&turned, HOST) {
        Some(Ok(Request::Mapping(read))) => assert_eq!(*read, expected),
        // Only PORT_SET allows a port without a protocol.
        _ => assert!(mapping.protocol == 0 && expected.port_set != mapping.port_set),
    }
    response
}

fn check_natpmp(datagram: &[u8]) {
    use natpmp::{Code, Request};
    let response = match Request::read(datagram) {
        None => return assert!(datagram.len() < 12 || datagram[1] >= 0x80),
        Some(Request::Address) => natpmp::address_response(Some(*PUBLIC.ip()), EPOCH),
        Some(Request::Unsupported) => natpmp::unsupported_response(datagram),
        Some(Request::Map(map)) => {
            let response = natpmp::map_response(map, Code::Success, EPOCH);
            assert_eq!(response[8..], datagram[4..12]);
            response
        }
    };
    assert_eq!(response[..2], [0, datagram[1] | 0x80]);
    assert!(response.len() <= datagram.len().max(16));
    assert_eq!(Request::read(&response), None);
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let mapped = |address: &str| format!("00000000 00000000 0000ffff {address}");
    let (host, remote) = (mapped("0a000002"), mapped("cb007109"));
    let request = |opcode: &str, rest: &str| format!("02{opcode}0000 00000e10 {host} {rest}");
    let body = format!(
        "0102030405060708090a0b0c 11000000 138807d0 {}",
        mapped("c0000201")
    );
    let filters: String = (1..=8)
        .map(|port| format!("03000014 0078000{port} {remote}"))
        .collect();
    [
        request("00", ""),
        request("00", "c8000001 01000000"),
        request("01", &body),
        request(
            "01",
            &format!("{body} 02000000 01000010 {}", mapped("0a000003")),
        ),
        request(
            "01",
            &format!("{body} 03000014 00000000 {remote} {filters}"),
        ),
        request("01", &format!("{body} 82000005 00101388 01000000")),
        request("02", &format!("{body} 01bb0000 {remote}")),
        "0000".into(),
        "00010000 138807d0 00000e10".into(),
        "00030000 00".into(),
    ]
    .map(|text| hex(&text))
    .into()
}
