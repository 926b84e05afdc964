// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The command lines of `commands.txt` are still understood.

use std::process::Command;

use crate::{lines, programs, releases_with};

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
                // The namespace is entered once the line is parsed, and before anything is done.
                let output = Command::new(programs().join(words[0]))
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
