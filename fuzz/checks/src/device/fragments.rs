// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reassembly. A datagram has neither gaps nor overlaps, and every fragment is accounted for.

use std::cell::Cell;
use std::net::Ipv6Addr;

use sdaftr_engine::nat::Environment;
use sdaftr_engine::packet::ipv4;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::reassembly::{Fragment, Loss, Reassembler};

use super::parsing::parse;
use crate::rig::Rig;

pub struct Fragments {
    reassembler: Reassembler<(Fragment, Vec<u8>)>,
    held: Cell<usize>,
}

impl Default for Fragments {
    fn default() -> Self {
        Self {
            reassembler: Reassembler::new().unwrap(),
            held: Cell::new(0),
        }
    }
}

impl Fragments {
    fn release(&self, fragments: usize) {
        self.held.set(self.held.get() - fragments);
    }

    /// `bytes` are headers and then the payload. A datagram comes with its first headers and its TOS.
    pub fn gather(&self, rig: &Rig, fragment: Fragment, bytes: &[u8]) -> Option<(Vec<u8>, u8)> {
        self.held.set(self.held.get() + 1);
        // So much memory that a few fragments fill a sender's share.
        let piece = ((fragment, bytes.to_vec()), bytes.len() << 10);
        let on_loss = |loss: Loss| self.release(loss.fragments);
        let mut datagram =
            self.reassembler
                .insert(&fragment, piece, rig.now(), &rig.settings, on_loss)?;
        self.release(datagram.fragments());

        let (mut whole, mut end, mut more) = (Vec::new(), 0, true);
        for (piece, bytes) in datagram.take_packets() {
            assert_eq!(
                (piece.sender, piece.identity),
                (fragment.sender, fragment.identity)
            );
            assert_eq!(piece.offset, end);
            whole.extend(&bytes[if end == 0 { 0 } else { bytes.len() - piece.len }..]);
            (end, more) = (end + piece.len, piece.more);
        }
        assert!(!more && end <= u16::MAX.into());
        Some((whole, datagram.tos()?))
    }

    pub fn gather_ipv4(
        &self,
        rig: &Rig,
        bytes: &[u8],
        ip: &ipv4::Header,
        from: Option<(Prefix, Ipv6Addr)>,
    ) -> Option<Vec<u8>> {
        let (mut whole, tos) = self.gather(rig, Fragment::of_ipv4(ip, from), bytes)?;
        let first = parse(&whole, ipv4::Header::parse_fields).unwrap();
        first.of_whole(whole.len(), tos)?.write(&mut whole).unwrap();
        let header = parse(&whole, |view| ipv4::Header::parse(view, false)).unwrap();
        assert!(!header.is_fragment() && header.total_len == whole.len());
        Some(whole)
    }

    pub fn finish(&self, rig: &Rig) {
        if self.held.get() != 0 {
            let on_loss = |loss: Loss| self.release(loss.fragments);
            self.reassembler.expire(u64::MAX, &rig.settings, on_loss);
        }
        assert_eq!(self.held.get(), 0);
    }
}
