// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides what each accounting record means, whatever order the records come in. Nothing here does
//! any I/O.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use sdaftr_engine::prefix::Prefix as Bits;
use sdaftr_protocols::radius::accounting::{Record, Status};

use crate::daemon::radius::schedule::{overlapping, Schedule};
use crate::history::accounts::{Account, Entry, Nas};
use crate::history::Micros;
use crate::model::{Prefix, Row};

const SECOND: Micros = 1_000_000;

/// How long an ended session is remembered, so that its late records are known as such.
pub(super) const MEMORY: Duration = Duration::from_secs(86_400);
const MAX_REMEMBERED: usize = 1_000_000;

/// A timestamp that is further ahead of our clock is not believed. It would outrank every later one.
const MAX_LEAD: Micros = 300 * SECOND;

/// A timestamp that is further behind is from a BNG that has started without knowing the time.
const MAX_LAG: Micros = 7 * 86_400 * SECOND;

/// The times of two sendings of one record differ by less than this, since delays are whole seconds.
const ROUNDING: Micros = 2 * SECOND;

/// A session: its BNG's place among the known ones, and its Acct-Session-Id.
type Key = (usize, String);

/// When a record's event happened.
#[derive(Clone, Copy)]
struct Moment {
    /// By our clock, as the history needs it.
    ours: Micros,
    /// By the BNG's clock if the record has a timestamp. This orders the records.
    event: Micros,
    is_stamped: bool,
}

/// What a record calls for.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Outcome {
    /// The prefixes whose subscribers have gone.
    pub(super) ended: Vec<Prefix>,
    /// The prefixes that a new session has.
    pub(super) begun: Vec<Prefix>,
    /// The prefixes of a Stop for a session that was not known.
    pub(super) stopped: Vec<Prefix>,
}

/// The sessions of all BNGs. No two open accounts overlap.
pub(in crate::daemon::radius) struct Sessions {
    bngs: Vec<Nas>,
    open: BTreeMap<Prefix, Account>,
    prefixes: HashMap<Key, Vec<Prefix>>,
    /// The time at which each session ended, and at which each prefix fell free.
    ended: Schedule<Key, Micros>,
    vacated: Schedule<Prefix, Micros>,
    restarts: BTreeMap<Nas, Micros>,
    /// The changes that are not stored yet.
    pub(super) unsaved: Vec<Entry>,
}

/// Whether two records name the same BNG: by one attribute at least, and by none differently.
pub(in crate::daemon::radius) fn is_same_nas(one: &Nas, other: &Nas) -> bool {
    let mut shared = one
        .iter()
        .zip(other)
        .filter(|(a, b)| !a.is_empty() && !b.is_empty())
        .peekable();
    shared.peek().is_some() && shared.all(|(a, b)| a == b)
}

impl Sessions {
    pub(super) fn new(stored: Vec<Entry>) -> Self {
        let mut sessions = Self {
            bngs: Vec::new(),
            open: BTreeMap::new(),
            prefixes: HashMap::new(),
            ended: Schedule::new(),
            vacated: Schedule::new(),
            restarts: BTreeMap::new(),
            unsaved: Vec::new(),
        };
        stored.into_iter().for_each(|entry| sessions.enter(entry));
        sessions
    }

    pub(in crate::daemon::radius) fn accounts(&self) -> impl Iterator<Item = (Prefix, &Account)> {
        self.open.iter().map(|(&prefix, account)| (prefix, account))
    }

    /// The open accounts whose prefixes overlap this one.
    pub(in crate::daemon::radius) fn overlapping(
        &self,
        prefix: Prefix,
    ) -> impl Iterator<Item = (Prefix, &Account)> {
        overlapping(&self.open, prefix)
    }

    /// All prefixes of the session that has this one.
    pub(in crate::daemon::radius) fn session_of(&self, prefix: Prefix) -> &[Prefix] {
        let key = |account: &Account| self.key_of(&account.nas, &account.session, &account.name);
        let own = self
            .open
            .get(&prefix)
            .and_then(|account| self.prefixes.get(&key(account)));
        own.map_or(&[], Vec::as_slice)
    }

    /// The prefixes with bindings that a session keeps, if a record names only others of its own.
    pub(super) fn unnamed_bindings(&self, record: &Record) -> Vec<Bits> {
        let key = self.key_of(&record.nas, &record.session, &record.name);
        let own = self.prefixes.get(&key).map_or(&[][..], Vec::as_slice);
        let is_unchanged =
            !record.prefixes.is_empty() && prefixes_of(record).all(|named| own.contains(&named));
        let is_bound = |prefix: &&Prefix| {
            self.open
                .get(prefix)
                .is_some_and(|account| account.row.is_some())
        };
        let bound = own.iter().filter(is_bound).map(|prefix| prefix.bits);
        bound
            .filter(|bits| is_unchanged && !record.prefixes.contains(bits))
            .collect()
    }

    fn key_of(&self, nas: &Nas, session: &str, name: &str) -> Key {
        let bng = self
            .bngs
            .iter()
            .position(|known| known == nas || is_same_nas(known, nas));
        // RFC 2866 demands an Acct-Session-Id. Without one, the account's name must do.
        let session = if session.is_empty() { name } else { session };
        (bng.unwrap_or(self.bngs.len()), session.into())
    }

    /// Takes in a record that has come at the time `now`. `None` if later records have outdated it.
    pub(super) fn take(&mut self, record: &Record, now: Micros) -> Option<Outcome> {
        self.ended.expire(MAX_REMEMBERED);
        self.vacated.expire(MAX_REMEMBERED);
        let ours = now - Micros::from(record.delay) * SECOND;
        let stamp = record
            .timestamp
            .map(|seconds| Micros::from(seconds) * SECOND);
        let stamp = stamp.filter(|stamp| (ours - MAX_LAG..now + MAX_LEAD).contains(stamp));
        let moment = Moment {
            ours,
            event: stamp.unwrap_or(ours),
            is_stamped: stamp.is_some(),
        };
        let restarts = self
            .restarts
            .iter()
            .filter(|(nas, _)| is_same_nas(nas, &record.nas));
        let restart = restarts.map(|(_, &time)| time).max();
        match record.status {
            _ if restart.is_some_and(|restart| moment.is_before(restart)) => None,
            Status::Restart => self.restart(record, moment, restart),
            _ if self.has_ended(record, moment, restart) => None,
            Status::Stop => self.stop(record, moment),
            Status::Start | Status::InterimUpdate => self.update(record, moment),
        }
    }

    /// Whether a record is of a session that has ended. A BNG can give a later session the same id.
    fn has_ended(&self, record: &Record, moment: Moment, restart: Option<Micros>) -> bool {
        let key = self.key_of(&record.nas, &record.session, &record.name);
        let Some(&end) = self
            .ended
            .get(&key)
            .filter(|_| !self.prefixes.contains_key(&key))
        else {
            return false;
        };
        let starts_anew = record.status == Status::Start
            && (restart >= Some(end) || (record.session.is_empty() && moment.event > end));
        !(starts_anew || (moment.is_stamped && moment.event > end))
    }

    fn restart(
        &mut self,
        record: &Record,
        moment: Moment,
        last: Option<Micros>,
    ) -> Option<Outcome> {
        let is_resent = record.delay > 0;
        if is_resent && last.is_some_and(|last| moment.event < last + ROUNDING) {
            return None;
        }
        // A record that was held up does not end the sessions that began just after its event.
        let limit = moment.event - if is_resent { SECOND } else { 0 };
        let is_over = |account: &Account| {
            is_same_nas(&account.nas, &record.nas) && account.last_event <= limit
        };
        let over = self.accounts().filter(|(_, account)| is_over(account));
        let over: Vec<_> = over.map(|(prefix, _)| prefix).collect();
        self.store(Entry::Restart(record.nas.clone(), moment.event));
        Some(self.end_all(over, moment))
    }

    fn stop(&mut self, record: &Record, moment: Moment) -> Option<Outcome> {
        let key = self.key_of(&record.nas, &record.session, &record.name);
        if let Some(own) = self.prefixes.get(&key).cloned() {
            let is_outdated = own.iter().any(|&prefix| self.is_outdated(prefix, moment));
            return (!is_outdated).then(|| self.end_all(own, moment));
        }
        // The Start was missed, or is still to come. Any holder that is known may be a later one.
        let is_free = |&prefix: &Prefix| {
            self.overlapping(prefix).next().is_none() && !self.is_outdated(prefix, moment)
        };
        let stopped: Vec<_> = prefixes_of(record).filter(is_free).collect();
        for prefix in stopped
            .iter()
            .copied()
            .map(Some)
            .chain(stopped.is_empty().then_some(None))
        {
            let ended = Some(moment.ours);
            self.store(Entry::Account(Account {
                ended,
                ..new_account(record, prefix, moment)
            }));
        }
        Some(Outcome {
            stopped,
            ..Outcome::default()
        })
    }

    fn update(&mut self, record: &Record, moment: Moment) -> Option<Outcome> {
        let key = self.key_of(&record.nas, &record.session, &record.name);
        let own = self.prefixes.get(&key).cloned().unwrap_or_default();
        let mut named: Vec<_> = prefixes_of(record).collect();
        if named.is_empty() {
            named.clone_from(&own);
        }
        if named
            .iter()
            .chain(&own)
            .any(|&prefix| self.is_outdated(prefix, moment))
        {
            return None;
        }
        let mut outcome = self.end_all(
            own.into_iter().filter(|prefix| !named.contains(prefix)),
            moment,
        );
        for prefix in named {
            let mut account = new_account(record, Some(prefix), moment);
            let holders: Vec<_> = self
                .overlapping(prefix)
                .map(|(held, old)| (held, old.clone()))
                .collect();
            let mut is_new = true;
            for (held, old) in holders {
                let is_same_session = self.key_of(&old.nas, &old.session, &old.name) == key;
                let is_nameless = old.name.is_empty() || record.name.is_empty();
                let is_same_owner = held == prefix
                    && if is_nameless {
                        is_same_session
                    } else {
                        old.name == record.name
                    };
                if is_same_owner && is_same_session {
                    let name = if record.name.is_empty() {
                        old.name.clone()
                    } else {
                        account.name
                    };
                    (account, is_new) = (
                        Account {
                            name,
                            last_event: moment.event.max(old.last_event),
                            ..old
                        },
                        false,
                    );
                    continue;
                }
                // An owner who has only connected anew keeps its row and its mappings.
                let gone = self.end_all([held], moment).ended;
                match is_same_owner {
                    true => account.row = old.row,
                    false => outcome.ended.extend(gone),
                }
            }
            outcome.begun.extend(is_new.then_some(prefix));
            self.store(Entry::Account(account));
        }
        Some(outcome)
    }

    /// Whether a later event than this one is known for a prefix.
    fn is_outdated(&self, prefix: Prefix, moment: Moment) -> bool {
        let held = self
            .overlapping(prefix)
            .map(|(_, account)| account.last_event);
        let mut known = held.chain(self.vacated.get(&prefix).copied());
        known.any(|time| moment.is_before(time))
    }

    fn end_all(&mut self, prefixes: impl IntoIterator<Item = Prefix>, moment: Moment) -> Outcome {
        let mut outcome = Outcome::default();
        for prefix in prefixes {
            if let Some(mut account) = self.open.get(&prefix).cloned() {
                account.last_event = account.last_event.max(moment.event);
                account.ended = Some(moment.ours.max(account.began));
                outcome.ended.push(prefix);
                self.store(Entry::Account(account));
            }
        }
        outcome
    }

    /// Ends the session that has a prefix, as a Disconnect-Request asks. Returns all its prefixes.
    pub(super) fn disconnect(&mut self, prefix: Prefix, now: Micros) -> Vec<Prefix> {
        let moment = Moment {
            ours: now,
            event: self
                .open
                .get(&prefix)
                .map_or(now, |account| account.last_event),
            is_stamped: false,
        };
        self.end_all(self.session_of(prefix).to_vec(), moment).ended
    }

    /// Notes the row that an account is to have, whatever a server says when asked.
    pub(super) fn set_row(&mut self, prefix: Prefix, row: Option<Row>) {
        if let Some(account) = self.open.get(&prefix).filter(|account| account.row != row) {
            self.store(Entry::Account(Account {
                row,
                ..account.clone()
            }));
        }
    }

    fn store(&mut self, entry: Entry) {
        self.unsaved.push(entry.clone());
        self.enter(entry);
    }

    fn enter(&mut self, entry: Entry) {
        let account = match entry {
            Entry::Restart(nas, time) => {
                self.restarts.insert(nas, time);
                return;
            }
            Entry::Account(account) => account,
        };
        let key = self.key_of(&account.nas, &account.session, &account.name);
        if key.0 == self.bngs.len() {
            self.bngs.push(account.nas.clone());
        }
        let mut own = self.prefixes.remove(&key).unwrap_or_default();
        own.retain(|&prefix| Some(prefix) != account.prefix);
        match (account.prefix, account.ended) {
            (Some(prefix), None) => {
                own.push(prefix);
                self.open.insert(prefix, account);
            }
            (prefix, _) => {
                let forgotten = Instant::now() + MEMORY;
                self.ended.set(key.clone(), account.last_event, forgotten);
                if let Some(prefix) = prefix {
                    self.open.remove(&prefix);
                    self.vacated.set(prefix, account.last_event, forgotten);
                }
            }
        }
        if !own.is_empty() {
            self.prefixes.insert(key, own);
        }
    }
}

impl Moment {
    /// Whether the event surely came before another. A timestamp stands for a whole second.
    fn is_before(self, time: Micros) -> bool {
        self.event + if self.is_stamped { SECOND - 1 } else { 0 } < time
    }
}

fn prefixes_of(record: &Record) -> impl Iterator<Item = Prefix> + '_ {
    record.prefixes.iter().copied().map(Prefix::of_ipv6)
}

fn new_account(record: &Record, prefix: Option<Prefix>, moment: Moment) -> Account {
    Account {
        prefix,
        name: record.name.clone(),
        nas: record.nas.clone(),
        session: record.session.clone(),
        row: None,
        last_event: moment.event,
        began: moment.ours,
        ended: None,
    }
}

#[cfg(test)]
mod tests;
