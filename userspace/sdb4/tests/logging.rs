// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What reaches standard error, in a terminal and in the journal.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

const ERROR: &str = "sdb4: name the WAN interface, as in `sdb4 run eth0`, or set wan in the file\n";

/// What a failing command writes to a file, with this variable. `{}` in its value names that file as
/// systemd would.
fn log_with(name: &str, value: &str) -> String {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}={value}"));
    let file = File::create(&path).unwrap();
    let stream = file
        .metadata()
        .map(|file| format!("{}:{}", file.dev(), file.ino()))
        .unwrap();
    let status = Command::new(env!("CARGO_BIN_EXE_sdb4"))
        .args(["check", "--config", "/dev/null"])
        .env_clear()
        .env(name, value.replace("{}", &stream))
        .stderr(file)
        .status();
    assert_eq!(status.unwrap().code(), Some(1));
    fs::read_to_string(path).unwrap()
}

#[test]
fn only_the_journals_own_stream_gets_priorities() {
    assert_eq!(log_with("JOURNAL_STREAM", "{}"), format!("<3>{ERROR}"));
    assert_eq!(log_with("JOURNAL_STREAM", "1:1"), ERROR);
}

#[test]
fn an_unknown_level_is_named() {
    assert_eq!(log_with("SDAFTR_LOG", "debug"), ERROR);
    let warning = "warning: SDAFTR_LOG is error, warn, info or debug, and not \"loud\"\n";
    assert_eq!(log_with("SDAFTR_LOG", "loud"), format!("{warning}{ERROR}"));
}
