// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Times, and files that are no history. `compat` has the answers of a stored one.

use sdaftr::history::{format_time, parse_time, History};

fn stored(more: &str) -> (tempfile::TempDir, sdaftr::Result<History>) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("history.db");
    let sql = format!(
        "{}{more}",
        include_str!("../../../compat/0.1.0/history.sql")
    );
    rusqlite::Connection::open(&path)
        .unwrap()
        .execute_batch(&sql)
        .unwrap();
    (folder, History::open(&path))
}

#[test]
fn spellings_of_one_time_are_equal() {
    for text in [
        "2026-03-01T12:00:00Z",
        "2026-03-01 12:00Z",
        "2026-03-01 12:00:00 UTC",
        "2026-03-01T13:00:00+01:00",
        "2026-03-01 07:00 -0500",
        "2026-03-01 13:00 Europe/Berlin",
        "2026-03-01T13:00[Europe/Berlin]",
        "2026-03-01T13:00+01:00[Europe/Berlin]",
        "Sun, 1 Mar 2026 13:00:00 +0100",
        "01/Mar/2026:13:00:00 +0100",
        "@1772366400",
    ] {
        assert_eq!(
            format_time(parse_time(text).unwrap()),
            "2026-03-01T12:00:00.000000Z",
            "{text}"
        );
    }
}

#[test]
fn an_ambiguous_time_is_refused() {
    for (text, cause) in [
        ("2026-03-01 12:00", "and a zone"),
        ("01/Mar/26:13:00:00 +0100", "four digits"),
        ("2026-03-01", "a time of day"),
        ("2026-03-01 UTC", "write it as in"),
        ("2026-03-01 12:00 CST", "abbreviation"),
        ("2026-10-25 02:30 Europe/Berlin", "twice. Write +02 or +01"),
        ("2026-03-29 02:30 Europe/Berlin", "skipped"),
        ("2026-03-01 12:00 Europe/Atlantis", "no zone is named"),
        ("2026-03-01T12:00+05:00 UTC", "write it as in"),
        ("2026-03-01T12:00+05:00[Europe/Berlin]", "offset"),
        ("01/02/2026 12:00 UTC", "write it as in"),
    ] {
        let message = parse_time(text).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn other_files_are_refused() {
    for (sql, cause) in [
        ("PRAGMA user_version = 2", "schema version 2"),
        ("PRAGMA application_id = 1", "not a history"),
    ] {
        assert!(stored(sql).1.err().unwrap().to_string().contains(cause));
    }
}

#[test]
fn a_round_time_warns_of_a_change_within_it() {
    let (folder, _) = stored("");
    for (time, warns) in [("@120", true), ("@149", false), ("@120.5", false)] {
        let output = std::process::Command::new(env!("CARGO_BIN_EXE_sdaftr"))
            .args(["who", "192.0.2.1", "1500", "--at", time, "--history"])
            .arg(folder.path().join("history.db"))
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("alice"));
        let warning = String::from_utf8_lossy(&output.stderr);
        assert_eq!(
            warning.contains("changes within that minute"),
            warns,
            "{time}"
        );
    }
}
