// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The B4 addresses that a subscriber uses inside its prefix (RFC 7785).

use core::net::Ipv6Addr;

use crate::engine::nat::{has_lapsed, Seconds};
use crate::engine::settings::Settings;
use crate::platform::{AtomicVec, NoMemory};

/// A softwire's place. Mappings refer to that, so they follow when its address changes.
pub(crate) type SoftwireId = u8;

#[derive(Clone, Copy)]
struct Softwire {
    address: Ipv6Addr,
    is_home: bool,
    last_used: Seconds,
}

/// The place that a packet's source has, or will have if the packet proves valid.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    pub(crate) id: SoftwireId,
    pub(crate) is_new: bool,
    /// The address that has to make room.
    pub(crate) displaced: Option<Ipv6Addr>,
}

/// Until an address is learned this is empty, and place 0 stands for the row's own: its home.
#[derive(Default)]
pub(crate) struct Softwires {
    places: AtomicVec<Option<Softwire>>,
    /// The one that sent last. `None` while nothing is learned.
    latest: Option<SoftwireId>,
    last_change: Option<Seconds>,
    last_refusal: Option<Seconds>,
}

impl Softwires {
    pub(crate) fn has_learned(&self) -> bool {
        self.latest.is_some()
    }

    /// The place that gets the packets for which no mapping names one.
    pub(crate) fn latest(&self) -> SoftwireId {
        self.latest.unwrap_or(0)
    }

    /// The address at a place, or at the latest if that place has been given up.
    #[inline(always)]
    pub(crate) fn address(&self, id: SoftwireId, home: Option<Ipv6Addr>) -> Option<Ipv6Addr> {
        match self.latest {
            Some(latest) => self.get(id).or(self.get(latest)).map(|wire| wire.address),
            None => home,
        }
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = Ipv6Addr> + '_ {
        self.iter().map(|(_, wire)| wire.address)
    }

    /// The place of an address that is in use.
    #[inline(always)]
    pub(crate) fn find(&self, b4: Ipv6Addr, home: Option<Ipv6Addr>) -> Option<SoftwireId> {
        match self.latest {
            Some(_) => self
                .iter()
                .find(|(_, wire)| wire.address == b4)
                .map(|(id, _)| id),
            None => (home == Some(b4)).then_some(0),
        }
    }

    /// Finds a place for a packet's source. A refusal names the address that keeps it out.
    #[inline(always)]
    pub(crate) fn admit(
        &self,
        b4: Ipv6Addr,
        home: Option<Ipv6Addr>,
        settings: &Settings,
        now: Seconds,
    ) -> Result<Admission, Option<Ipv6Addr>> {
        let admission = |id, is_new, displaced| Admission {
            id,
            is_new,
            displaced,
        };
        if let Some(id) = self.find(b4, home) {
            return Ok(admission(id, false, None));
        }
        let is_free = |&id: &SoftwireId| match self.latest {
            Some(_) => self.get(id).is_none(),
            None => id != 0 || home.is_none(),
        };
        let used = self.iter().count().max(home.is_some().into());
        let free = (0..=SoftwireId::MAX).find(is_free);
        if let Some(id) = free.filter(|_| used < settings.max_softwires as usize) {
            return Ok(admission(id, true, None));
        }
        let id = self.least_used();
        // Rows can have different homes, which must not displace each other without end.
        let comes_home = home == Some(b4) && !self.get(id).is_some_and(|wire| wire.is_home);
        match comes_home || self.may_change(settings, now) {
            true => Ok(admission(id, true, self.address(id, home))),
            false => Err(self.address(id, home)),
        }
    }

    /// Makes sure that [`Softwires::commit`] has the place that it needs.
    #[inline(always)]
    pub(crate) fn reserve(&mut self, admission: Admission) -> Result<(), NoMemory> {
        while admission.is_new && self.places.len() <= admission.id.into() {
            self.places.push(None)?;
        }
        Ok(())
    }

    /// Notes that a valid packet came from the admitted address.
    #[inline(always)]
    pub(crate) fn commit(
        &mut self,
        admission: Admission,
        b4: Ipv6Addr,
        home: Option<Ipv6Addr>,
        now: Seconds,
    ) {
        let wire = |address| Softwire {
            address,
            is_home: Some(address) == home,
            last_used: now,
        };
        if !self.has_learned() {
            if !admission.is_new {
                return;
            }
            self.set(0, home.map(wire));
        }
        if admission.displaced.is_some() {
            self.last_change = Some(now);
        }
        self.set(admission.id, Some(wire(b4)));
        self.latest = Some(admission.id);
    }

    /// Whether a refusal is the first in this second, and so worth a notice.
    pub(crate) fn note_refusal(&mut self, now: Seconds) -> bool {
        self.last_refusal.replace(now) != Some(now)
    }

    /// Gives up one softwire, if there are more than the options allow.
    pub(crate) fn shed(&mut self, settings: &Settings) -> Option<SoftwireId> {
        (self.iter().count() > settings.max_softwires as usize).then(|| {
            let id = self.least_used();
            self.set(id, None);
            id
        })
    }

    /// Forgets a history that makes no difference any more.
    pub(crate) fn settle(&mut self, settings: &Settings, now: Seconds) {
        let is_home = self.iter().all(|(id, wire)| id == 0 && wire.is_home);
        if is_home && self.may_change(settings, now) {
            *self = Self::default();
        }
    }

    fn may_change(&self, settings: &Settings, now: Seconds) -> bool {
        let interval = settings.migrate_interval;
        interval == 0
            || self
                .last_change
                .map_or(true, |at| has_lapsed(at, interval, now))
    }

    fn least_used(&self) -> SoftwireId {
        let rank = |(id, wire): &(_, &Softwire)| (Some(*id) == self.latest, wire.last_used);
        self.iter().min_by_key(rank).map_or(0, |(id, _)| id)
    }

    fn iter(&self) -> impl Iterator<Item = (SoftwireId, &Softwire)> {
        let places = self.places.iter().enumerate();
        places.filter_map(|(id, wire)| Some((id as SoftwireId, wire.as_ref()?)))
    }

    fn get(&self, id: SoftwireId) -> Option<&Softwire> {
        self.places.get(usize::from(id))?.as_ref()
    }

    fn set(&mut self, id: SoftwireId, wire: Option<Softwire>) {
        if let Some(place) = self.places.get_mut(usize::from(id)) {
            *place = wire;
        }
    }
}
