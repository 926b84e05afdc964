// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes over the subscribers that the other node of a pair has changed.

use super::Provisioner;
use crate::history::JournalEntry;
use crate::model::subscription::Subscription;
use crate::model::Prefix;
use sdaftr_common::error::Result;

impl Provisioner {
    /// Takes over those of the partner's entries that are later than this node's. Returns why the device
    /// does not take some of them.
    pub(in crate::daemon) fn adopt(&mut self, entries: &[JournalEntry]) -> Result<Vec<String>> {
        self.journal.begin()?;
        for theirs in entries {
            if let Some((prefix, new)) = read(theirs) {
                self.adopt_if_later(theirs, prefix, new.as_ref())?;
            }
        }
        self.journal.commit()?;
        self.retry_unseen()
    }

    fn adopt_if_later(
        &mut self,
        theirs: &JournalEntry,
        prefix: Prefix,
        new: Option<&Subscription>,
    ) -> Result<()> {
        let (device, subscriber) = (self.device.name.clone(), prefix.to_string());
        let (old, is_configured) = match self.journal.last(&device, &subscriber, "")? {
            Some(ours) if (ours.began, &ours.value) >= (theirs.began, &theirs.value) => {
                return Ok(())
            }
            Some(ours) => (ours.parsed::<Subscription>()?, ours.is_configured),
            None => (None, false),
        };
        let is_taken = !is_configured && self.follow(prefix, old.as_ref(), new)?;
        self.journal.append(&JournalEntry {
            device,
            subscriber,
            seen_in: is_taken.then(|| self.incarnation.clone()),
            is_configured: is_configured && new.is_some(),
            ..theirs.clone()
        })
    }

    /// Brings the device as near to `new` as it can, and tells whether it serves that subscriber now.
    fn follow(
        &mut self,
        prefix: Prefix,
        old: Option<&Subscription>,
        new: Option<&Subscription>,
    ) -> Result<bool> {
        if new.is_some_and(|new| {
            self.check(old, new).is_ok() && self.change(prefix, old, Some(new)).is_ok()
        }) {
            return Ok(true);
        }
        // The old ports may be what another of the entries is waiting for.
        let kept = old.zip(new).and_then(|(old, new)| old.kept_by(new));
        if kept.as_ref() != old {
            self.change(prefix, old, kept.as_ref())?;
        }
        Ok(false)
    }

    /// Tries the partner's subscribers again that the device has not taken, and returns the causes.
    pub(super) fn retry_unseen(&mut self) -> Result<Vec<String>> {
        let mut causes = Vec::new();
        for entry in self.journal.unseen_subscribers(&self.device.name)? {
            let Some(new) = entry.parsed::<Subscription>()? else {
                continue;
            };
            let checked = self.check(Some(&new), &new);
            match checked.and_then(|()| Ok(self.change(new.prefix(), Some(&new), Some(&new))?)) {
                Ok(()) => self.journal.note_seen(&entry, &self.incarnation)?,
                Err(cause) => causes.push(format!(
                    "{} from the partner is not served: {cause}",
                    new.prefix()
                )),
            }
        }
        Ok(causes)
    }
}

/// The subscriber of an entry, and what holds for it. `None` if the entry makes no sense.
fn read(entry: &JournalEntry) -> Option<(Prefix, Option<Subscription>)> {
    let prefix = entry.subscriber.parse().ok()?;
    let new = entry.parsed::<Subscription>().ok()?;
    (new.iter().all(|new| new.prefix() == prefix)).then_some((prefix, new))
}
