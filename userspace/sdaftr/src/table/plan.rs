// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Shares addresses out among subscribers.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use sdaftr_engine::ports::{Form, PortSet, Run, Shape};
use sdaftr_engine::table::row::Row as RowFields;

use super::compare::by_place;
use super::match_owners::kept_rows;
use super::{Subscribers, Table};
use crate::model::ranges::Ranges;
use crate::model::{Prefix, Row};
use sdaftr_common::error::{Error, Result};

const FIRST_USER_PORT: u16 = 1024;

/// The kind of port sets that a plan gives out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sets {
    /// Ranges of equal size.
    Ranges,
    /// PSIDs with this offset.
    Psids(u8),
    /// Masks, with bits that are picked at random for each address. Masks cannot leave out the
    /// ports below 1024.
    Masks,
}

/// How to share addresses out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan<'a> {
    /// The public addresses.
    pub pool: Vec<Prefix>,
    /// The number of port sets into which each address is cut.
    pub ratio: u32,
    /// The kind of port sets.
    pub sets: Sets,
    /// Whether ranges and PSIDs may have ports below 1024.
    pub system_ports: bool,
    /// Rows that keep their ports.
    pub existing: &'a [Row],
    /// Whether to drop the existing rows of subscribers who are not listed.
    pub prune: bool,
}

impl<'a> Plan<'a> {
    /// A plan for ranges from port 1024 on, with no existing rows.
    pub fn new(pool: Vec<Prefix>, ratio: u32) -> Self {
        Self {
            pool,
            ratio,
            sets: Sets::Ranges,
            system_ports: false,
            existing: &[],
            prune: false,
        }
    }

    /// Makes the table: the existing rows, and then one for each subscriber who has none.
    pub fn make(&self, subscribers: &Subscribers) -> Result<Table> {
        self.check()?;
        if self.prune && subscribers.0.is_empty() {
            return Err(Error::Invalid(
                "the list has no subscribers, so pruning would drop every row".into(),
            ));
        }
        let mut rows = kept_rows(self.existing, &subscribers.0, self.prune);
        let served: HashSet<_> = rows.iter().map(Row::subscriber).collect();
        let waiting: Vec<_> = subscribers
            .0
            .iter()
            .filter(|who| !served.contains(&who.subscriber()))
            .collect();

        let (kept, pool) = (by_place(&rows), Ranges::of_prefixes(&self.pool));
        let free = pool.addresses().flat_map(|ipv4| {
            let later = &kept[kept.partition_point(|row| row.ipv4() < ipv4)..];
            let taken = &later[..later.partition_point(|row| row.ipv4() == ipv4)];
            self.free_sets(taken)
                .into_iter()
                .map(move |ports| (ipv4, ports))
        });
        let new = waiting
            .iter()
            .zip(free)
            .map(|(who, (ipv4, ports))| place(who, ipv4, ports));
        let new = new.collect::<Result<Vec<_>>>()?;
        if new.len() < waiting.len() {
            return Err(Error::Invalid(format!(
                "the pool has room for {} of the {} new subscribers, at {} on each free address",
                new.len(),
                waiting.len(),
                self.free_sets(&[]).len(),
            )));
        }
        rows.extend(new);
        Table::from_rows("the plan", rows)
    }

    fn check(&self) -> Result<()> {
        for prefix in &self.pool {
            prefix.of_family(true, "a pool")?;
        }
        let most = match self.sets {
            Sets::Ranges => (1 << 16) - u32::from(self.lowest_port()),
            Sets::Psids(offset) => 1 << 16u8.saturating_sub(offset),
            Sets::Masks => 1 << 16,
        };
        Err(Error::Invalid(match self.sets {
            Sets::Psids(17..) => "a PSID's offset is from 0 to 16".into(),
            _ if !(1..=most).contains(&self.ratio) => format!("the ratio must be from 1 to {most}"),
            Sets::Psids(_) | Sets::Masks if !self.ratio.is_power_of_two() => {
                "for PSIDs and masks, the ratio must be a power of two".into()
            }
            _ if self.free_sets(&[]).is_empty() => "every such set has ports below 1024".into(),
            _ => return Ok(()),
        }))
    }

    fn lowest_port(&self) -> u16 {
        match self.system_ports || self.sets == Sets::Masks {
            true => 0,
            false => FIRST_USER_PORT,
        }
    }

    /// The sets of an address that share no port with its rows.
    fn free_sets(&self, rows: &[&Row]) -> Vec<PortSet> {
        let shapes = || rows.iter().map(|row| row.fields.ports.shape());
        if shapes().map(Shape::size).sum::<u32>() == 1 << 16 {
            return Vec::new();
        }
        let mut taken = [0u64; 1 << 10];
        for word in shapes().flat_map(Shape::words) {
            taken[usize::from(word.first / 64)] |= word.members;
        }
        let is_free = |shape: Shape| {
            rows.is_empty()
                || shape
                    .words()
                    .all(|word| taken[usize::from(word.first / 64)] & word.members == 0)
        };
        let sets = self.forms(rows).into_iter().flat_map(PortSet::new);
        sets.filter(|set| set.shape().first() >= self.lowest_port() && is_free(set.shape()))
            .collect()
    }

    fn forms(&self, rows: &[&Row]) -> Vec<Form> {
        let (numbers, bits) = (
            (0..self.ratio).map(|number| number as u16),
            self.ratio.ilog2(),
        );
        match self.sets {
            _ if self.ratio == 1 && self.lowest_port() == 0 => vec![Form::All],
            Sets::Ranges => {
                let size = (((1 << 16) - u32::from(self.lowest_port())) / self.ratio) as u16;
                let firsts = numbers.map(|number| self.lowest_port() + number * size);
                firsts
                    .map(|first| {
                        Form::Range(Run {
                            first,
                            last: first + (size - 1),
                        })
                    })
                    .collect()
            }
            Sets::Psids(offset) => numbers
                .map(|psid| Form::Psid {
                    psid,
                    length: bits as u8,
                    offset,
                })
                .collect(),
            Sets::Masks => {
                let in_use = rows.iter().find_map(|row| match row.fields.ports.form() {
                    Form::Mask { mask, .. } if mask.count_ones() == bits => Some(mask),
                    _ => None,
                });
                let mask = in_use.unwrap_or_else(|| random_mask(bits));
                // With the other bits set, a carry passes through them.
                let values = std::iter::successors(Some(0), |&value: &u16| {
                    Some((value | !mask).checked_add(1)? & mask)
                });
                values.map(|value| Form::Mask { mask, value }).collect()
            }
        }
    }
}

fn random_mask(bits: u32) -> u16 {
    let mut mask = 0u16;
    while mask.count_ones() < bits {
        mask |= 1 << (rand::random::<u8>() % 16);
    }
    mask
}

fn place(who: &Row, ipv4: Ipv4Addr, ports: PortSet) -> Result<Row> {
    let row = RowFields {
        ipv4,
        ports,
        ..who.fields
    };
    row.check(&who.label)
        .map_err(|error| Error::Invalid(format!("pool: {error}")))?;
    Ok(Row {
        fields: row,
        ..who.clone()
    })
}
