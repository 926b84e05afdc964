// SPDX-License-Identifier: GPL-2.0 OR MIT

//! RADIUS. The input is a packet, which is read as it is, and again once it has been signed.

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use sdaftr_protocols::radius::accounting::Record;
use sdaftr_protocols::radius::attribute::{EXTENDED, MESSAGE_AUTHENTICATOR};
use sdaftr_protocols::radius::softwire::Configuration;
use sdaftr_protocols::radius::{code, Attributes, Authenticator, Packet, Secret, MAX_LEN};

use crate::wire::{hex, set_word};

const SECRET: &[u8] = b"ours";
const REQUEST: Authenticator = [9; 16];
const HEADER_LEN: usize = 20;

/// Checks one input.
pub fn check(input: &[u8]) {
    let secret = Secret(SECRET.into());
    let read = |bytes: &[u8]| Packet::read(bytes, &secret, REQUEST);
    assert_eq!(
        Packet::read(input, &Secret(b"theirs".into()), REQUEST),
        None
    );
    if let Some(&(code::ACCOUNTING_REQUEST | code::ACCOUNTING_RESPONSE)) = input.first() {
        return check_accounting(input, &secret);
    }
    let Some(signed) = sign(input) else {
        return assert_eq!(read(input), None);
    };
    let packet = read(&signed);
    let is_sound = signed.len() <= MAX_LEN && Attributes::split(&signed[HEADER_LEN..]).is_some();
    assert_eq!(packet.is_some(), is_sound);
    let Some(mut packet) = packet else {
        return;
    };
    // What follows the length is padding (RFC 2865, section 3).
    assert_eq!(read(&[&signed, input].concat()).as_ref(), Some(&packet));
    assert_eq!(read(&signed[..signed.len() - 1]), None);
    let mut changed = signed.clone();
    changed[usize::from(signed[4]) * signed.len() / 256] ^= 1 << (signed[5] % 8);
    assert_eq!(read(&changed), None);
    check_attributes(&packet.attributes);

    let attributes = &mut packet.attributes.0;
    attributes.retain(|(kind, _)| *kind != MESSAGE_AUTHENTICATOR);
    packet.authenticator = REQUEST;
    let written = packet.write(&secret).expect("it is no longer than it was");
    let mut expected = sign(&written).unwrap();
    if packet.code == code::ACCESS_REQUEST {
        expected[4..HEADER_LEN].copy_from_slice(&REQUEST);
    } else {
        assert_eq!(
            read(&written).unwrap().attributes.0[1..],
            packet.attributes.0
        );
    }
    assert_eq!(written, expected);
}

fn check_accounting(input: &[u8], secret: &Secret) {
    let attributes = input.get(HEADER_LEN..).filter(|_| input.len() <= MAX_LEN);
    let Some(attributes) = attributes.and_then(Attributes::split) else {
        return;
    };
    let packet = Packet {
        code: input[0],
        id: input[1],
        authenticator: REQUEST,
        attributes,
    };
    let mut written = packet.write(secret).unwrap();
    assert_eq!(
        Packet::read(&written, secret, REQUEST).unwrap().attributes,
        packet.attributes
    );
    written[usize::from(input[4]) * input.len() / 256] ^= 0x10;
    assert_eq!(Packet::read(&written, secret, REQUEST), None);
    if let Ok(Some(record)) = Record::read(&packet.attributes, [192, 0, 2, 1].into()) {
        // These go into logs, and a tab separates the names of a stored NAS.
        let mut texts = record.nas.iter().chain([&record.name, &record.session]);
        assert!(texts.all(|text| !text.contains(char::is_control)));
        assert!(record.nas.iter().any(|name| !name.is_empty()));
    }
}

/// Sets the length and both signatures, if there is a Message-Authenticator (RFC 3579, section 3.2).
fn sign(input: &[u8]) -> Option<Vec<u8>> {
    let (mut bytes, mut at) = (input.to_vec(), HEADER_LEN);
    while *bytes.get(at)? != MESSAGE_AUTHENTICATOR {
        at += usize::from(*bytes.get(at + 1)?).max(1);
    }
    bytes.get(at + 1).filter(|&&len| len == 18)?;
    bytes.get_mut(at + 2..at + 18)?.fill(0);
    set_word(&mut bytes, 2, input.len().try_into().ok()?);
    bytes[4..HEADER_LEN].copy_from_slice(&REQUEST);
    let mac = Hmac::<Md5>::new_from_slice(SECRET).unwrap();
    let mac = mac.chain_update(&bytes).finalize().into_bytes();
    bytes[at + 2..at + 18].copy_from_slice(&mac);
    let digest = Md5::new_with_prefix(&bytes).chain_update(SECRET).finalize();
    bytes[4..HEADER_LEN].copy_from_slice(&digest);
    Some(bytes)
}

fn check_attributes(attributes: &Attributes) {
    for &(kind, _) in attributes.0.iter().take(16) {
        let first = attributes.first(kind).unwrap();
        assert_eq!(attributes.integer(kind).is_some(), first.len() == 4);
        assert_eq!(attributes.ipv6(kind).is_some(), first.len() == 16);
        if let Some(prefix) = attributes.prefix(kind) {
            let whole_bytes = usize::from(first[1] / 8);
            assert_eq!(prefix.length(), first[1]);
            assert!(first[2..].starts_with(&prefix.address().octets()[..whole_bytes]));
        }
    }
    let read = Configuration::read(attributes);
    let mut alone = attributes.clone();
    alone.0.retain(|(kind, _)| *kind == EXTENDED);
    assert_eq!(Configuration::read(&alone), read);
    if let Ok(Some(configuration)) = read {
        let again = Configuration::read(&write_configuration(&configuration));
        assert_eq!(again, Ok(Some(configuration)));
    }
}

fn tlv(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    [vec![kind, value.len() as u8 + 2], value].concat()
}

/// Gives each TLV containers of its own, as FreeRADIUS can.
fn write_configuration(Configuration { aftrs, softwire }: &Configuration) -> Attributes {
    use sdaftr_engine::ports::Form;
    let mut tlvs: Vec<_> = aftrs.iter().map(|aftr| tlv(6, &[&aftr.octets()])).collect();
    let (len, octets) = (softwire.prefix.length(), softwire.prefix.address().octets());
    tlvs.push(tlv(8, &[&tlv(13, &[&softwire.ipv4.octets()])]));
    tlvs.push(tlv(8, &[&tlv(14, &[&[0, len], &octets])]));
    if let Some(ports) = softwire.ports {
        let numbers: [u32; 3] = match ports.form() {
            Form::Psid {
                psid,
                length,
                offset,
            } => [
                offset.into(),
                length.into(),
                u32::from(psid) << (16 - length),
            ],
            _ => [0; 3],
        };
        for (kind, number) in (15..).zip(numbers) {
            tlvs.push(tlv(9, &[&tlv(kind, &[&number.to_be_bytes()])]));
        }
    }
    let extended = |inner: Vec<u8>| (EXTENDED, [vec![9], tlv(3, &[&inner])].concat());
    Attributes(tlvs.into_iter().map(extended).collect())
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let split = |text| Attributes::split(&hex(text)).unwrap();
    let softwire = split(
        "f13e0903 3b061220 010db800 00000000 00000000 00000108 130d06c0 0002010e 0b003820 \
         010db801 00010914 0f060000 00001006 00000006 11060000 0400",
    );
    let in_parts = write_configuration(&Configuration::read(&softwire).unwrap().unwrap());
    let others =
        "01066e616d65 1b0600000e10 7b0b003820010db8010001 a81220010db8000000000000000000000001";
    [
        (code::ACCESS_ACCEPT, softwire),
        (code::COA_REQUEST, in_parts),
        (code::DISCONNECT_REQUEST, split(others)),
        (
            code::ACCOUNTING_REQUEST,
            split("280600000001 2c0409ff 20036e 7b0b003820010db8010001"),
        ),
        (code::ACCESS_REQUEST, split("0103ff")),
    ]
    .map(|(code, attributes)| {
        let packet = Packet {
            code,
            id: 1,
            authenticator: REQUEST,
            attributes,
        };
        packet.write(&Secret(SECRET.into())).unwrap()
    })
    .into()
}
