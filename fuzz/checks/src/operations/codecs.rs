// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Every reader of netlink attributes, on the same bytes. What is read can be written and read again.

use std::fmt::Debug;

use sdaftr_engine::netlink::attr::{Attrs, Decode, Full, Writer};
use sdaftr_engine::netlink::{lease, nat, row, settings, trace, Attr, Command};
use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::Settings;

use crate::device::{subscriber, Device};
use crate::rig::{b4, private, Content, AFTR, SERVER};

fn round_trip<T: Debug + PartialEq>(
    attrs: Attrs<'_>,
    read: impl Fn(Attrs<'_>) -> Option<T>,
    write: impl Fn(&mut Writer<'_>, &T) -> Result<(), Full>,
) {
    let Some(value) = read(attrs) else {
        return;
    };
    let mut buffer = vec![0; attrs.0.len() + 512];
    let len = Writer::fill(&mut buffer, |writer| write(writer, &value)).unwrap();
    assert_eq!(read(Attrs(&buffer[..len])).as_ref(), Some(&value));

    // An attribute that does not fit is left out whole.
    let mut writer = Writer::new(&mut buffer[..len.saturating_sub(1)]);
    assert_eq!(write(&mut writer, &value).is_ok(), len == 0);
    let written = writer.written();
    let sizes = Attrs(&buffer[..written])
        .iter()
        .map(|(_, payload)| 4 + payload.len().next_multiple_of(4));
    assert_eq!(sizes.sum::<usize>(), written);
}

pub fn check(message: Attrs<'_>) {
    round_trip(
        message,
        |a| row::read_miss(a).ok(),
        |w, &miss| row::write_miss(w, miss),
    );
    for command in [Command::BlockAssignedNtf, Command::B4ChangedNtf] {
        round_trip(
            message,
            |a| nat::read_notice(command, a).ok()?,
            nat::write_notice,
        );
    }
    for (_, payload) in message.iter().take(4) {
        check_nest(Attrs(payload));
    }
}

fn check_nest(attrs: Attrs<'_>) {
    round_trip(
        attrs,
        |a| {
            row::read(a)
                .ok()
                .map(|(row, label, _)| (row, label.to_owned()))
        },
        |w, (read, label)| row::write(w, read, label.as_bytes()),
    );
    round_trip(
        attrs,
        |a| {
            lease::read_datagram(a)
                .ok()
                .map(|(tunnel, from, data)| (tunnel, from, data.to_vec()))
        },
        |w, (tunnel, from, data)| lease::write_datagram(w, *tunnel, *from, data),
    );
    round_trip(
        attrs,
        |a| Prefix::decode(a.0),
        |w, &prefix| nat::write_prefix(w, prefix, true),
    );
    round_trip(
        attrs,
        |a| settings::read(a, &Settings::DEFAULT).ok(),
        settings::write,
    );
    round_trip(attrs, |a| row::read_selector(a).ok(), row::write_selector);
    round_trip(attrs, |a| nat::read_block(a).ok(), nat::write_block);
    round_trip(attrs, |a| nat::read_filter(a).ok(), nat::write_filter);
    round_trip(attrs, |a| nat::read_mapping(a).ok(), nat::write_mapping);
    round_trip(
        attrs,
        |a| nat::read_reservation(a).ok(),
        nat::write_reservation,
    );
    round_trip(attrs, |a| lease::read_request(a).ok(), lease::write_request);
    round_trip(attrs, |a| lease::read_outcome(a).ok(), lease::write_outcome);
    round_trip(attrs, |a| trace::read_packet(a).ok(), trace::write_packet);
}

/// Attributes that only the module writes.
pub fn replies() -> Vec<u8> {
    let (device, b4) = (Device::furnished(0), b4(subscriber::POOLED, 1));
    device.up(b4, Content::segment(2, 0, 0).up(private(5000), SERVER));
    let (mappings, tunnel) = (device.rig.mappings(), Tunnel { b4, aftr: AFTR });
    let mut buffer = vec![0; 512];
    let len = Writer::fill(&mut buffer, |writer| {
        nat::write_notice(writer, &device.rig.notices.borrow()[0])?;
        writer.nest(Attr::Mapping, |writer| {
            nat::write_mapping(writer, &mappings[0])
        })?;
        writer.nest(Attr::Datagram, |writer| {
            lease::write_datagram(writer, tunnel, SERVER, b"data")
        })
    });
    buffer.truncate(len.unwrap());
    buffer
}
