// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Port sets and their overlaps, against the model.

mod model;

use std::ops::ControlFlow;

use fastrand::Rng;
use sdaftr_engine::ports::{Form, FormError, PortSet, Run};
use sdaftr_engine::table::overlap::OverlapFinder;

#[test]
fn membership_and_runs_match_the_model() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..1500 {
        let set = model::any_set(&mut rng);
        let (shape, members) = (set.shape(), model::members(set));
        let found: Vec<_> = (0..=u16::MAX)
            .filter(|&port| shape.contains(port))
            .collect();
        assert_eq!(found, members, "{set:?}");
        assert_eq!(
            shape.runs().collect::<Vec<_>>(),
            model::runs(&members),
            "{set:?}"
        );
        let position = rng.u32(..);
        assert_eq!(
            shape.nth(position),
            members[position as usize % members.len()],
            "{set:?}"
        );
        assert_eq!(set.is_whole_address(), members.len() == 65536, "{set:?}");
    }
}

#[test]
fn published_sets_have_their_ports() {
    let psid = |offset, length, psid| Form::Psid {
        psid,
        length,
        offset,
    };
    for (form, first, last, count) in [
        // RFC 7597, appendices A and B.2
        (psid(6, 8, 52), (1232, 1235), (64720, 64723), 63),
        (psid(6, 8, 0), (1024, 1027), (64512, 64515), 63),
        (psid(0, 6, 0), (0, 1023), (0, 1023), 1),
        // RFC 6431, section 2.1
        (
            Form::Mask {
                mask: 0x1400,
                value: 0x0400,
            },
            (1024, 2047),
            (60416, 61439),
            16,
        ),
    ] {
        let runs: Vec<_> = PortSet::new(form)
            .unwrap()
            .shape()
            .runs()
            .map(|r| (r.first, r.last))
            .collect();
        assert_eq!(
            (runs[0], runs[runs.len() - 1], runs.len()),
            (first, last, count)
        );
    }
}

#[test]
fn impossible_sets_are_refused() {
    let psid = |psid, length, offset| {
        PortSet::new(Form::Psid {
            psid,
            length,
            offset,
        })
    };
    assert_eq!(psid(0, 11, 6), Err(FormError::PsidTooWide));
    assert_eq!(psid(0, 255, 255), Err(FormError::PsidTooWide));
    assert_eq!(
        psid(256, 8, 0),
        Err(FormError::PsidTooLarge { largest: 255 })
    );
    assert_eq!(psid(1, 0, 0), Err(FormError::PsidTooLarge { largest: 0 }));
    assert_eq!(psid(0, 0, 0).unwrap().form(), Form::All);
    assert_eq!(
        PortSet::new(Form::Range(Run { first: 2, last: 1 })),
        Err(FormError::Backwards)
    );
    assert_eq!(
        PortSet::new(Form::Mask {
            mask: 0x4aa0,
            value: 0xf77f
        }),
        Err(FormError::ValueOutsideMask {
            mask: 0x4aa0,
            masked: 0x4220
        })
    );
}

#[test]
fn overlaps_match_the_model() {
    let mut rng = Rng::with_seed(2);
    let mut finder = OverlapFinder::new().unwrap();
    let (mut clean, mut faulty) = (0, 0);
    for _ in 0..2000 {
        let mut sets: Vec<_> = (0..rng.usize(2..6))
            .map(|_| model::any_set(&mut rng))
            .collect();
        if rng.bool() {
            sets.sort_by_key(|set| set.shape());
        }
        let mut taken = vec![false; 65536];
        let mut expected = Vec::new();
        for (position, &set) in sets.iter().enumerate() {
            let members = model::members(set);
            match members.iter().find(|&&port| taken[usize::from(port)]) {
                Some(&port) => expected.push((position, port)),
                None => members
                    .iter()
                    .for_each(|&port| taken[usize::from(port)] = true),
            }
        }
        let mut found = Vec::new();
        let _ = finder.find(sets.iter().map(|set| set.shape()), |position, port| {
            found.push((position, port));
            ControlFlow::<()>::Continue(())
        });
        assert_eq!(found, expected, "{sets:?}");
        *(if found.is_empty() {
            &mut clean
        } else {
            &mut faulty
        }) += 1;
    }
    assert!(
        clean > 200 && faulty > 200,
        "{clean} clean, {faulty} faulty"
    );
}
