// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The command lines of `commands.txt` are still understood.

use std::process::Command;

use crate::{lines, releases_with};

fn combinations(line: &str) -> Vec<Vec<&str>> {
    line.split(' ').fold(vec![Vec::new()], |starts, choices| {
        let longer = |word| {
            starts
                .iter()
                .map(move |start| [&start[..], &[word]].concat())
        };
        choices.split('|').flat_map(longer).collect()
    })
}

#[test]
fn every_command_line_is_understood() {
    let mut refused = Vec::new();
    for release in releases_with("commands.txt") {
        let path = release.join("commands.txt");
        for (number, line) in lines(&path) {
            for words in combinations(&line) {
                let program = match words[0] {
                    "sdaftr" => env!("CARGO_BIN_EXE_sdaftr"),
                    "sdb4" => env!("CARGO_BIN_EXE_sdb4"),
                    other => panic!("{other} is no program"),
                };
                // The namespace is entered once the line is parsed, and before anything is done.
                let output = Command::new(program)
                    .args(["-n", "no-such-namespace"])
                    .args(&words[1..])
                    .output()
                    .unwrap();
                let error = String::from_utf8_lossy(&output.stderr);
                if !error.contains("no network namespace is named") {
                    refused.push(format!(
                        "{}:{number}: {}\n{error}",
                        path.display(),
                        words.join(" ")
                    ));
                }
            }
        }
    }
    assert!(refused.is_empty(), "{}", refused.join("\n"));
}
