// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each file in a folder of `tables/` still means the `rows.txt` beside it.

use sdaftr::table::Table;
use sdaftr::{Binding, Ports};

use crate::{entries, lines, releases_with};

/// The ports themselves, since a notation could stay and mean others.
fn members(ports: Ports) -> String {
    let all: Vec<_> = (0..=u16::MAX)
        .filter(|&port| ports.contains(port))
        .collect();
    let mut runs: Vec<_> = all
        .chunk_by(|port, next| port + 1 == *next)
        .map(|run| format!("{}-{}", run[0], run[run.len() - 1]))
        .collect();
    if runs.len() > 3 {
        runs.splice(2..runs.len() - 1, ["..".into()]);
    }
    format!("{}: {}", all.len(), runs.join(" "))
}

fn described(row: &Binding) -> String {
    let json = serde_json::to_value(row).unwrap();
    let columns = ["ipv6", "ipv4", "ports", "mode", "aftr", "id"]
        .map(|key| json[key].as_str().unwrap_or("-"));
    format!("{} | {}", columns.join(" | "), members(row.ports()))
}

#[test]
fn every_table_means_its_rows() {
    for folder in releases_with("tables")
        .iter()
        .flat_map(|release| entries(&release.join("tables")))
    {
        let answer = folder.join("rows.txt");
        let wanted = lines(&answer);
        for path in entries(&folder).into_iter().filter(|path| *path != answer) {
            let table = Table::read(&path).unwrap_or_else(|error| panic!("{error}"));
            let rows = table.bindings().unwrap_or_else(|error| panic!("{error}"));
            assert_eq!(rows.len(), wanted.len(), "the rows of {}", path.display());
            for (row, (_, wanted)) in rows.iter().zip(&wanted) {
                assert_eq!(described(row), *wanted, "a row of {}", path.display());
            }
        }
    }
}
