// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rate limits, on a simulated clock.

use std::net::Ipv6Addr;

use sdaftr_engine::collections::rate_limit::SECOND;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::Settings;
use sdaftr_engine::verdict::subscriber_limits::{Class, SubscriberLimits};

const START: u64 = 100 * SECOND;

fn allowed(
    subscriber_limits: &SubscriberLimits,
    subscriber: u128,
    class: Class,
    now: u64,
) -> usize {
    let allow = |_: &_| {
        subscriber_limits.allow(
            Prefix::new(Ipv6Addr::from(subscriber), 128),
            class,
            now,
            &Settings::default(),
        )
    };
    (0..200).filter(allow).count()
}

#[test]
fn a_subscriber_gets_a_burst_and_then_its_rate() {
    let subscriber_limits = SubscriberLimits::new().unwrap();
    assert_eq!(allowed(&subscriber_limits, 1, Class::Error, START), 50);
    assert_eq!(
        allowed(&subscriber_limits, 1, Class::Error, START + SECOND),
        10
    );
    assert_eq!(
        allowed(&subscriber_limits, 1, Class::Error, START + 3600 * SECOND),
        50
    );
}

#[test]
fn errors_from_everyone_leave_probes_their_allowance() {
    let subscriber_limits = SubscriberLimits::new().unwrap();
    let errors: usize = (0..10_000)
        .map(|b4| allowed(&subscriber_limits, b4, Class::Error, START))
        .sum();
    assert_eq!(errors, 5000);
    assert_eq!(allowed(&subscriber_limits, 7, Class::Probe, START), 50);
}
