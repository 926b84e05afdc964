// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The call identifiers of PPTP (RFC 2637), for a client behind the NAT.
//!
//! The client's call identifier is replaced by one of the subscriber's ports, so that the table can
//! find the owner of an inbound GRE packet.

use super::stream::Fresh;
use super::text::Text;
use super::Pinholes;
use crate::engine::counters::Direction;
use crate::engine::packet::{field, word, Protocol};

/// The shortest message that has a call's identifier.
const LEN: usize = 16;

/// The type of a control message, and the magic cookie.
const SIGNATURE: [u8; 6] = [0, 1, 0x1a, 0x2b, 0x3c, 0x4d];

const OUTGOING_CALL_REQUEST: u16 = 7;
const OUTGOING_CALL_REPLY: u16 = 8;
const CALL_CLEAR_REQUEST: u16 = 12;
const WAN_ERROR_NOTIFY: u16 = 14;
const SET_LINK_INFO: u16 = 15;

pub(super) fn edit_messages(
    mut fresh: Fresh<'_>,
    pinholes: &mut impl Pinholes,
    direction: Direction,
) {
    let (data, mut at) = (fresh.data, 0usize);
    while let Some(message) = data.get(at..).and_then(<[u8]>::first_chunk::<LEN>) {
        let len = usize::from(word::<0, LEN>(message));
        if field::<2, 6, LEN>(message) != SIGNATURE || len < LEN || fresh.make_room().is_none() {
            return;
        }
        if let Some((offset, id)) = new_identifier(message, pinholes, direction) {
            let ([high, low], start) = (id.to_be_bytes(), at.wrapping_add(offset));
            fresh.replace(
                start..start.wrapping_add(2),
                Text::default().byte(high).byte(low),
            );
        }
        at = at.wrapping_add(len);
    }
}

/// The offset of the client's call identifier in a message, and the value that belongs there.
fn new_identifier(
    message: &[u8; LEN],
    pinholes: &mut impl Pinholes,
    direction: Direction,
) -> Option<(usize, u16)> {
    let (first, second) = (word::<12, LEN>(message), word::<14, LEN>(message));
    match (direction, word::<8, LEN>(message)) {
        (Direction::Upstream, OUTGOING_CALL_REQUEST | CALL_CLEAR_REQUEST) => {
            Some((12, pinholes.open(Protocol::Gre, first)?.port()))
        }
        (Direction::Downstream, OUTGOING_CALL_REPLY) => {
            let own = pinholes.inside_port(Protocol::Gre, second)?;
            pinholes.join_call(second, first);
            Some((14, own))
        }
        (Direction::Downstream, WAN_ERROR_NOTIFY | SET_LINK_INFO) => {
            Some((12, pinholes.inside_port(Protocol::Gre, first)?))
        }
        _ => None,
    }
}
