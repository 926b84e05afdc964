// SPDX-License-Identifier: GPL-2.0 OR MIT

//! DHCPv4, DHCPv6, and the UDP around them. The first byte picks which of them the rest is.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4, SocketAddrV6};

use sdaftr_engine::packet::ipv6::{self, Content, Tunnel};
use sdaftr_engine::packet::{Packet, View};
use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_protocols::dhcp4::{Kind, Message, DEFAULT_MASK_OPTION as MASK, PSID_OPTION};
use sdaftr_protocols::dhcp6::{self, Information, Query};
use sdaftr_protocols::map::Version;
use sdaftr_protocols::tunnel::{encapsulate, fragment};
use sdaftr_protocols::{udp4, udp6};

use crate::input::Input;
use crate::wire::{checksum, hex, long, word};

const DHCP4: u8 = 0;
const DHCP6: u8 = 1;
const UDP: u8 = 2;

const DHCP4_HEADER_LEN: usize = 240;
const TRANSACTION: [u8; 3] = [1, 2, 3];
const VERSION: Version = Version::Rfc7597;
const DUID: &[u8] = &[0xaa];

/// Checks one input.
pub fn check(input: &[u8]) {
    let mut input = Input(input);
    match input.pick(&[DHCP4, DHCP6, UDP]) {
        DHCP4 => check_dhcp4(input.0),
        DHCP6 => {
            check_envelope(input.0);
            check_information(input.0);
        }
        _ => check_udp(input),
    }
}

fn check_dhcp4(bytes: &[u8]) {
    let Some(message) = Message::read(bytes, MASK) else {
        return;
    };
    assert_eq!(message.transaction, long(bytes, 4));
    assert_eq!(message.hardware.0, bytes[1]);
    assert_eq!(message.hardware.1, bytes[28..28 + usize::from(bytes[2])]);

    let (mut end, mut codes) = (DHCP4_HEADER_LEN, Vec::new());
    while bytes[end] != 255 {
        codes.push(bytes[end]);
        end += match bytes[end] {
            0 => 1,
            _ => 2 + usize::from(bytes[end + 1]),
        };
    }
    assert_eq!(Message::read(&bytes[..end], MASK), None);
    assert_eq!(Message::read(&bytes[..=end], MASK).as_ref(), Some(&message));
    for (code, is_read) in [
        (50, message.requested_address.is_some()),
        (51, message.times[2].is_some()),
        (54, message.server.is_some()),
        (58, message.times[0].is_some()),
        (59, message.times[1].is_some()),
        (61, message.client_id.is_some()),
    ] {
        assert_eq!(is_read, codes.contains(&code), "option {code}");
    }
    assert!(message.ports.is_some() || !codes.contains(&PSID_OPTION));

    let mut expected = Message {
        is_relayed: false,
        ..message.clone()
    };
    match message.ports.map(PortSet::form) {
        Some(Form::All) => expected.ports = None,
        // The mask's option has an address, which in a request is the one that it asks for.
        Some(Form::Mask { .. }) if !message.is_reply() => {
            expected.given_address = message.requested_address.unwrap_or(message.client_address)
        }
        _ => {}
    }
    let written = message.write(MASK).expect("what was read can be written");
    assert_eq!(Message::read(&written, MASK), Some(expected));
}

fn check_envelope(bytes: &[u8]) {
    if bytes.len() <= u16::MAX.into() {
        let query = dhcp6::wrap_query(bytes, true);
        let query = Query::read(&query).unwrap();
        let response = query.response(bytes, None, None);
        assert_eq!(query.message, bytes);
        assert_eq!(dhcp6::unwrap_response(&response), Some(bytes));
        assert_eq!(Query::read(&response), None);
    }
    let query = Query::read(bytes);
    if let Some(query) = query.as_ref().filter(|query| !query.relays.is_empty()) {
        // A Relay-reply repeats the header of its Relay-forward.
        let response = query.response(b"answer", None, None);
        assert_eq!((response[0], &response[1..34]), (13, &bytes[1..34]));
        assert!(response.ends_with(b"answer"));
    }
    if let Some(message) = query
        .map(|query| query.message)
        .xor(dhcp6::unwrap_response(bytes))
    {
        check_dhcp4(message);
    }
}

fn check_information(bytes: &[u8]) {
    let read = |bytes: &[u8]| Information::read(bytes, TRANSACTION, DUID, VERSION);
    let Some(information) = read(bytes) else {
        return;
    };
    assert_eq!(Information::read(bytes, [3, 2, 1], DUID, VERSION), None);
    assert_eq!(
        Information::read(bytes, TRANSACTION, &[0xbb], VERSION),
        None
    );
    assert_eq!(read(&bytes[..bytes.len() - 1]), None);
    let with_unknown_option = [bytes, &hex("ffff0001 00")].concat();
    assert_eq!(read(&with_unknown_option).as_ref(), Some(&information));

    // The name goes into logs and a DNS query.
    if let Some(name) = &information.aftr_name {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        assert!(name.len() <= 253 && name.chars().all(is_plain));
        assert!(name.split('.').all(|label| (1..64).contains(&label.len())));
    }
    for rule in information
        .map_domains
        .iter()
        .flat_map(|domain| &domain.rules)
    {
        let ea_bits = rule.ea_bits_of(Ipv6Addr::from([0xa5; 16]));
        let own = rule.derive(ea_bits);
        assert!(
            rule.ipv4.contains(own.ipv4.to_ipv6_mapped()) && rule.ipv6.contains(own.b4(VERSION))
        );
        assert_eq!(rule.ea_bits_of(own.b4(VERSION)), ea_bits);
    }
    if let Some(softwire) = information.softwire {
        assert!(information.aftr.is_some());
        assert!(softwire.ports.is_none_or(|ports| ports.shape().size() > 0));
    }
}

fn check_udp(mut input: Input<'_>) {
    let (ends, ports) = ([input.array(), input.array()], [input.word(), input.word()]);
    let payload = input.0;
    if let Some(read) = udp6::read(ends, payload) {
        assert_eq!(usize::from(word(payload, 4)), payload.len());
        assert_eq!(read, (word(payload, 2), &payload[8..]));
    }

    let [from, to] = [0, 1].map(|end| SocketAddrV6::new(ends[end].into(), ports[end], 0, 0));
    let Some(datagram) = udp6::write(from, to, payload) else {
        return assert!(payload.len() > 65_527);
    };
    let rest = [&[0, 17], &datagram[4..6]].concat();
    assert_eq!(checksum(&[ends.as_flattened(), &rest, &datagram]), 0);
    assert_eq!(udp6::read(ends, &datagram), Some((ports[1], payload)));
    assert_eq!(udp6::read(ends, &datagram[..datagram.len() - 1]), None);

    let tunnel = Tunnel {
        b4: Ipv6Addr::from(ends[0]),
        aftr: Ipv6Addr::from(ends[1]),
    };
    let [from, to] = [0, 1].map(|end| SocketAddrV4::new(long(&ends[end], 0).into(), ports[end]));
    let Some(inner) = udp4::write(from, to, payload) else {
        return assert!(payload.len() > 65_507);
    };
    let rest = [&[0, 17], &inner[24..26]].concat();
    assert_eq!(checksum(&[&inner[12..20], &rest, &inner[20..]]), 0);
    assert_eq!(&inner[28..], payload);
    let packet = Packet::parse(View::new(&inner, inner.len()), false).unwrap();
    assert_eq!(packet.ip.destination, *to.ip());
    assert_eq!(packet.payload.destination_port(), Some(to.port()));

    let room = 16 + usize::from(ports[0] % 1500);
    let fragments = fragment(tunnel, &inner, room, 7).unwrap();
    let headers_len = if fragments.len() > 1 { 48 } else { 40 };
    assert!(fragments.iter().all(|fragment| fragment.len() <= 40 + room));
    assert!(fragments
        .iter()
        .flat_map(|fragment| &fragment[headers_len..])
        .eq(&inner));

    let whole = encapsulate(tunnel, &inner).unwrap();
    let view = View::new(&whole, whole.len());
    let outer = ipv6::Header::parse(view).unwrap();
    assert_eq!(outer, ipv6::Header::toward(tunnel, 0));
    let content = Content::find(outer.next_header, view.skip(ipv6::HEADER_LEN).unwrap());
    assert_eq!((content, &whole[40..]), (Ok(Content::Ipv4(40)), &*inner));
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let address = Ipv4Addr::new(192, 0, 2, 1);
    let message = |kind, form| {
        let message = Message {
            given_address: address,
            requested_address: Some(address),
            server: Some(address),
            client_id: Some(vec![255, 1, 2]),
            wanted: vec![PSID_OPTION, MASK],
            times: [1, 2, 3].map(Some),
            ports: PortSet::new(form).ok(),
            ..Message::new(kind, 7, (1, vec![2; 6]))
        };
        message.write(MASK).unwrap()
    };
    let psid = Form::Psid {
        psid: 1,
        length: 6,
        offset: 4,
    };
    let mask = Form::Mask {
        mask: 0x4aa0,
        value: 0x4220,
    };
    let server = "20010db8 00000000 00000000 00000001";
    let reply = format!(
        "07010203 00020001ff 00010001aa 00170010 {server} 00580010 {server} \
         00400012 0461667472 076578616d706c65 03636f6d 00 00200004 00000e10 00530004 00000078 \
         0060002c 005a0010 {server} 005c0014 c0000201 3820010d b8010001 005d0004 00060400 \
         005e0025 005a0010 {server} 0059000d 001018 c0000200 28 20010db800"
    );
    let query = dhcp6::wrap_query(&message(Kind::Request, psid), true);
    let relay = format!(
        "0c00 {server} {server} 00120001 07 00870002 0000 0009{:04x}",
        query.len()
    );
    let end = SocketAddrV6::new(Ipv6Addr::from([1; 16]), 257, 0, 0);
    [
        (DHCP4, message(Kind::Discover, Form::All)),
        (DHCP4, message(Kind::Request, mask)),
        (DHCP4, message(Kind::Offer, mask)),
        (DHCP4, message(Kind::Ack, psid)),
        (DHCP6, hex(&reply)),
        (DHCP6, [hex(&relay), query.clone()].concat()),
        (
            DHCP6,
            Query::read(&query)
                .unwrap()
                .response(&message(Kind::Nak, psid), None, None),
        ),
        (DHCP6, query),
        (
            UDP,
            [vec![1; 36], udp6::write(end, end, b"odd").unwrap()].concat(),
        ),
    ]
    .map(|(kind, bytes)| [vec![kind], bytes].concat())
    .into()
}
