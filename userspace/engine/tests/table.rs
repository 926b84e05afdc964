// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The table under loads and edits, against a list of rows.

mod model;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use sdaftr_engine::counters::{Direction, Traffic};
use sdaftr_engine::platform::{fail_allocation, ReadGuard};
use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::Mode;
use sdaftr_engine::table::row::{Row, Selector};
use sdaftr_engine::table::{Editor, Error, Key, RowBatch, Table};

type Rows = Vec<(Row, String)>;

fn b4(number: u32) -> Ipv6Addr {
    Ipv6Addr::from((0x2001_0db8 << 96) | u128::from(number))
}

fn ipv4(number: u32) -> Ipv4Addr {
    Ipv4Addr::from(0xc612_0000 + number)
}

fn plain(subscriber: u32, address: u32, ports: PortSet) -> (Row, String) {
    let row = Row {
        b4: b4(subscriber),
        ipv4: ipv4(address),
        ports,
        prefix_len: 128,
        mode: None,
        aftr: None,
        is_dynamic: false,
    };
    (row, String::new())
}

fn any_row(rng: &mut Rng) -> (Row, String) {
    let (row, _) = plain(rng.u32(..6), rng.u32(..3), model::any_set(rng));
    let mode = rng
        .choice([None, Some(Mode::Strict), Some(Mode::Compat)])
        .unwrap();
    let aftr = rng.bool().then(|| b4(rng.u32(100..104)));
    (
        Row { aftr, mode, ..row },
        "é".repeat(rng.choice([0, 0, 1, 32]).unwrap()),
    )
}

fn batch(rows: &[(Row, String)]) -> RowBatch {
    let mut batch = RowBatch::default();
    rows.iter()
        .for_each(|(row, label)| batch.push(*row, label).unwrap());
    batch
}

/// The owner of each port, unless two rows share one.
fn owners(rows: &[(Row, String)]) -> Option<BTreeMap<Ipv4Addr, Vec<Option<usize>>>> {
    let mut owners = BTreeMap::new();
    for (index, (row, _)) in rows.iter().enumerate() {
        let ports = owners.entry(row.ipv4).or_insert_with(|| vec![None; 65536]);
        for port in model::members(row.ports) {
            if ports[usize::from(port)].replace(index).is_some() {
                return None;
            }
        }
    }
    Some(owners)
}

fn disjoint_rows(rng: &mut Rng, attempts: usize) -> Rows {
    let mut taken = HashSet::new();
    let mut rows: Rows = (0..attempts).map(|_| any_row(rng)).collect();
    rows.retain(|(row, _)| {
        let ports = || {
            model::members(row.ports)
                .into_iter()
                .map(|port| (row.ipv4, port))
        };
        let fits = ports().len() <= 2048 && !ports().any(|port| taken.contains(&port));
        taken.extend(ports().filter(|_| fits));
        fits
    });
    rows
}

struct Subject {
    table: Table,
    editor: Editor,
}

impl Subject {
    fn with(rows: &[(Row, String)]) -> Self {
        let mut subject = Self {
            table: Table::new().unwrap(),
            editor: Editor::default(),
        };
        if !rows.is_empty() {
            subject.load(&batch(rows)).unwrap();
        }
        subject
    }

    fn load(&mut self, batch: &RowBatch) -> Result<(), Error> {
        self.editor.load(&self.table, batch, |_| {})
    }

    fn add(&mut self, batch: &RowBatch) -> Result<(), Error> {
        self.editor.add(&self.table, batch)
    }

    fn remove(&mut self, selector: Selector) -> Result<(), Error> {
        self.editor.remove(&self.table, &[selector], |_, _| {})
    }

    /// Compares the listing, and the lookup of each row's ends.
    fn assert_lists(&self, rows: &[(Row, String)]) {
        let guard = ReadGuard::new();
        let reader = self.table.read(&guard);
        let mut expected = rows.to_vec();
        expected.sort_by_key(|(row, _)| (row.b4, row.ipv4, row.ports.shape().first()));
        let label = |entry| String::from_utf8(self.editor.label(entry).to_vec()).unwrap();
        let listed: Rows = reader
            .rows_from(Key::default())
            .map(|e| (e.row(), label(e)))
            .collect();
        assert_eq!(listed, expected);
        assert_eq!(self.table.rows(), rows.len());
        for (row, _) in rows {
            let shape = row.ports.shape();
            for port in [shape.first(), shape.runs().last().unwrap().last] {
                assert_eq!(reader.owner(row.ipv4, port).map(|e| e.row()), Some(*row));
            }
            assert_eq!(
                reader
                    .rows_of(row.subscriber(), Some(row.ipv4))
                    .next()
                    .map(|e| e.row().b4),
                Some(row.b4)
            );
        }
        let mut addresses: Vec<_> = reader.addresses_from(Default::default()).collect();
        if let Some(&(place, _)) = addresses.get(addresses.len() / 2) {
            assert!(reader
                .addresses_from(place)
                .eq(addresses[addresses.len() / 2..].iter().copied()));
        }
        addresses.sort_by_key(|found| found.1);
        let wanted: BTreeSet<_> = rows.iter().map(|(row, _)| row.ipv4).collect();
        assert!(addresses.iter().map(|found| found.1).eq(wanted));
        for aftr in (100..104).map(b4) {
            assert_eq!(
                reader.terminates(aftr, &None),
                rows.iter().any(|(row, _)| row.aftr == Some(aftr))
            );
        }
    }

    /// Also compares every port of every address, and each subscriber's widest run.
    fn assert_holds(&self, rows: &[(Row, String)]) {
        self.assert_lists(rows);
        let guard = ReadGuard::new();
        let reader = self.table.read(&guard);
        let owners = owners(rows).unwrap();
        for address in (0..4).map(ipv4) {
            assert_eq!(reader.has_address(address), owners.contains_key(&address));
            let owner = |port: u16| Some(rows[owners.get(&address)?[usize::from(port)]?].0);
            for port in 0..=u16::MAX {
                assert_eq!(
                    reader.owner(address, port).map(|e| e.row()),
                    owner(port),
                    "{address}:{port}"
                );
            }
            for subscriber in (0..6).map(b4) {
                let holds = |port: &u16| owner(*port).is_some_and(|row| row.b4 == subscriber);
                let runs = model::runs(&(0..=u16::MAX).filter(holds).collect::<Vec<_>>());
                let widest = runs.into_iter().rev().max_by_key(|run| run.width());
                assert_eq!(
                    reader.widest_run(Prefix::new(subscriber, 128), address),
                    widest
                );
            }
        }
    }
}

#[test]
fn random_changes_match_the_model() {
    let mut rng = Rng::with_seed(4);
    let (mut subject, mut rows) = (Subject::with(&[]), Rows::new());
    let mut refusals = 0;
    for step in 0..600 {
        let mut wanted = rows.clone();
        let result = match rng.u8(..10) {
            0 => {
                wanted.retain(|_| rng.u8(..4) != 0);
                wanted.push(any_row(&mut rng));
                rng.shuffle(&mut wanted);
                subject.load(&batch(&wanted))
            }
            1 if !rows.is_empty() => {
                let row = rows[rng.usize(..rows.len())].0;
                let (ipv4, ports) = (
                    rng.bool().then_some(row.ipv4),
                    rng.bool().then_some(row.ports),
                );
                wanted.retain(|(other, _)| {
                    other.b4 != row.b4
                        || ipv4.is_some_and(|ipv4| ipv4 != other.ipv4)
                        || ports.is_some_and(|ports| {
                            model::members(ports) != model::members(other.ports)
                        })
                });
                subject.remove(Selector {
                    b4: row.b4,
                    prefix_len: None,
                    ipv4,
                    ports,
                })
            }
            _ => {
                wanted.extend((0..rng.usize(1..3)).map(|_| any_row(&mut rng)));
                subject.add(&batch(&wanted[rows.len()..]))
            }
        };
        match result {
            Ok(()) => rows = wanted,
            Err(Error::Overlap(ipv4, port)) => {
                let holds =
                    |row: &Row| row.ipv4 == ipv4 && model::members(row.ports).contains(&port);
                assert!(wanted.iter().filter(|(row, _)| holds(row)).count() >= 2);
                refusals += 1;
            }
            Err(error) => panic!("{error:?}"),
        }
        match step % 10 {
            0 => subject.assert_holds(&rows),
            _ => subject.assert_lists(&rows),
        }
    }
    assert!((100..500).contains(&refusals), "{refusals} refusals");
}

#[test]
fn an_address_can_have_hundreds_of_masks() {
    let mut rows = disjoint_rows(&mut Rng::with_seed(5), 1500);
    let masks = rows
        .iter()
        .filter(|(row, _)| matches!(row.ports.form(), Form::Mask { .. }));
    assert!(masks.count() > 100);
    let mut subject = Subject::with(&rows);
    subject.assert_holds(&rows);

    let (removed, kept): (Rows, Rows) = rows.drain(..).partition(|(row, _)| row.b4 == b4(0));
    subject
        .remove(Selector {
            b4: b4(0),
            prefix_len: None,
            ipv4: None,
            ports: None,
        })
        .unwrap();
    subject.assert_holds(&kept);
    subject.add(&batch(&removed)).unwrap();
    subject.assert_holds(&[kept, removed].concat());
}

#[test]
fn touching_rows_of_one_subscriber_are_one_run() {
    let mask = |value| PortSet::new(Form::Mask { mask: 1, value }).unwrap();
    let rows = [
        plain(1, 0, model::range(1000, 1999)),
        plain(1, 0, model::range(2000, 2099)),
        plain(2, 0, model::range(2100, 9999)),
        plain(1, 0, model::range(10000, 11050)),
        plain(3, 1, mask(0)),
        plain(3, 1, mask(1)),
    ];
    Subject::with(&rows).assert_holds(&rows);
}

#[test]
fn a_table_grows_and_shrinks_by_edits_alone() {
    let row = |n: u32| {
        plain(
            n / 500,
            n / 4,
            model::range(n as u16 % 4 * 100, n as u16 % 4 * 100 + 99),
        )
    };
    let mut rows: Rows = (0..40_000).map(row).collect();
    let mut subject = Subject::with(&[]);
    for chunk in rows.chunks(1000) {
        subject.add(&batch(chunk)).unwrap();
    }
    subject.assert_lists(&rows);
    for subscriber in (0..79).map(b4) {
        subject
            .remove(Selector {
                b4: subscriber,
                prefix_len: None,
                ipv4: None,
                ports: None,
            })
            .unwrap();
    }
    rows.retain(|(row, _)| row.b4 == b4(79));
    subject.assert_lists(&rows);
    let gone = Selector {
        b4: b4(0),
        prefix_len: None,
        ipv4: None,
        ports: None,
    };
    assert_eq!(subject.remove(gone), Err(Error::NoSuchRow(b4(0))));
}

#[test]
fn only_unchanged_rows_keep_their_counters() {
    let mut rows: Rows = (0..4).map(|n| plain(n, n, model::range(1, 9))).collect();
    let mut subject = Subject::with(&rows);
    let traffic = Traffic {
        packets: 2,
        bytes: 99,
    };
    for entry in subject
        .table
        .read(&ReadGuard::new())
        .rows_from(Key::default())
    {
        entry.count(Direction::Upstream, traffic);
        entry.count_drops(3);
    }
    rows[1].1 = "new owner".into();
    rows[2].0.b4 = b4(9);
    rows[3].0.ports = model::range(1, 10);
    let mut removed = Vec::new();
    subject
        .editor
        .load(&subject.table, &batch(&rows), |prefix| {
            removed.push(prefix.address())
        })
        .unwrap();
    assert_eq!(removed, [b4(1), b4(2), b4(3)]);

    let guard = ReadGuard::new();
    let counters = |n| {
        subject
            .table
            .read(&guard)
            .owner(ipv4(n), 1)
            .unwrap()
            .counters()
    };
    assert_eq!((counters(0).upstream, counters(0).drops), (traffic, 3));
    assert!((1..4).all(|n| counters(n) == Default::default()));
}

#[test]
fn a_change_that_finds_no_memory_changes_nothing() {
    let all = disjoint_rows(&mut Rng::with_seed(6), 40);
    let (old, extra) = all.split_at(all.len() / 2);
    let (whole, added) = (batch(&all[2..]), batch(extra));
    let selector = Selector {
        b4: old[0].0.b4,
        prefix_len: None,
        ipv4: None,
        ports: None,
    };
    let left: Rows = old
        .iter()
        .filter(|(row, _)| row.b4 != selector.b4)
        .cloned()
        .collect();

    let check = |change: &dyn Fn(&mut Subject) -> Result<(), Error>, new: &[(Row, String)]| {
        for successes in 0.. {
            let mut subject = Subject::with(old);
            fail_allocation(Some(successes));
            let result = change(&mut subject);
            let none_failed = fail_allocation(None).is_some();
            if result.is_err() {
                assert_eq!(result, Err(Error::NoMemory));
                subject.assert_lists(old);
                change(&mut subject).unwrap();
            }
            subject.assert_lists(new);
            if none_failed {
                return assert!(successes > 5);
            }
        }
    };
    check(&|subject| subject.load(&whole), &all[2..]);
    check(&|subject| subject.add(&added), &all);
    check(&|subject| subject.remove(selector), &left);
}
