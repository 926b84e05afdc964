// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Table files. The input is a file, which is read as a table and as a list of subscribers.

use sdaftr::table::{self, Difference, Findings, Plan, Subscribers, Table};
use sdaftr::Binding;
use sdaftr_engine::ports::{Form, PortSet, Run};
use sdaftr_engine::table::row::Row;
use sdaftr_engine::table::{Editor, RowBatch};

const NAME: &str = "file";

/// Checks one input.
pub fn check(file: &[u8]) {
    match Table::parse(NAME, file) {
        Ok(table) => check_table(file, &table),
        Err(error) => check_message(&error.to_string()),
    }
    match Subscribers::parse(NAME, file) {
        Ok(subscribers) => check_subscribers(&subscribers),
        Err(error) => check_message(&error.to_string()),
    }
}

/// A file must not be able to drive the terminal that shows its faults.
fn check_message(message: &str) {
    let is_printable = |c: char| c == '\n' || !c.is_control();
    assert!(
        !message.is_empty() && message.chars().all(is_printable),
        "{message:?}"
    );
}

fn check_findings(file: &[u8], findings: &Findings) {
    let ends = file.iter().filter(|byte| b"\r\n".contains(byte)).count();
    assert_eq!(findings.first().len(), findings.count().min(20));
    assert!(findings.first().is_sorted_by_key(|finding| finding.line));
    for finding in findings.first() {
        assert!((1..=ends + 1).contains(&finding.line), "{finding:?}");
        assert!(!finding.message.contains('\n'), "{finding:?}");
        check_message(&finding.message);
    }
}

fn check_table(file: &[u8], table: &Table) {
    check_findings(file, table.faults());
    check_findings(file, table.warnings());
    if let Ok(bindings) = table.bindings() {
        check_loads(bindings);
        check_round_trips(bindings);
    }
}

fn check_subscribers(subscribers: &Subscribers) {
    let plan = Plan::new(vec!["192.0.2.0/24".parse().unwrap()], 1024);
    let table = plan.make(subscribers).expect("the pool is large enough");
    check_round_trips(table.bindings().expect("no two subscribers clash"));
}

fn check_round_trips(bindings: &[Binding]) {
    let mut csv = Vec::new();
    table::write(&mut csv, bindings).unwrap();
    let json = serde_json::to_vec(bindings).unwrap();
    for file in [csv, json] {
        let again = Table::parse(NAME, &file).unwrap();
        assert_eq!(again.bindings().unwrap(), bindings);
    }
    let reversed: Vec<_> = bindings.iter().rev().cloned().collect();
    assert_eq!(table::digest(&reversed), table::digest(bindings));
    assert!(Difference::between(bindings, &reversed).is_empty());
}

/// What the command finds no fault in, the module must take.
fn check_loads(bindings: &[Binding]) {
    if bindings.len() < 2 {
        return;
    }
    let mut batch = RowBatch::default();
    for binding in bindings {
        let written = binding.written_ipv6().to_string();
        let len = written.split_once('/').map(|(_, len)| len.parse().unwrap());
        let row = Row {
            b4: binding.ipv6(),
            prefix_len: len.unwrap_or(128),
            ipv4: binding.ipv4(),
            ports: port_set(&binding.ports().to_string()),
            mode: None,
            aftr: binding.aftr(),
            is_dynamic: false,
        };
        let label = binding.id().unwrap_or_default();
        row.check(label).unwrap();
        batch.push(row, label).unwrap();
    }
    let loaded = sdaftr_engine::table::Table::new().unwrap();
    Editor::default().load(&loaded, &batch, |_| {}).unwrap();
}

/// Reads a set in the spelling that is written.
fn port_set(text: &str) -> PortSet {
    let (kind, numbers) = text.split_once('=').unwrap_or(("", text));
    let number = |text: &str| match text.strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    };
    let numbers: Vec<_> = numbers.split(['-', '/']).filter_map(number).collect();
    let form = match (kind, &numbers[..]) {
        ("", []) => Form::All,
        ("", &[first, .., last] | &[first @ last]) => Form::Range(Run { first, last }),
        ("mask", &[mask, value]) => Form::Mask { mask, value },
        ("psid", &[psid, length, ref offset @ ..]) => Form::Psid {
            psid,
            length: length as u8,
            offset: offset.first().map_or(0, |&offset| offset as u8),
        },
        _ => panic!("{text} is no set"),
    };
    PortSet::new(form).unwrap()
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let files = [
        include_str!("../tables/rows.csv"),
        include_str!("../tables/spreadsheet.csv"),
        include_str!("../tables/psids.csv"),
        include_str!("../tables/subscribers.csv"),
        include_str!("../tables/rows.json"),
        include_str!("../tables/rfc8676.json"),
        include_str!("../tables/rfc8676.xml"),
        include_str!("../tables/snabb.conf"),
    ];
    let utf16 = "\u{feff}".encode_utf16().chain(files[1].encode_utf16());
    let mut seeds: Vec<_> = files.map(Vec::from).into();
    seeds.push(utf16.flat_map(u16::to_le_bytes).collect());
    seeds.push(b"2001:db8::1\t192.0.2.1\tall\t\t\tM\xfcller\r\n\x1a".into());
    seeds
}
