// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Active FTP: PORT (RFC 959) and EPRT (RFC 2428).

use super::stream::Fresh;
use super::text::{Scanner, Text};
use super::Pinholes;
use crate::engine::packet::Protocol;

pub(super) fn edit_commands(mut fresh: Fresh<'_>, pinholes: &mut impl Pinholes) {
    for line in fresh.lines() {
        edit_port(line, &mut fresh, pinholes).or_else(|| edit_eprt(line, &mut fresh, pinholes));
    }
}

fn edit_port(
    mut line: Scanner<'_>,
    fresh: &mut Fresh<'_>,
    pinholes: &mut impl Pinholes,
) -> Option<()> {
    line.word(b"PORT ")?;
    let (start, address) = (line.at, line.address(b',')?);
    let port = u16::from_be_bytes([line.number_after(b',')?, line.number_after(b',')?]);
    (line.peek().is_none() && address == pinholes.host()).then(|| fresh.make_room())??;

    let public = pinholes.open(Protocol::Tcp, port)?;
    let [high, low] = public.port().to_be_bytes().map(u16::from);
    let text = Text::default().address(*public.ip(), b',');
    fresh.replace(
        start..line.at,
        text.byte(b',').number(high).byte(b',').number(low),
    )
}

fn edit_eprt(
    mut line: Scanner<'_>,
    fresh: &mut Fresh<'_>,
    pinholes: &mut impl Pinholes,
) -> Option<()> {
    line.word(b"EPRT ")?;
    let mark = line
        .peek()
        .filter(|&mark| mark.is_ascii_punctuation() && mark != b'.')?;
    line.word(&[mark, b'1', mark])?;
    let (start, address, port) = (line.at, line.address(b'.')?, line.number_after(mark)?);
    let end = line.at;
    line.word(&[mark])?;
    (line.peek().is_none() && address == pinholes.host()).then(|| fresh.make_room())??;

    let public = pinholes.open(Protocol::Tcp, port)?;
    fresh.replace(
        start..end,
        Text::default()
            .address(*public.ip(), b'.')
            .byte(mark)
            .number(public.port()),
    )
}
