// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Plays the transcripts that need only files. `compat/README.md` describes them.

use std::path::Path;
use std::process::{Command, Output};
use std::{env, fs};

use serde_json::Value;

use crate::{lines, releases_with};

#[derive(Default)]
struct Step {
    line: usize,
    command: String,
    output: String,
    status: i32,
}

fn steps(path: &Path) -> Vec<Step> {
    let mut steps = Vec::new();
    for (line, text) in lines(path) {
        if let Some(command) = text.strip_prefix("$ ") {
            steps.push(Step {
                line,
                command: command.into(),
                ..Step::default()
            });
            continue;
        }
        let step = steps.last_mut().unwrap();
        match text.strip_prefix("exit ") {
            Some(status) => step.status = status.parse().unwrap(),
            None => step.output += &format!("{text}\n"),
        }
    }
    steps
}

/// Names each part of the old value that the new one has lost. More members are no loss.
fn changes(old: &Value, new: &Value, place: &str) -> Vec<String> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old
            .iter()
            .flat_map(|(key, old)| match new.get(key) {
                Some(new) => changes(old, new, &format!("{place}/{key}")),
                None => vec![format!("{place}/{key} is gone")],
            })
            .collect(),
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => (0..old.len())
            .flat_map(|at| changes(&old[at], &new[at], &format!("{place}/{at}")))
            .collect(),
        _ if old == new || (old == "<text>" && new.is_string()) => Vec::new(),
        _ => vec![format!("{place} was {old}, and is {new}")],
    }
}

impl Step {
    fn changes(&self, done: Output) -> Vec<String> {
        let [output, error] =
            [done.stdout, done.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        if done.status.code() != Some(self.status) {
            let (old, new) = (self.status, done.status);
            return vec![format!("the exit status was {old}, and is {new}\n{error}")];
        }
        let (old, new) = match self.output.chars().next() {
            None => return Vec::new(),
            Some('{' | '[') => (
                serde_json::from_str(&self.output).unwrap(),
                serde_json::from_str(&output).unwrap_or(output.into()),
            ),
            Some(_) => (self.output.trim().into(), output.trim().into()),
        };
        changes(&old, &new, "")
    }
}

fn play(name: &str) {
    let tools = crate::programs();
    let search_path = format!("{}:{}", tools.display(), env::var("PATH").unwrap());
    let mut found = Vec::new();
    for release in releases_with(name) {
        let folder = tempfile::tempdir().unwrap();
        let copied = Command::new("cp")
            .arg("-R")
            .args([&release.join("."), folder.path()])
            .status();
        assert!(copied.unwrap().success());
        if let Ok(dump) = fs::read_to_string(release.join("history.sql")) {
            let history = rusqlite::Connection::open(folder.path().join("history.db"));
            history.unwrap().execute_batch(&dump).unwrap();
        }

        let path = release.join(name);
        for step in steps(&path) {
            let done = Command::new("sh")
                .args(["-c", &step.command])
                .current_dir(&folder)
                .env("PATH", &search_path)
                .output();
            let place = format!("{}:{}: {}", path.display(), step.line, step.command);
            let changes = step.changes(done.unwrap());
            found.extend(
                changes
                    .iter()
                    .map(|change| format!("{place}\n    {change}")),
            );
        }
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn commands_on_files_answer_as_they_did() {
    play("files.transcript");
}

#[test]
fn old_histories_give_their_answers() {
    play("history.transcript");
}
