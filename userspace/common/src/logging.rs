// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes the messages of the `log` crate to standard error.
//!
//! `SDAFTR_LOG` sets the least level that is shown. If standard error is systemd's journal, each line
//! starts with its priority, as sd-daemon(3) describes.

use std::env;
use std::io::{self, Write};

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::error::quoted;

const VARIABLE: &str = "SDAFTR_LOG";

/// The starts of the names of the project's crates. Libraries are silent, since their messages would
/// mean nothing to an operator.
const OWN_TARGETS: [&str; 2] = ["sdaftr", "sdb4"];

struct StandardError {
    is_journal: bool,
}

/// Sends the log to standard error, unless the program has a logger already.
pub fn init() {
    let logger: &'static StandardError = match is_journal() {
        true => &StandardError { is_journal: true },
        false => &StandardError { is_journal: false },
    };
    if log::set_logger(logger).is_err() {
        return;
    }
    log::set_max_level(LevelFilter::Info);
    let Some(wanted) = env::var_os(VARIABLE).filter(|wanted| !wanted.is_empty()) else {
        return;
    };
    let wanted = wanted.to_string_lossy();
    match wanted.parse() {
        Ok(level) => log::set_max_level(level),
        Err(_) => log::warn!(
            "warning: {VARIABLE} is error, warn, info or debug, and not {}",
            quoted(&wanted)
        ),
    }
}

/// A child of a service inherits `JOURNAL_STREAM` even if its output goes elsewhere, so the stream's
/// device and inode are compared.
fn is_journal() -> bool {
    let stream =
        nix::sys::stat::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}

impl StandardError {
    fn format(&self, level: Level, message: &str) -> String {
        let priority = match level {
            _ if !self.is_journal => return format!("{message}\n"),
            Level::Error => 3,
            Level::Warn => 4,
            Level::Info => 6,
            Level::Debug | Level::Trace => 7,
        };
        // Each line needs the priority, or a user's text could choose its own after a line break.
        message
            .split('\n')
            .flat_map(|line| [format!("<{priority}>"), format!("{line}\n")])
            .collect()
    }
}

impl Log for StandardError {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        OWN_TARGETS
            .iter()
            .any(|own| metadata.target().starts_with(own))
    }

    fn log(&self, record: &Record<'_>) {
        if self.enabled(record.metadata()) {
            let text = self.format(record.level(), &record.args().to_string());
            // A daemon must go on when nobody reads its log.
            let _ = io::stderr().write_all(text.as_bytes());
        }
    }

    fn flush(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_journal_gets_priorities_and_on_every_line() {
        let format = |is_journal, level| StandardError { is_journal }.format(level, "one\n<0>two");
        assert_eq!(format(false, Level::Error), "one\n<0>two\n");
        assert_eq!(format(true, Level::Error), "<3>one\n<3><0>two\n");
        assert_eq!(format(true, Level::Warn), "<4>one\n<4><0>two\n");
        assert_eq!(format(true, Level::Info), "<6>one\n<6><0>two\n");
        assert_eq!(format(true, Level::Debug), "<7>one\n<7><0>two\n");
    }
}
