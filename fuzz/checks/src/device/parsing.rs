// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs parsers as the datapath does on a buffer of which only the start is contiguous.

use std::fmt::Debug;

use sdaftr_engine::packet::{Fault, Packet, View};

use crate::wire::{checksum, header_len, word};

/// The parser must ask only for bytes that there are, and then say what it says of the whole.
pub fn parse<T: Debug + PartialEq>(
    bytes: &[u8],
    parser: impl Fn(View<'_>) -> Result<T, Fault>,
) -> Option<T> {
    let whole = parser(View::new(bytes, bytes.len()));
    let mut head = 0;
    loop {
        match parser(View::new(&bytes[..head], bytes.len())) {
            Err(Fault::Short(len)) => {
                assert!(len > head && len <= bytes.len());
                head = len;
            }
            pulled => {
                assert_eq!(pulled, whole);
                return whole.ok();
            }
        }
    }
}

/// Parses a packet, and cuts off any padding after it.
pub fn parse_ipv4(bytes: &mut Vec<u8>) -> Option<Packet> {
    let parsed = parse(bytes, |view| Packet::parse(view, false));
    for head in [24, 40, bytes.len()] {
        let plain = Packet::parse_plain(&bytes[..head.min(bytes.len())], bytes.len());
        assert!(plain.is_none() || plain == parsed);
    }
    if let Some(aggregate) = parse(bytes, |view| Packet::parse(view, true)) {
        assert!(parsed == Some(aggregate) || word(bytes, 2) == 0);
        assert!(aggregate.traffic(2).bytes <= 2 * bytes.len() as u64);
    }
    let packet = parsed?;
    bytes.truncate(word(bytes, 2).into());
    assert_eq!(packet.ip.total_len, bytes.len());
    assert_eq!(checksum(&[&bytes[..header_len(bytes)]]), 0);
    assert!((1..1 << 20).contains(&packet.flow_label(0x9e37_79b9_7f4a_7c15)));

    let mut written = bytes.clone();
    packet.ip.write(&mut written).unwrap();
    let again = Packet::parse(View::new(&written, written.len()), false);
    assert_eq!(again, Ok(packet));
    Some(packet)
}
