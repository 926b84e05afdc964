// SPDX-License-Identifier: GPL-2.0 OR MIT

use super::*;
use Status::{InterimUpdate as Interim, Restart, Start, Stop};

const NOW: Micros = 1_000_000 * SECOND;
const HOME: &str = "2001:db8:1::/56";

fn home() -> Prefix {
    HOME.parse().unwrap()
}

/// A record of the session `NAME-NUMBER`.
fn record(status: Status, session: &str, timestamp: Option<u32>) -> Record {
    Record {
        status,
        nas: ["bng".into(), String::new(), String::new()],
        session: session.into(),
        name: session.split('-').next().unwrap().into(),
        prefixes: Vec::from_iter((status != Restart).then_some(home().bits)),
        timestamp,
        delay: 0,
    }
}

/// Takes in a record each millisecond. With `restarts`, the daemon restarts before each.
fn after(records: &[Record], restarts: bool) -> (Vec<String>, usize) {
    let (mut sessions, mut stored, mut ended) = (Sessions::new(Vec::new()), Vec::new(), 0);
    for (record, step) in records.iter().zip(0..) {
        if restarts {
            stored.append(&mut sessions.unsaved);
            sessions = Sessions::new(stored.clone());
        }
        ended += sessions
            .take(record, NOW + step * 1000)
            .map_or(0, |outcome| outcome.ended.len());
    }
    (
        sessions
            .accounts()
            .map(|(_, account)| account.session.clone())
            .collect(),
        ended,
    )
}

#[track_caller]
fn assert_after(records: &[Record], open: &[&str], ended: usize) {
    for restarts in [false, true] {
        let (got, count) = after(records, restarts);
        assert_eq!(
            (got.iter().map(|id| &**id).collect(), count),
            (open.to_vec(), ended),
            "{records:#?}"
        );
    }
}

fn unstamped(steps: &[(Status, &str)]) -> Vec<Record> {
    steps
        .iter()
        .map(|&(status, session)| record(status, session, None))
        .collect()
}

#[test]
fn with_timestamps_no_order_or_repetition_changes_the_last_holder() {
    let story = [
        (Start, "alice-1"),
        (Interim, "alice-1"),
        (Stop, "alice-1"),
        (Start, "bob-1"),
        (Restart, ""),
        (Start, "carol-1"),
        (Stop, "carol-1"),
        (Start, "alice-1"),
        (Interim, "alice-1"),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for len in 1..=story.len() {
        let stamped = story[..len].iter().zip((999_000..).step_by(10));
        let mut records: Vec<_> = stamped
            .map(|(&(status, session), time)| record(status, session, Some(time)))
            .collect();
        let expected = after(&records, false).0;
        assert_eq!(
            expected,
            Vec::from_iter(matches!(story[len - 1].0, Start | Interim).then_some(story[len - 1].1))
        );
        records.extend(records.clone());
        for round in 0..300 {
            rng.shuffle(&mut records);
            assert_eq!(after(&records, round % 2 == 0).0, expected, "{records:#?}");
        }
    }
}

#[test]
fn without_timestamps_an_ended_session_does_not_come_back() {
    assert_after(
        &unstamped(&[(Start, "alice-1"), (Stop, "alice-1"), (Interim, "alice-1")]),
        &[],
        1,
    );
    assert_after(&unstamped(&[(Stop, "alice-1"), (Start, "alice-1")]), &[], 0);
    let late = [
        (Start, "alice-1"),
        (Start, "bob-1"),
        (Interim, "alice-1"),
        (Stop, "alice-1"),
    ];
    assert_after(&unstamped(&late), &["bob-1"], 1);
    assert_after(
        &unstamped(&[(Start, "bob-1"), (Stop, "alice-1")]),
        &["bob-1"],
        0,
    );
}

#[test]
fn an_owner_who_connects_anew_keeps_its_state() {
    assert_after(
        &unstamped(&[(Start, "alice-1"), (Start, "alice-2"), (Stop, "alice-1")]),
        &["alice-2"],
        0,
    );
}

#[test]
fn a_delay_dates_a_record_back() {
    let delayed = |status, session| Record {
        delay: 5,
        ..record(status, session, None)
    };
    assert_after(
        &[record(Start, "bob-1", None), delayed(Start, "alice-1")],
        &["bob-1"],
        0,
    );
    assert_after(
        &[record(Start, "bob-1", None), delayed(Restart, "")],
        &["bob-1"],
        0,
    );
}

#[test]
fn a_restart_ends_only_its_own_bng_and_frees_its_session_ids() {
    let other = Record {
        nas: ["other".into(), String::new(), String::new()],
        ..record(Restart, "", None)
    };
    assert_after(&[record(Start, "alice-1", None), other], &["alice-1"], 0);
    assert_after(
        &unstamped(&[(Start, "alice-1"), (Restart, ""), (Interim, "alice-1")]),
        &[],
        1,
    );
    assert_after(
        &unstamped(&[(Start, "alice-1"), (Restart, ""), (Start, "alice-1")]),
        &["alice-1"],
        1,
    );
}

#[test]
fn a_new_prefix_ends_the_old_one_and_any_that_it_overlaps() {
    let with = |status, session, prefix: &str| Record {
        prefixes: Vec::from_iter(prefix.parse().ok().map(|prefix: Prefix| prefix.bits)),
        ..record(status, session, None)
    };
    let first = record(Start, "alice-1", None);
    assert_after(
        &[first.clone(), with(Interim, "alice-1", "2001:db8:2::/56")],
        &["alice-1"],
        1,
    );
    assert_after(
        &[first.clone(), with(Interim, "alice-1", "")],
        &["alice-1"],
        0,
    );
    assert_after(&[first.clone(), with(Stop, "alice-1", "")], &[], 1);
    assert_after(
        &[first.clone(), with(Start, "bob-1", "2001:db8:1::/48")],
        &["bob-1"],
        1,
    );
    assert_after(
        &[first, with(Start, "bob-1", "2001:db8:1:10::/60")],
        &["bob-1"],
        1,
    );
}

#[test]
fn a_clock_that_is_far_ahead_blocks_nobody() {
    assert_after(
        &[
            record(Start, "alice-1", Some(u32::MAX)),
            record(Start, "bob-1", None),
        ],
        &["bob-1"],
        1,
    );
}

#[test]
fn a_bng_that_has_lost_the_time_still_counts() {
    let unset = |status, session| record(status, session, Some(5));
    let before = record(Start, "alice-1", Some(999_990));
    assert_after(&[before.clone(), unset(Restart, "")], &[], 1);
    assert_after(
        &[before, unset(Restart, ""), unset(Start, "bob-1")],
        &["bob-1"],
        1,
    );
    let ahead = record(Restart, "", Some(1_007_200));
    assert_after(
        &[ahead, record(Start, "bob-1", Some(1_000_000))],
        &["bob-1"],
        0,
    );
}

#[test]
fn bngs_with_one_name_and_two_addresses_have_their_own_sessions() {
    let from = |address: &str, status, prefix: &str| Record {
        nas: ["bng".into(), address.into(), String::new()],
        prefixes: vec![prefix.parse::<Prefix>().unwrap().bits],
        ..record(status, "alice-1", None)
    };
    let other = |status| from("192.0.2.2", status, "2001:db8:2::/56");
    let first = from("192.0.2.1", Start, HOME);
    assert_after(&[first.clone(), other(Start)], &["alice-1", "alice-1"], 0);
    assert_after(&[first.clone(), other(Stop)], &["alice-1"], 0);
    assert_after(&[first, from("", Stop, HOME)], &[], 1);
}
