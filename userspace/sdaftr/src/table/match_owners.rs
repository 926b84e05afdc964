// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the owners of existing rows in a new list of subscribers.

use std::collections::{HashMap, HashSet};

use sdaftr_engine::table::row::Row as RowFields;

use crate::model::Row;

/// The rows that stay, with what the list now says of their owners.
pub(super) fn kept_rows(existing: &[Row], list: &[Row], prune: bool) -> Vec<Row> {
    let mut owners: HashMap<_, _> = list.iter().map(|who| (who.subscriber(), who)).collect();
    if prune {
        // A subscriber who was renumbered has not left.
        let known: HashSet<_> = existing.iter().map(Row::subscriber).collect();
        let (mut by_id, mut by_address) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for who in list
            .iter()
            .rev()
            .filter(|who| !known.contains(&who.subscriber()))
        {
            by_id.entry(who.id()).or_default().push(who);
            by_address.insert(who.ipv6(), who);
        }
        by_id.remove(&None);
        let mut taken = HashSet::new();
        for goes_by_id in [true, false] {
            for old in existing {
                if !owners.contains_key(&old.subscriber()) {
                    let heir = match goes_by_id {
                        true => by_id.get_mut(&old.id()).and_then(Vec::pop),
                        false => by_address.get(&old.ipv6()).copied(),
                    };
                    let heir = heir.filter(|who| taken.insert(who.subscriber()));
                    owners.extend(heir.map(|who| (old.subscriber(), who)));
                }
            }
        }
    }
    let kept = existing
        .iter()
        .filter_map(|old| match owners.get(&old.subscriber()) {
            Some(who) => Some(updated(old, who)),
            None => (!prune).then(|| old.clone()),
        });
    kept.collect()
}

/// A row with the owner's new details. Columns that the list leaves out stay as they were.
fn updated(old: &Row, who: &Row) -> Row {
    let keeps_b4 = who.subscriber() == old.subscriber() && who.fields.configured_b4().is_none();
    Row {
        fields: RowFields {
            b4: if keeps_b4 {
                old.fields.b4
            } else {
                who.fields.b4
            },
            prefix_len: who.fields.prefix_len,
            mode: who.fields.mode.or(old.fields.mode),
            aftr: who.fields.aftr.or(old.fields.aftr),
            ..old.fields
        },
        label: who.id().map_or(&old.label, |_| &who.label).clone(),
        profile: who.profile.clone().or(old.profile.clone()),
    }
}
