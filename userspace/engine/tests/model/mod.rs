// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Port sets by brute force, straight from their definitions, and random ones to compare.

#![allow(dead_code, reason = "each test file uses a part")]

use fastrand::Rng;
use sdaftr_engine::ports::{Form, PortSet, Run};

pub fn members(set: PortSet) -> Vec<u16> {
    match set.form() {
        Form::All => (0..=u16::MAX).collect(),
        Form::Range(run) => (run.first..=run.last).collect(),
        Form::Mask { mask, value } => (0..=u16::MAX).filter(|port| port & mask == value).collect(),
        Form::Psid {
            psid,
            length,
            offset,
        } => {
            let rest = 16 - offset - length;
            let prefixes = if offset == 0 { 0..1 } else { 1..1u32 << offset };
            let starts = prefixes.map(|a| (a << (16 - offset)) | (u32::from(psid) << rest));
            starts
                .flat_map(|start| (start..start + (1 << rest)).map(|port| port as u16))
                .collect()
        }
    }
}

pub fn runs(members: &[u16]) -> Vec<Run> {
    let runs = members.chunk_by(|a, b| a + 1 == *b);
    runs.map(|run| Run {
        first: run[0],
        last: run[run.len() - 1],
    })
    .collect()
}

pub fn range(first: u16, last: u16) -> PortSet {
    PortSet::new(Form::Range(Run { first, last })).unwrap()
}

/// Any set, with the extremes more likely than chance makes them.
pub fn any_set(rng: &mut Rng) -> PortSet {
    let port = |rng: &mut Rng| match rng.u8(..8) {
        0 => rng
            .choice([0, 1, 63, 64, 1023, 1024, 65534, 65535])
            .unwrap(),
        _ => rng.u16(..),
    };
    let form = match rng.u8(..31) {
        0 => Form::All,
        1..=10 => {
            let first = port(rng);
            let last = first.saturating_add(port(rng) >> rng.u8(..16));
            Form::Range(Run { first, last })
        }
        11..=20 => {
            let length = rng.u8(..=16);
            let offset = if rng.bool() {
                0
            } else {
                rng.u8(..=16 - length)
            };
            let psid = (u32::from(port(rng)) >> (16 - length)) as u16;
            Form::Psid {
                psid,
                length,
                offset,
            }
        }
        _ => {
            let mask = port(rng) | if rng.bool() { port(rng) } else { 0 };
            Form::Mask {
                mask,
                value: rng.u16(..) & mask,
            }
        }
    };
    PortSet::new(form).unwrap()
}
