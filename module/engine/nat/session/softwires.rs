// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The B4 addresses that a subscriber uses inside its prefix (RFC 7785). Each is a *softwire*.

use core::net::Ipv6Addr;

use super::keys::SoftwireId;
use super::time::{has_lapsed, Seconds};
use crate::engine::settings::{Settings, MAX_SOFTWIRES};
use crate::platform::{AtomicVec, NoMemory};

#[derive(Clone, Copy)]
pub struct Softwire {
    pub address: Ipv6Addr,
    pub is_configured: bool,
    pub last_used: Seconds,
}

/// The softwire that a packet's source has, or will have if the packet proves valid.
#[derive(Clone, Copy)]
pub struct Admission {
    pub id: SoftwireId,
    pub is_new: bool,
    /// The address that the new one would replace.
    pub displaced: Option<Ipv6Addr>,
}

/// A subscriber's softwires, each at a fixed place. Until an address is learned there are none, and
/// place 0 stands for the B4 address that the row names: the *configured* one.
#[derive(Default)]
pub struct Softwires {
    places: AtomicVec<Option<Softwire>>,
    /// The softwire that sent last. `None` while nothing is learned.
    latest: Option<SoftwireId>,
    last_change: Option<Seconds>,
    last_refusal: Option<Seconds>,
}

impl Softwires {
    /// The softwires that another node, or an earlier module, has had. `None` if they make no sense.
    pub fn restore(
        places: impl Iterator<Item = (SoftwireId, Softwire)>,
        latest: Option<SoftwireId>,
        last_change: Option<Seconds>,
    ) -> Option<Self> {
        let mut softwires = Self {
            latest,
            last_change,
            ..Self::default()
        };
        for (id, softwire) in places {
            (u32::from(id) < MAX_SOFTWIRES && latest.is_some()).then_some(())?;
            while softwires.places.len() <= id.into() {
                softwires.places.push(None).ok()?;
            }
            softwires.set(id, Some(softwire));
        }
        let has_latest = latest.map_or(true, |id| softwires.get(id).is_some());
        has_latest.then_some(softwires)
    }

    /// When an address last displaced another.
    pub fn last_change(&self) -> Option<Seconds> {
        self.last_change
    }

    pub fn has_learned(&self) -> bool {
        self.latest.is_some()
    }

    /// Whether the subscriber uses more than one address.
    pub fn has_several(&self) -> bool {
        self.iter().nth(1).is_some()
    }

    /// The softwire that gets the packets for which no mapping names one.
    pub fn latest(&self) -> SoftwireId {
        self.latest.unwrap_or(0)
    }

    /// The address of a softwire, or of the latest if that softwire has been given up.
    pub fn address(&self, id: SoftwireId, configured: Option<Ipv6Addr>) -> Option<Ipv6Addr> {
        match self.latest {
            Some(latest) => self
                .get(id)
                .or(self.get(latest))
                .map(|softwire| softwire.address),
            None => configured,
        }
    }

    pub fn addresses(&self) -> impl Iterator<Item = Ipv6Addr> + '_ {
        self.iter().map(|(_, softwire)| softwire.address)
    }

    /// The place of an address that is in use.
    pub fn find(&self, b4: Ipv6Addr, configured: Option<Ipv6Addr>) -> Option<SoftwireId> {
        match self.latest {
            Some(_) => self
                .iter()
                .find(|(_, softwire)| softwire.address == b4)
                .map(|(id, _)| id),
            None => (configured == Some(b4)).then_some(0),
        }
    }

    /// Finds a place for a packet's source. A refusal names the address that keeps it out.
    pub fn admit(
        &self,
        b4: Ipv6Addr,
        configured: Option<Ipv6Addr>,
        settings: &Settings,
        now: Seconds,
    ) -> Result<Admission, Option<Ipv6Addr>> {
        let admission = |id, is_new, displaced| Admission {
            id,
            is_new,
            displaced,
        };
        if let Some(id) = self.find(b4, configured) {
            return Ok(admission(id, false, None));
        }
        let is_free = |&id: &SoftwireId| match self.latest {
            Some(_) => self.get(id).is_none(),
            None => id != 0 || configured.is_none(),
        };
        let used = self.iter().count().max(configured.is_some().into());
        let free = (0..=SoftwireId::MAX).find(is_free);
        if let Some(id) = free.filter(|_| used < settings.max_softwires as usize) {
            return Ok(admission(id, true, None));
        }
        let id = self.least_used();
        // A subscriber may always return to its configured address. But its rows can name different
        // ones, and those must not displace each other without end.
        let returns_to_configured =
            configured == Some(b4) && !self.get(id).is_some_and(|softwire| softwire.is_configured);
        match returns_to_configured || self.may_change(settings, now) {
            true => Ok(admission(id, true, self.address(id, configured))),
            false => Err(self.address(id, configured)),
        }
    }

    /// Makes sure that [`Softwires::commit`] has the place that it needs.
    pub fn reserve(&mut self, admission: Admission) -> Result<(), NoMemory> {
        while admission.is_new && self.places.len() <= admission.id.into() {
            self.places.push(None)?;
        }
        Ok(())
    }

    /// Notes that a valid packet came from the admitted address.
    pub fn commit(
        &mut self,
        admission: Admission,
        b4: Ipv6Addr,
        configured: Option<Ipv6Addr>,
        now: Seconds,
    ) {
        let softwire = |address| Softwire {
            address,
            is_configured: Some(address) == configured,
            last_used: now,
        };
        if !self.has_learned() {
            if !admission.is_new {
                return;
            }
            self.set(0, configured.map(softwire));
        }
        if admission.displaced.is_some() {
            self.last_change = Some(now);
        }
        self.set(admission.id, Some(softwire(b4)));
        self.latest = Some(admission.id);
    }

    /// Whether a refusal is the first in this second, and so worth a notice.
    pub fn note_refusal(&mut self, now: Seconds) -> bool {
        self.last_refusal.replace(now) != Some(now)
    }

    /// Gives up the least used softwire, if there are more than `max-softwires`.
    pub fn close_surplus(&mut self, settings: &Settings) -> Option<SoftwireId> {
        (self.iter().count() > settings.max_softwires as usize).then(|| {
            let id = self.least_used();
            self.set(id, None);
            id
        })
    }

    /// Forgets what was learned, once only the configured address is left and `migrate-interval`
    /// has passed.
    pub fn settle(&mut self, settings: &Settings, now: Seconds) {
        let is_configured = self
            .iter()
            .all(|(id, softwire)| id == 0 && softwire.is_configured);
        if is_configured && self.may_change(settings, now) {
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
        let rank = |(id, softwire): &(_, &Softwire)| (Some(*id) == self.latest, softwire.last_used);
        self.iter().min_by_key(rank).map_or(0, |(id, _)| id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SoftwireId, &Softwire)> {
        let places = self.places.iter().enumerate();
        places.filter_map(|(id, softwire)| Some((id as SoftwireId, softwire.as_ref()?)))
    }

    fn get(&self, id: SoftwireId) -> Option<&Softwire> {
        self.places.get(usize::from(id))?.as_ref()
    }

    fn set(&mut self, id: SoftwireId, softwire: Option<Softwire>) {
        if let Some(place) = self.places.get_mut(usize::from(id)) {
            *place = softwire;
        }
    }
}
