// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The Transport header of RTSP's SETUP (RFC 2326, section 12.39).

use core::net::Ipv4Addr;
use core::ops::Range;

use super::stream::Fresh;
use super::text::{Scanner, Text};
use super::Pinholes;
use crate::engine::packet::Protocol;

enum Parameter {
    /// The client's port for RTP, and its port for RTCP if it gives one.
    Ports(u16, Option<u16>),
    Destination(Ipv4Addr),
}

pub(super) fn edit_requests(
    mut fresh: Fresh<'_>,
    pinholes: &mut impl Pinholes,
    is_in_setup: &mut bool,
) {
    for line in fresh.lines() {
        *is_in_setup =
            line.peek().is_some() && (*is_in_setup || { line }.word(b"SETUP ").is_some());
        let is_for_another = |(_, parameter)| matches!(parameter, Parameter::Destination(to) if to != pinholes.host());
        if !*is_in_setup || parameters(line).any(is_for_another) {
            continue;
        }
        for (place, parameter) in parameters(line) {
            let text = fresh.make_room().and_then(|()| match parameter {
                Parameter::Ports(rtp, None) => {
                    Some(ports(pinholes.open(Protocol::Udp, rtp)?.port(), None))
                }
                Parameter::Ports(rtp, Some(rtcp)) => pinholes
                    .open_pair([rtp, rtcp])
                    .map(|[rtp, rtcp]| ports(rtp, Some(rtcp))),
                Parameter::Destination(_) => Some(Text::default().address(pinholes.public(), b'.')),
            });
            text.and_then(|text| fresh.replace(place, text));
        }
    }
}

pub(super) fn edit_replies(mut fresh: Fresh<'_>, pinholes: &mut impl Pinholes) {
    let inside = |port| pinholes.inside_port(Protocol::Udp, port);
    for (place, parameter) in fresh.lines().flat_map(parameters) {
        let text = match parameter {
            Parameter::Ports(rtp, rtcp) => inside(rtp).map(|rtp| ports(rtp, rtcp.and_then(inside))),
            Parameter::Destination(to) => {
                (to == pinholes.public()).then(|| Text::default().address(pinholes.host(), b'.'))
            }
        };
        text.and_then(|text| fresh.replace(place, text));
    }
}

fn ports(rtp: u16, rtcp: Option<u16>) -> Text {
    let text = Text::default().number(rtp);
    rtcp.map_or(text, |rtcp| text.byte(b'-').number(rtcp))
}

/// The parameters that name a port or an address, with their places, if the line is a Transport
/// header.
fn parameters(mut line: Scanner<'_>) -> impl Iterator<Item = (Range<usize>, Parameter)> + '_ {
    let is_header = line.word(b"Transport:").is_some();
    let places = core::iter::from_fn(move || is_header.then(|| line.past(b';').map(|()| line))?);
    places.filter_map(parameter)
}

fn parameter(mut rest: Scanner<'_>) -> Option<(Range<usize>, Parameter)> {
    let _ = rest.word(b" ");
    let is_ports = rest.word(b"client_port=").is_some();
    is_ports
        .then_some(())
        .or_else(|| rest.word(b"destination="))?;
    let start = rest.at;
    let parameter = match is_ports {
        true => match (rest.number()?, rest.peek()) {
            (rtp, Some(b'-')) => Parameter::Ports(rtp, Some(rest.number_after(b'-')?)),
            (rtp, _) => Parameter::Ports(rtp, None),
        },
        false => Parameter::Destination(rest.address(b'.')?),
    };
    matches!(rest.peek(), None | Some(b';' | b',' | b' ')).then_some((start..rest.at, parameter))
}
