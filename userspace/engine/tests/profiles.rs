// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The policer, on a simulated clock.

use std::net::Ipv6Addr;

use sdaftr_engine::counters::Direction::Upstream;
use sdaftr_engine::platform::ReadGuard;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::profiles::{Profile, ProfileId, ProfileName, Profiles};

const SECOND: u64 = 1_000_000_000;

/// What the first of some subscribers gets, and what all get on average, as shares of the rate. Each offers
/// twice the rate for ten seconds.
fn shares(subscribers: u128, rate: u64, size: u64) -> [f64; 2] {
    let profiles = Profiles::default();
    let profile = Profile {
        rate_up: Some(rate),
        ..Profile::named(ProfileName::new(b"gold").unwrap())
    };
    profiles.add(&profile).unwrap();
    let (mut passed, guard) = (vec![0; subscribers as usize], ReadGuard::new());
    for now in (SECOND..11 * SECOND).step_by((size * 4 * SECOND / rate) as usize) {
        for (number, bytes) in (0..subscribers).zip(&mut passed) {
            let prefix = Prefix::new(Ipv6Addr::from(number << 72), 56);
            *bytes += size
                * u64::from(profiles.allow(
                    (prefix, ProfileId::MIN),
                    (Upstream, size),
                    now,
                    &guard,
                ));
        }
    }
    let average = passed.iter().sum::<u64>() / subscribers as u64;
    [passed[0], average].map(|bytes| (bytes * 8) as f64 / (10 * rate) as f64)
}

#[test]
fn a_subscriber_gets_the_rate_and_one_burst() {
    for (rate, size) in [
        (8000, 40),
        (10_000_000, 1500),
        (10_000_000, 65_000),
        (1_000_000_000, 1500),
    ] {
        let [share, _] = shares(1, rate, size);
        assert!((1.02..1.04).contains(&share), "{rate} {size}: {share}");
    }
}

#[test]
fn a_hundred_thousand_subscribers_at_their_rate_keep_their_buckets() {
    for share in shares(100_000, 8000, 125) {
        assert!((1.02..1.04).contains(&share), "{share}");
    }
}
