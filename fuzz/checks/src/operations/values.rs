// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns bytes into the few addresses, ports and rows that steps are about.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::{Form, PortSet, Run};
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::Mode;
use sdaftr_engine::table::row::Row;

use crate::device::{pick_b4, EXEMPT, POOL, WHOLE};
use crate::input::{bits, Input};
use crate::rig::{private, AFTR, SERVER, SHARED};

const PUBLIC: [Ipv4Addr; 4] = [SHARED, WHOLE, POOL, Ipv4Addr::new(192, 0, 2, 3)];
const PORTS: [u16; 8] = [2100, 2101, 4000, 4003, 1024, 80, 0, 65_535];

pub struct Values<'a> {
    input: Input<'a>,
    ends: &'a [SocketAddrV4],
}

impl<'a> Values<'a> {
    pub fn new(bytes: &'a [u8], ends: &'a [SocketAddrV4]) -> Self {
        let input = Input(bytes);
        Self { input, ends }
    }

    pub fn byte(&mut self) -> u8 {
        self.input.byte()
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        self.input.pick(choices)
    }

    pub fn b4(&mut self) -> Ipv6Addr {
        pick_b4(self.byte())
    }

    pub fn protocol(&mut self) -> Protocol {
        self.pick(&Protocol::MAPPED)
    }

    pub fn seconds(&mut self) -> u32 {
        self.pick(&[3, 1, 0, 61, 121, 241, 301, 1801, 7441])
    }

    /// With the highest bit, one that has been given out, the latest first.
    pub fn public_end(&mut self) -> SocketAddrV4 {
        let byte = usize::from(self.byte());
        let given = self.ends.iter().rev().cycle().nth(byte % 128);
        let any = SocketAddrV4::new(PUBLIC[byte / 8 % 4], PORTS[byte % 8]);
        given.filter(|_| byte >= 128).map_or(any, |&end| end)
    }

    /// Mostly a private one.
    pub fn inside_end(&mut self) -> SocketAddrV4 {
        if let [64..=u8::MAX, ..] = self.input.0 {
            return self.public_end();
        }
        let byte = self.byte();
        private([5000, 2100, 80, 65_528][usize::from(byte / 8 % 4)] + u16::from(byte % 8))
    }

    pub fn remote_end(&mut self) -> SocketAddrV4 {
        let byte = usize::from(self.byte());
        let addresses = [*SERVER.ip(), Ipv4Addr::new(203, 0, 113, 10), EXEMPT, SHARED];
        SocketAddrV4::new(addresses[byte % 4], [443, 2100, 21, 53][byte / 4 % 4])
    }

    pub fn subscriber(&mut self) -> Prefix {
        let byte = self.byte();
        Prefix::new(
            pick_b4(byte),
            [56, 128, 56, 64, 32, 46, 56, 128][usize::from(byte >> 5)],
        )
    }

    pub fn ipv4_prefix(&mut self) -> Prefix {
        let address = self.pick(&[POOL, EXEMPT, SHARED, Ipv4Addr::new(198, 51, 100, 2)]);
        Prefix::of_ipv4(address, self.pick(&[31, 32, 30]))
    }

    pub fn row(&mut self) -> Row {
        let (first, second) = (self.byte(), self.byte());
        let [is_short, is_long, is_dynamic, has_aftr, is_strict, is_compat, ..] = bits(second);
        let mode = is_strict.then_some(Mode::Strict);
        Row {
            b4: pick_b4(first),
            prefix_len: if is_long {
                128
            } else if is_short {
                46
            } else {
                56
            },
            ipv4: PUBLIC[usize::from(second >> 6)],
            ports: self.ports(),
            mode: mode.or(is_compat.then_some(Mode::Compat)),
            aftr: has_aftr.then_some([AFTR, pick_b4(1)][usize::from(first >> 7)]),
            is_dynamic,
        }
    }

    fn ports(&mut self) -> PortSet {
        let byte = self.byte();
        let number = u16::from(byte / 8);
        let range = |first, last| Form::Range(Run { first, last });
        let psid = |length, offset| Form::Psid {
            psid: number ^ 2,
            length,
            offset,
        };
        let mask = |mask, value| Form::Mask { mask, value };
        let forms = [
            psid(6, 0),
            psid(8, 6),
            psid(12, 4),
            range(4000 + number * 4, 4003 + number * 4),
            range(number * 1024, number * 1024 + 1023),
            mask(0x801f, 0x8000 | number),
            mask(0xc1f0, 0x4000 | number << 4),
            Form::All,
        ];
        PortSet::new(forms[usize::from(byte % 8)]).unwrap()
    }
}
