// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reassembly, on a simulated clock.

use std::net::Ipv6Addr;
use std::rc::Rc;

use fastrand::Rng;
use sdaftr_engine::collections::rate_limit::SECOND;
use sdaftr_engine::counters::Reason;
use sdaftr_engine::platform::fail_allocation;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::reassembly::{Fragment, Identity, Loss, Reassembler, Sender};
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
    for (memory, most) in [(1000, 256), (64 << 10, 8)] {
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

#[test]
fn a_slow_datagram_outlasts_ten_thousand_incomplete_ones_a_second() {
    // The size of a buffer of 2 KiB with its `sk_buff`.
    const BUFFER: usize = 2304;
    let (reassembler, settings) = (Reassembler::new().unwrap(), Settings::default());
    let mut evicted = 0;
    for n in 0..100_000 {
        let now = n as u64 * SECOND / 10_000;
        let mut insert = |piece| {
            reassembler.insert(&piece, ((), BUFFER), now, &settings, |loss| {
                evicted += loss.fragments
            })
        };
        insert(fragment(n, 1, 0, 8, true));
        if let Some(slow) = n.checked_sub(20_000).filter(|slow| slow % 100 == 0) {
            assert!(insert(fragment(slow, 1, 8, 8, false)).is_some(), "{slow}");
        }
    }
    assert!(evicted > 50_000);
}

/// Compares the evictions of one sender with a list of its datagrams by age.
/// The larger memory fills all parts of a table.
#[test]
fn a_sender_loses_exactly_its_oldest() {
    for mebibytes in [1, 64, 512] {
        let mut rng = Rng::with_seed(10);
        let reassembler = Reassembler::new().unwrap();
        let settings = Settings {
            reassembly_memory: mebibytes,
            ..Settings::default()
        };
        let share = (mebibytes as usize) << 13;
        // Each datagram's identifier, fragments and memory. Its buffers share the `Rc`.
        let mut held: Vec<(Rc<u32>, usize, usize)> = Vec::new();
        for id in 0..20_000 {
            if held.is_empty() || rng.bool() {
                held.push((Rc::new(id), 0, 0));
            }
            let is_new = held[held.len() - 1].1 == 0;
            let at = if is_new {
                held.len() - 1
            } else {
                rng.usize(..held.len())
            };
            let (memory, more) = (rng.usize(500..3000), is_new || rng.bool());
            let (id, fragments, total) = &mut held[at];
            let piece = fragment(1, **id, *fragments * 8, 8, more);
            (*fragments, *total) = (*fragments + 1, *total + memory);

            let mut losses = Vec::new();
            let whole = reassembler.insert(&piece, (id.clone(), memory), 0, &settings, |loss| {
                losses.push(loss.fragments)
            });
            let expected = (!more).then(|| held.remove(at).1);
            assert_eq!(whole.map(|whole| whole.fragments()), expected);
            let mut losses = losses.into_iter();
            while held.iter().map(|held| held.2.max(2048)).sum::<usize>() > share {
                let (id, fragments, _) = held.remove(0);
                assert_eq!((losses.next(), Rc::strong_count(&id)), (Some(fragments), 1));
            }
            assert_eq!(losses.next(), None);
        }
    }
}

#[test]
fn datagrams_time_out_by_age_while_others_complete() {
    let mut rng = Rng::with_seed(11);
    let reassembler = Reassembler::new().unwrap();
    let settings = Settings {
        reassembly_memory: 4095,
        ..Settings::default()
    };
    let insert = |n: u64, offset, more| {
        let piece = fragment((n % 70_000).into(), n as u32, offset, 8, more);
        reassembler.insert(&piece, ((), 1), n, &settings, |loss| panic!("{loss:?}"))
    };
    let mut waiting: Vec<u64> = (0..150_000).collect();
    waiting.iter().for_each(|&n| drop(insert(n, 0, true)));
    rng.shuffle(&mut waiting);
    assert!(waiting
        .drain(75_000..)
        .all(|n| insert(n, 8, false).is_some()));
    for until in (0..=150_000).step_by(10_000) {
        let mut late = 0;
        reassembler.expire(until + 5 * SECOND, &settings, |loss| late += loss.fragments);
        let before = waiting.len();
        waiting.retain(|&n| n > until);
        assert_eq!(late, before - waiting.len());
    }
}

#[test]
fn a_lowered_limit_is_reached_in_steps() {
    let reassembler = Reassembler::new().unwrap();
    let evictions = |id, reassembly_memory| {
        let settings = Settings {
            reassembly_memory,
            ..Settings::default()
        };
        let mut evicted = 0;
        reassembler.insert(&fragment(1, id, 0, 8, true), ((), 1), 0, &settings, |_| {
            evicted += 1
        });
        evicted
    };
    assert!((0..1000).all(|id| evictions(id, 256) == 0));
    assert_eq!([1000, 1001, 1002].map(|id| evictions(id, 1)), [512, 486, 1]);
}

#[test]
fn failed_allocations_lose_nothing_silently() {
    let mut rng = Rng::with_seed(12);
    let reassembler = Reassembler::new().unwrap();
    let settings = Settings {
        reassembly_memory: 4095,
        ..Settings::default()
    };
    let (held, mut expected, mut failures) = (Rc::new(()), 0, 0);
    for _ in 0..200_000 {
        let piece = fragment(
            rng.u128(..60_000),
            rng.u32(..2),
            rng.usize(..6) * 8,
            8,
            true,
        );
        expected += 1;
        fail_allocation(Some(rng.usize(..4)));
        reassembler.insert(&piece, (held.clone(), 1), 0, &settings, |loss| {
            expected -= loss.fragments;
            failures += usize::from(loss.reason == Reason::NoMemory);
        });
        assert_eq!(Rc::strong_count(&held) - 1, expected);
    }
    assert!(failures > 10_000);
    reassembler.expire(u64::MAX, &settings, |loss| expected -= loss.fragments);
    assert_eq!((expected, Rc::strong_count(&held)), (0, 1));
}

#[test]
fn losses_are_reported_without_a_lock() {
    let (reassembler, settings) = (Reassembler::new().unwrap(), Settings::default());
    let mut reasons = Vec::new();
    let mut on_loss = |loss: Loss| {
        // This fragment needs the lock of the same shard.
        let whole = fragment(1, 9, 0, 8, false);
        assert!((reassembler.insert(&whole, ((), 1), 0, &settings, |_| {})).is_some());
        reasons.push(loss.reason);
    };
    for id in [1, 1, 2] {
        let piece = fragment(1, id, 0, 8, true);
        reassembler.insert(&piece, ((), 300 << 10), 0, &settings, &mut on_loss);
    }
    reassembler.expire(u64::MAX, &settings, on_loss);
    use Reason::*;
    assert_eq!(
        reasons,
        [FragmentDuplicate, FragmentEvicted, FragmentTimeout]
    );
}
