// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reassembly, on a simulated clock.

use std::net::Ipv6Addr;
use std::rc::Rc;

use fastrand::Rng;
use sdaftr_engine::collections::rate_limit::SECOND;
use sdaftr_engine::counters::Reason;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::reassembly::{Fragment, Identity, Reassembler, Sender};
use sdaftr_engine::settings::Settings;

fn fragment(sender: u128, id: u32, offset: usize, len: usize, more: bool) -> Fragment {
    Fragment {
        sender: Sender::Subscriber(Prefix::new(sender.into(), 128)),
        identity: Identity::Ipv6(Default::default(), Ipv6Addr::LOCALHOST, id),
        offset,
        len,
        more,
        tos: 0,
    }
}

#[test]
fn shuffled_fragments_make_their_own_datagrams() {
    let mut rng = Rng::with_seed(8);
    let reassembler = Reassembler::new().unwrap();
    for _ in 0..200 {
        let mut all = Vec::new();
        let counts: Vec<_> = (0..6).map(|_| rng.usize(2..30)).collect();
        for (sender, &count) in counts.iter().enumerate() {
            let pieces = (0..count).map(|n| fragment(sender as u128, 7, n * 16, 16, n + 1 < count));
            all.extend(pieces.enumerate().map(|(n, piece)| (piece, (sender, n))));
        }
        rng.shuffle(&mut all);
        let mut done = Vec::new();
        for (piece, packet) in all {
            let whole = reassembler.insert(&piece, (packet, 1), 0, &Settings::default(), |loss| {
                panic!("{loss:?}")
            });
            done.extend(whole.map(|mut whole| whole.take_packets().collect::<Vec<_>>()));
        }
        done.sort();
        let expected = counts
            .iter()
            .enumerate()
            .map(|(sender, &count)| (0..count).map(|n| (sender, n)).collect());
        assert_eq!(done, expected.collect::<Vec<Vec<_>>>());
    }
}

#[test]
fn random_fragments_are_all_accounted_for_and_never_overlap() {
    let mut rng = Rng::with_seed(9);
    let (reassembler, settings) = (Reassembler::new().unwrap(), Settings::default());
    let (mut joined, mut lost, sent) = (0, 0, 100_000);
    for now in (0..sent).map(|n| n as u64 * SECOND / 100) {
        let piece = fragment(
            rng.u128(..3),
            rng.u32(..3),
            rng.usize(..5) * 8,
            rng.usize(..7) * 4,
            rng.bool(),
        );
        if let Some(mut whole) = reassembler.insert(&piece, (piece, 1), now, &settings, |loss| {
            lost += loss.fragments
        }) {
            let pieces: Vec<_> = whole.take_packets().collect();
            assert!(pieces[0].offset == 0 && !pieces[pieces.len() - 1].more);
            assert!(pieces
                .windows(2)
                .all(|pair| pair[0].offset + pair[0].len == pair[1].offset));
            joined += pieces.len();
        }
    }
    reassembler.expire(u64::MAX, &settings, |loss| lost += loss.fragments);
    assert!(joined > 1000);
    assert_eq!(joined + lost, sent);
}

#[test]
fn a_flood_is_bounded_and_displaces_only_itself() {
    let (reassembler, settings) = (Reassembler::new().unwrap(), Settings::default());
    let held = Rc::new(());
    let insert = |piece: Fragment, memory, now| {
        reassembler.insert(&piece, (held.clone(), memory), now, &settings, |loss| {
            assert_eq!(
                (loss.sender, loss.reason),
                (
                    Sender::Subscriber(Prefix::new(Ipv6Addr::UNSPECIFIED, 128)),
                    Reason::FragmentEvicted
                )
            );
        })
    };
    // So many neighbours that some share the flooder's shard.
    (1..=1000).for_each(|sender| drop(insert(fragment(sender, 1, 0, 8, true), 2000, 0)));
    for (memory, most) in [(1000, 128), (64 << 10, 8)] {
        (0..2000).for_each(|id| {
            drop(insert(
                fragment(0, id + memory as u32 * 9, 0, 8, true),
                memory,
                u64::from(id) + memory as u64 * 9,
            ))
        });
        assert_eq!(Rc::strong_count(&held), 1 + 1000 + most);
    }
    assert!((1..=1000).all(|sender| insert(fragment(sender, 1, 8, 8, false), 2000, 1).is_some()));
}

#[test]
fn many_senders_together_stay_within_the_limit_and_the_timeout() {
    let (reassembler, settings) = (Reassembler::new().unwrap(), Settings::default());
    let held = Rc::new(());
    for sender in 0..20_000 {
        reassembler.insert(
            &fragment(sender, 1, 0, 8, true),
            (held.clone(), 16 << 10),
            SECOND,
            &settings,
            |_| {},
        );
    }
    assert_eq!((Rc::strong_count(&held) - 1) * (16 << 10), 64 << 20);
    reassembler.expire(6 * SECOND - 1, &settings, |loss| panic!("{loss:?}"));
    reassembler.expire(6 * SECOND, &settings, |loss| {
        assert_eq!(loss.reason, Reason::FragmentTimeout)
    });
    assert_eq!(Rc::strong_count(&held), 1);
}
