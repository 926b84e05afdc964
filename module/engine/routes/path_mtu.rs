// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The path MTU toward each B4, as learned from ICMPv6 "packet too big".
//!
//! The kernel would keep each MTU with one next hop only, and just some thousands of them. This
//! table has room for 262,144 and takes no lock. A flag in the row spares all other subscribers the
//! look-up.

use core::net::Ipv6Addr;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::engine::nat::{Context, Holder, MAX_ROWS_FOR_NAT};
use crate::platform::{fill_once, AtomicVec, HashKey, NoMemory, OnceBox, Vec};

/// A page is allocated when it gets its first entry.
const PAGES: usize = 512;

/// A B4's entry may lie in either of two sets of its page, which keeps the sets evenly filled.
const SETS_PER_PAGE: usize = 64;
const WAYS: usize = 8;

/// The most seconds that an entry can last. An entry has only the low 16 bits of its end, so
/// [`PathMtus::sweep`] must pass it before those come round again.
const MAX_LIFETIME: u16 = 1 << 14;

type Set = [AtomicU64; WAYS];

#[derive(Clone, Copy)]
struct Entry {
    /// A keyed hash of the B4.
    tag: u32,
    /// The MTU, or 0 in an empty entry.
    mtu: u16,
    /// The last second in which the entry holds.
    end: u16,
}

impl Entry {
    fn load(word: &AtomicU64) -> Self {
        let word = word.load(Relaxed);
        Self {
            tag: (word >> 32) as u32,
            mtu: (word >> 16) as u16,
            end: word as u16,
        }
    }

    fn to_word(self) -> u64 {
        (u64::from(self.tag) << 32) | (u64::from(self.mtu) << 16) | u64::from(self.end)
    }

    /// The seconds that the entry has left after the second `now`, unless it is empty or has ended.
    fn life(self, now: u32) -> Option<u16> {
        Some(self.end.wrapping_sub(now as u16))
            .filter(|&left| self.mtu != 0 && left <= MAX_LIFETIME)
    }
}

/// Where the entry of one B4 can be.
struct Place {
    page: usize,
    sets: [usize; 2],
    tag: u32,
}

/// The table.
pub struct PathMtus {
    pages: Vec<OnceBox<AtomicVec<Set>>>,
    key: HashKey,
    /// The last second in which any subscriber of the pool has an entry. Those have no row to flag.
    pool_end: AtomicU32,
    next_sweep: AtomicU32,
}

impl PathMtus {
    /// An empty table.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            pages: Vec::from_fn(PAGES, OnceBox::empty)?,
            key: HashKey::random(),
            pool_end: AtomicU32::new(0),
            next_sweep: AtomicU32::new(0),
        })
    }

    /// The MTU that has been learned for a B4 of `holder`.
    #[inline(always)]
    pub fn get(&self, cx: &Context<'_>, holder: Holder<'_>, b4: Ipv6Addr) -> Option<u16> {
        match holder {
            Holder::Row(row) if !row.may_have_learned_mtu() => None,
            _ => self.search(cx, holder, b4),
        }
    }

    #[inline(never)]
    fn search(&self, cx: &Context<'_>, holder: Holder<'_>, b4: Ipv6Addr) -> Option<u16> {
        let now = cx.environment.seconds();
        if holder.row().is_none() && now > self.pool_end.load(Relaxed) {
            return None;
        }
        let place = self.place_of(b4);
        self.entry_at(&place, now).map(|(_, entry)| entry.mtu)
    }

    /// Lowers the MTU toward a B4 of `holder` for `lifetime` seconds.
    pub fn learn(
        &self,
        cx: &Context<'_>,
        holder: Holder<'_>,
        b4: Ipv6Addr,
        mtu: u16,
        lifetime: u32,
    ) -> Result<(), NoMemory> {
        let (place, now) = (self.place_of(b4), cx.environment.seconds());
        let end = now.saturating_add(lifetime.min(MAX_LIFETIME.into()));
        let word = match self.entry_at(&place, now) {
            // An error never raises an MTU (RFC 8201, section 4).
            Some((_, entry)) if entry.mtu <= mtu => None,
            Some((word, _)) => Some(word),
            None => Some(self.vacancy_at(&place, now)?),
        };
        let entry = Entry {
            tag: place.tag,
            mtu,
            end: end as u16,
        };
        // If two CPUs pick one word, the loser's MTU is learned again from its next large packet.
        word.inspect(|word| word.store(entry.to_word(), Relaxed));

        match holder {
            Holder::Pool(_) | Holder::Block(_) => drop(self.pool_end.fetch_max(end, Relaxed)),
            Holder::Row(row) => {
                let others = cx
                    .table
                    .rows_of(row.subscriber(), None)
                    .take(MAX_ROWS_FOR_NAT);
                others.chain([row]).for_each(|row| row.note_learned_mtu());
            }
        }
        Ok(())
    }

    /// Clears the ended entries of the next page. To be called at least once a minute.
    pub fn sweep(&self, now: u32) {
        let page = self
            .pages
            .get(self.next_sweep.fetch_add(1, Relaxed) as usize % PAGES);
        let sets = page.and_then(OnceBox::get).map_or(&[][..], |sets| sets);
        for word in sets.iter().flatten() {
            let entry = Entry::load(word);
            if entry.mtu != 0 && entry.life(now).is_none() {
                // The exchange fails only if the word has just been given a new entry.
                let _ = word.compare_exchange(entry.to_word(), 0, Relaxed, Relaxed);
            }
        }
    }

    fn place_of(&self, b4: Ipv6Addr) -> Place {
        let hash = self.key.hash(&b4.octets());
        Place {
            page: hash as usize % PAGES,
            sets: [16, 24].map(|shift| (hash >> shift) as usize % SETS_PER_PAGE),
            tag: (hash >> 32) as u32,
        }
    }

    fn sets_at<'a>(&'a self, place: &Place) -> impl Iterator<Item = &'a Set> {
        let page = self.pages.get(place.page).and_then(OnceBox::get);
        place.sets.into_iter().filter_map(move |set| page?.get(set))
    }

    fn entry_at(&self, place: &Place, now: u32) -> Option<(&AtomicU64, Entry)> {
        let mut entries = self
            .sets_at(place)
            .flatten()
            .map(|word| (word, Entry::load(word)));
        entries.find(|(_, entry)| entry.tag == place.tag && entry.life(now).is_some())
    }

    /// A free word of the emptier set, or else the word whose entry is nearest to its end.
    fn vacancy_at(&self, place: &Place, now: u32) -> Result<&AtomicU64, NoMemory> {
        let page = self.pages.get(place.page).ok_or(NoMemory)?;
        if page.get().is_none() {
            let mut sets = AtomicVec::with_capacity(SETS_PER_PAGE)?;
            (0..SETS_PER_PAGE).try_for_each(|_| sets.push(Set::default()))?;
            fill_once(page, sets)?;
        }
        let life = |word: &&AtomicU64| Entry::load(word).life(now);
        let load = |set: &&Set| set.iter().filter(|word| life(word).is_some()).count();
        let set = self.sets_at(place).min_by_key(load);
        set.and_then(|set| set.iter().min_by_key(life))
            .ok_or(NoMemory)
    }
}
