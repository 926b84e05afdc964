// SPDX-License-Identifier: GPL-2.0 OR MIT

//! DSCP and ECN across the tunnel's end and across reassembly.

const ECN_BITS: u8 = 0b11;

const NOT_ECT: u8 = 0b00;
const ECT_1: u8 = 0b01;
const ECT_0: u8 = 0b10;
const CE: u8 = 0b11;

/// The inner TOS after decapsulation, or `None` if the packet must be dropped.
///
/// ECN follows RFC 6040, section 4.2. The outer DSCP replaces the inner one, as RFC 6333 asks,
/// unless it is 0: that is what a B4 sends if it does not copy the field.
pub fn decapsulated(outer: u8, inner: u8) -> Option<u8> {
    let ecn = match (outer & ECN_BITS, inner & ECN_BITS) {
        (CE, NOT_ECT) => return None,
        (CE, _) => CE,
        (ECT_1, ECT_0) => ECT_1,
        (_, inner) => inner,
    };
    let dscp = if outer & !ECN_BITS != 0 { outer } else { inner };
    Some((dscp & !ECN_BITS) | ecn)
}

/// A TOS with another DSCP, and the same ECN.
pub fn with_dscp(tos: u8, dscp: u8) -> u8 {
    (dscp << 2) | (tos & ECN_BITS)
}

/// The DSCP and ECN that the fragments of one datagram have had.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marks {
    first: u8,
    any_ce: bool,
    any_not_ect: bool,
}

impl Marks {
    /// Notes the TOS of one fragment.
    pub fn add(&mut self, tos: u8, is_first: bool) {
        if is_first {
            self.first = tos;
        }
        self.any_ce |= tos & ECN_BITS == CE;
        self.any_not_ect |= tos & ECN_BITS == NOT_ECT;
    }

    /// The TOS of the datagram, or `None` if it must be dropped (RFC 3168, section 5.3).
    pub fn merged(self) -> Option<u8> {
        match (self.any_ce, self.any_not_ect) {
            (true, true) => None,
            (true, false) => Some(self.first | CE),
            (false, _) => Some(self.first),
        }
    }
}
