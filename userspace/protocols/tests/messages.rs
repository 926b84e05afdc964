// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Messages against vectors worked out from the RFCs.

use std::net::Ipv4Addr;

use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::prefix::Prefix;
use sdaftr_protocols::dhcp4::{Kind, Message};
use sdaftr_protocols::dhcp6::Information;
use sdaftr_protocols::map::Version;
use sdaftr_protocols::radius::softwire::Configuration;
use sdaftr_protocols::radius::{code, Attributes, Packet, Secret};
use sdaftr_protocols::{restricted, udp6, Softwire};

const LW4O6: &str = "0060002c 005a0010 20010db8 00000000 00000000 00000001 005c0014 c0000201 3820010d b8010001 005d0004 00060400";

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

fn softwire() -> Softwire {
    Softwire {
        prefix: Prefix::new("2001:db8:100:100::".parse().unwrap(), 56),
        ipv4: Ipv4Addr::new(192, 0, 2, 1),
        ports: PortSet::new(Form::Psid {
            psid: 1,
            length: 6,
            offset: 0,
        })
        .ok(),
    }
}

fn information(options: &str) -> Option<Information> {
    Information::read(
        &hex(&format!("07010203 00020001ff 00010001aa {options}")),
        [1, 2, 3],
        &[0xaa],
        Version::Rfc7597,
    )
}

#[test]
fn options_64_and_96() {
    let read = information(&format!(
        "0040 0012 04 61667472 07 6578616d706c65 03 636f6d 00 {LW4O6} 00580000"
    ))
    .unwrap();
    assert_eq!(read.aftr_name.as_deref(), Some("aftr.example.com"));
    assert_eq!(
        (read.aftr, read.softwire),
        ("2001:db8::1".parse().ok(), Some(softwire()))
    );
    assert_eq!(read.dhcp4_servers, Some(Vec::new()));
}

const AFTR: &str = "005a0010 20010db8 00000000 00000000 00000001";

#[test]
fn option_93_can_stand_beside_the_binding() {
    let read = information(&format!(
        "0060002c {AFTR} 005c000c c0000201 3820010d b8010001 005d0004 00060400"
    ));
    assert_eq!(read.unwrap().softwire, Some(softwire()));
}

#[test]
fn a_rule_of_option_94_can_come_with_its_psid() {
    // RFC 7597, appendix A, example 5.
    let read = information(&format!(
        "005e002f {AFTR} 00590017 000020 c0000212 38 20010db8001234 005d0004 06083400"
    ));
    let own = read.unwrap().map_domains[0].rules[0].derive(0);
    assert_eq!(
        own.b4(Version::Rfc7597).to_string(),
        "2001:db8:12:3400:0:c000:212:34"
    );
    assert_eq!(
        (own.ipv4.octets(), own.ports_or_all().shape().first()),
        ([192, 0, 2, 18], 1232)
    );
}

#[test]
fn an_option_that_breaks_its_rules_is_absent() {
    for option in [
        "0040 0003 016100",
        "0040 0004 02610a00",
        "0040 0004 03616263",
        "0040 0004 0161c00c",
        "0017 0003 000000",
        "0060 0009 005c0005 c000020100",
        &LW4O6.replace("00060400", "0b060400"),
        &LW4O6.replace("3820010d", "8120010d"),
    ] {
        let mut read = information(option).unwrap();
        let discarded = std::mem::take(&mut read.discarded);
        assert_eq!(read, Information::default(), "{option}");
        assert_eq!(
            discarded.len(),
            option.starts_with("0060").into(),
            "{option}"
        );
    }
    assert_eq!(information("0040 0012 04"), None);
    assert_eq!(
        Information::read(
            &hex("07010203 00020001ff 00010001bb"),
            [1, 2, 3],
            &[0xaa],
            Version::Rfc7597
        ),
        None
    );
}

#[test]
fn dhcp4_comes_back_whole_or_not_at_all() {
    for form in [
        Form::Psid {
            psid: 0xffff,
            length: 16,
            offset: 0,
        },
        Form::Mask {
            mask: 0x4aa0,
            value: 0x4220,
        },
    ] {
        let message = Message {
            given_address: Ipv4Addr::new(192, 0, 2, 1),
            ports: PortSet::new(form).ok(),
            times: [1, 2, 3].map(Some),
            ..Message::new(Kind::Ack, 7, (1, vec![2; 6]))
        };
        let bytes = message.write(230).unwrap();
        assert_eq!(Message::read(&bytes, 230), Some(message));
        let end = bytes.iter().rposition(|&byte| byte == 255).unwrap();
        assert!((0..=end).all(|len| Message::read(&bytes[..len], 230).is_none()));
    }
}

#[test]
fn a_dhcp4_option_of_the_wrong_length_hides_no_other() {
    let header = Message::new(Kind::Ack, 7, (1, vec![2; 6])).write(224);
    let read = |options: &str| {
        let options = hex(&format!("350105 {options} 330400000009 ff"));
        Message::read(&[&header.as_ref().unwrap()[..240], &options].concat(), 224)
    };
    for options in [
        "3602c000",
        "3604c0000201 36029fe0",
        "3205c000020100",
        "3d00",
    ] {
        assert_eq!(read(options), None, "{options}");
    }
    let in_parts = read("3602c000 00 36020201").unwrap();
    assert_eq!(in_parts.server, Some(Ipv4Addr::new(192, 0, 2, 1)));
    assert_eq!(in_parts.times[2], Some(9));
}

#[test]
fn softwire46_configuration() {
    let vector = "f13e0903 3b061220 010db800 00000000 00000000 00000108 130d06c0 0002010e 0b003820 010db801 00010914 0f060000 00001006 00000006 11060000 0400";
    let read = |text: &str| Configuration::read(&Attributes::split(&hex(text)).unwrap());
    assert_eq!(read(vector).unwrap().unwrap().softwire, softwire());
    assert!(read(&vector.replace(" 0400", " 0001"))
        .unwrap_err()
        .contains("left-aligned"));
    assert!(read(&vector.replace("00000006", "00000011"))
        .unwrap_err()
        .contains("do not fit"));
    assert_eq!(read("0103ff"), Ok(None));
}

#[test]
fn every_byte_of_a_radius_packet_is_signed() {
    let (secret, authenticator) = (Secret(b"ours".into()), [9; 16]);
    let attributes = Attributes(vec![(1, b"name".into())]);
    let bytes = Packet {
        code: code::ACCESS_ACCEPT,
        id: 1,
        authenticator,
        attributes,
    }
    .write(&secret)
    .unwrap();
    assert!(Packet::read(&bytes, &secret, authenticator).is_some());
    assert!(Packet::read(&bytes, &secret, [8; 16]).is_none());
    assert!(Packet::read(&bytes, &Secret(b"theirs".into()), authenticator).is_none());
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1;
        assert!(
            Packet::read(&changed, &secret, authenticator).is_none(),
            "{at}"
        );
    }
    assert_eq!(format!("{secret:?}"), "Secret");
}

#[test]
fn a_damaged_datagram_is_not_read() {
    let [from, to] = ["[fe80::1]:546", "[ff02::1:2]:547"]
        .map(|end| end.parse::<std::net::SocketAddrV6>().unwrap());
    let (ends, mut datagram) = (
        [from, to].map(|end| end.ip().octets()),
        udp6::write(from, to, b"odd").unwrap(),
    );
    assert_eq!(udp6::read(ends, &datagram), Some((547, &b"odd"[..])));
    datagram[8] ^= 1;
    assert_eq!(udp6::read(ends, &datagram), None);
}

#[test]
fn a_probe_goes_from_port_0_to_port_0() {
    let probe = restricted::probe(Ipv4Addr::new(192, 0, 2, 1), Protocol::Udp, 0x1234).unwrap();
    assert_eq!(
        (&probe[4..6], probe[9], &probe[12..26]),
        (
            &[0x12, 0x34][..],
            17,
            &hex("c0000201 c0000001 00000000 0008")[..]
        )
    );
}
