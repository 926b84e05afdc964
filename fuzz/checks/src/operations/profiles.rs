// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes of profiles, none of which may end a mapping.

use sdaftr_engine::nat::{lists, List, Walk};
use sdaftr_engine::platform::fail_allocation;
use sdaftr_engine::profiles::{Profile, ProfileId, ProfileName};

use super::values::Values;
use super::Node;

impl Node {
    pub(super) fn give_profile(&mut self, values: &mut Values<'_>) {
        fail_allocation(None);
        let (b4, has_profile) = (values.b4(), values.pick(&[false, true, true]));
        let rate = values.pick(&[None, Some(8000)]);
        let profile = Profile {
            max_mappings: values.pick(&[None, Some(1), Some(196_608)]),
            max_blocks: values.pick(&[None, Some(1), Some(128)]),
            max_reservations: values.pick(&[None, Some(0), Some(1)]),
            rate_up: rate,
            rate_down: rate,
            ..Profile::named(ProfileName::new(b"gold").unwrap())
        };
        let (allowed, id) = (self.list(List::Allowed), ProfileId::MIN);
        let rig = &mut self.device.rig;
        rig.walk(Walk::reconcile);
        let before = rig.mappings();
        rig.nat.profiles.put(id, Some(&profile)).unwrap();
        let choice = has_profile.then_some(id);
        match rig.with_context(|cx| cx.table.locate(b4).map(|row| row.subscriber())) {
            Some(subscriber) => {
                rig.table.assign(subscriber, choice);
                rig.with_context(|cx| rig.nat.recheck(cx, subscriber));
            }
            None => (allowed.iter())
                .for_each(|&prefix| lists::set_profile(&rig.nat, prefix, choice).unwrap()),
        }
        rig.walk(Walk::reconcile);
        assert_eq!(rig.mappings(), before);
    }
}
