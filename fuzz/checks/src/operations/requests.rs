// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes well-formed requests, as the command would.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::nat::pcp::LeaseRequest;
use sdaftr_engine::nat::{Filter, Kind, List, RemoteFilter, RemoteFilters};
use sdaftr_engine::netlink::attr::{self, Full, Writer};
use sdaftr_engine::netlink::{lease, nat, row, trace, Attr, Command, SettingsAttr};
use sdaftr_engine::ports::Run;
use sdaftr_engine::settings::reservation::Reservation;
use sdaftr_engine::table::row::{Row, Selector};
use sdaftr_engine::verdict::trace::Description;

use super::values::Values;
use crate::device::pick_b4;
use crate::input::bits;

/// The attributes of a request.
pub fn write(command: Command, values: &mut Values<'_>) -> Vec<u8> {
    let mut buffer = vec![0; 8192];
    let len = Writer::fill(&mut buffer, |writer| fill(writer, command, values));
    buffer.truncate(len.unwrap());
    buffer
}

fn fill(writer: &mut Writer<'_>, command: Command, values: &mut Values<'_>) -> Result<(), Full> {
    use Command::*;
    match command {
        DeviceSet => writer.nest(Attr::Settings, |writer| put_option(writer, values)),
        RowAdd | LoadCommit => put_rows(writer, values),
        RowDel => writer.nest(Attr::Row, |writer| {
            row::write_selector(writer, &selector(values))
        }),
        PrefixAdd | PrefixDel => {
            let list = values.pick(List::ALL);
            let prefix = match list.is_ipv4() {
                true => values.ipv4_prefix(),
                false => values.subscriber(),
            };
            writer.put(Attr::List, list)?;
            writer.put_some(Attr::Force, values.pick(&[None, Some(())]))?;
            writer.nest(Attr::Prefix, |writer| {
                nat::write_prefix(writer, prefix, list.is_ipv4())
            })
        }
        MappingFlush => writer.nest(Attr::Mapping, |writer| {
            nat::write_filter(writer, &filter(values))
        }),
        ReservationAdd | ReservationDel => writer.nest(Attr::Mapping, |writer| {
            nat::write_reservation(writer, &reservation(values))
        }),
        SubscriberForget => nat::put_subscriber(writer, Attr::Prefix, values.subscriber()),
        SubscriberGet => writer.put(Attr::Ipv6, values.b4()),
        LeaseSet => writer.nest(Attr::Lease, |writer| {
            lease::write_request(writer, &lease(values))
        }),
        _ => writer.nest(Attr::Packet, |writer| {
            trace::write_packet(writer, &description(values))
        }),
    }
}

fn put_option(writer: &mut Writer<'_>, values: &mut Values<'_>) -> Result<(), Full> {
    let spec = values.pick(SettingsAttr::SPECS);
    let option = SettingsAttr::from_number(spec.number).unwrap();
    match spec.kind {
        attr::Kind::U8 => writer.put(option, values.pick(&[0u8, 1, 48, 64, 128])),
        attr::Kind::U32 => writer.put(
            option,
            values.pick(&[1u32, 2, 0, 8, 16, 1500, 32_256, 64_512]),
        ),
        _ => writer.put(option, values.b4()),
    }
}

/// One or two rows, and perhaps so many small ones that the indexes must grow.
fn put_rows(writer: &mut Writer<'_>, values: &mut Values<'_>) -> Result<(), Full> {
    let (first, second) = (values.row(), values.row());
    let [has_second, has_label, spreads, ..] = bits(values.byte());
    let small = (0..values.pick(&[0, 0, 0, 0, 0, 3, 20, 70])).map(|number: u16| {
        let (port, address) = (10_000 + number * 2, u32::from(number) * u32::from(spreads));
        Row {
            b4: Ipv6Addr::from(first.b4.to_bits() + (u128::from(address) << 96)),
            ipv4: Ipv4Addr::from(first.ipv4.to_bits() + (address << 8)),
            ports: Run {
                first: port,
                last: port + 1,
            }
            .into(),
            ..first
        }
    });
    let label: &[u8] = if has_label { b"label" } else { b"" };
    let mut rows = [first]
        .into_iter()
        .chain(has_second.then_some(second))
        .chain(small);
    rows.try_for_each(|new| writer.nest(Attr::Row, |writer| row::write(writer, &new, label)))
}

fn selector(values: &mut Values<'_>) -> Selector {
    let row = values.row();
    let [has_len, has_ipv4, has_ports, ..] = bits(values.byte());
    Selector {
        b4: row.b4,
        prefix_len: has_len.then_some(row.prefix_len),
        ipv4: has_ipv4.then_some(row.ipv4),
        ports: has_ports.then_some(row.ports),
    }
}

fn filter(values: &mut Values<'_>) -> Filter {
    let subscriber = values.subscriber();
    let (has, outside, inside) = (
        bits(values.byte()),
        values.public_end(),
        values.inside_end(),
    );
    Filter {
        subscriber: has[0].then_some(subscriber),
        protocol: has[1].then(|| values.protocol()),
        ipv4: has[2].then_some(*outside.ip()),
        port: has[3].then_some(outside.port()),
        inside_ipv4: has[4].then_some(*inside.ip()),
        inside_port: has[5].then_some(inside.port()),
        kind: has[6].then(|| values.pick(Kind::ALL)),
    }
}

fn reservation(values: &mut Values<'_>) -> Reservation {
    Reservation {
        b4: values.b4(),
        outside: values.public_end(),
        protocol: values.protocol(),
        inside: Some(values.inside_end()).filter(|end| end.ip().is_private()),
        origin: values.byte(),
    }
}

fn lease(values: &mut Values<'_>) -> LeaseRequest {
    let (first, suggested) = (values.byte(), values.public_end());
    let [may_move, insists, keeps_parity, clears_filters, has_filter, is_peer, is_for_all, suggests] =
        bits(values.byte());
    let (protocol, inside, lifetime) = (values.protocol(), values.inside_end(), values.seconds());
    let (count, remote) = (values.pick(&[1, 2, 3, 9, 0, 200]), values.remote_end());
    let filter = RemoteFilter {
        address: remote.ip().octets(),
        len: 32,
        port: remote.port(),
    };
    let filters = RemoteFilters::default().with(filter).filter(|_| has_filter);
    LeaseRequest {
        b4: pick_b4(first),
        may_move,
        protocol,
        inside: if is_for_all {
            SocketAddrV4::new(*inside.ip(), 0)
        } else {
            inside
        },
        suggested: if suggests {
            suggested
        } else {
            SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0)
        },
        insists,
        lifetime,
        nonce: [first >> 7; 12],
        count,
        keeps_parity,
        clears_filters,
        filters: filters.unwrap_or_default(),
        peer: is_peer.then_some(*remote.ip()),
    }
}

fn description(values: &mut Values<'_>) -> Description {
    let b4 = Some(values.b4()).filter(|_| values.pick(&[true, false]));
    let (near, far) = (values.inside_end(), values.remote_end());
    Description {
        b4,
        aftr: None,
        protocol: values.protocol().number(),
        source: b4.map_or(far, |_| near),
        destination: b4.map_or(near, |_| far),
        length: values.pick(&[60, 1500, 20, 0, 65_535]),
        ttl: values.pick(&[64, 1]),
        dont_fragment: true,
        control: values.pick(&[2, 8, 0, 3, 0x10]),
    }
}
