// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr-portal --check`

use std::process::Command;

/// The error, which is empty for a sound file.
fn check(text: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("portal.token"), "0123456789".repeat(4)).unwrap();
    std::fs::write(folder.path().join("portal.toml"), text).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_sdaftr-portal"));
    let output = command
        .arg("--check")
        .arg(folder.path().join("portal.toml"))
        .output()
        .unwrap();
    assert_eq!(output.status.success(), output.stderr.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

const EXAMPLE: &str = include_str!("../../../examples/portal.toml");

#[test]
fn the_example_and_each_released_file_are_sound() {
    for text in [
        EXAMPLE,
        &EXAMPLE.replace("\n#l", "\nl"),
        include_str!("../../../compat/0.2.0/portal.toml"),
    ] {
        assert_eq!(check(text), "");
    }
}

#[test]
fn each_fault_names_its_cause() {
    for (old, new, cause) in [
        ("url =", "#", "needs url"),
        (
            "http://ports.example.net",
            "ports.example.net",
            "url is http://",
        ),
        (
            "http://ports.example.net",
            "http://example.net/ports",
            "without a path",
        ),
        ("device =", "devise =", "Did you mean device?"),
        ("\"portal.token", "\"missing", "token-file: No such file"),
        ("#listen = \"[::]:80", "listen = \"::", "[ADDR]:PORT"),
    ] {
        let error = check(&EXAMPLE.replace(old, new));
        assert!(error.contains(cause), "{new}: {error}");
    }
}
