// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the command does without the module.

use std::io::Write;
use std::process::Command;

fn sdaftr(arguments: &[&str]) -> (i32, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_sdaftr"))
        .args(arguments)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

fn check(flags: &[&str], contents: &[u8]) -> (i32, String, String) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(contents).unwrap();
    let path = file.path().to_str().unwrap();
    let (status, out, err) = sdaftr(&[flags, &["table", "check", path]].concat());
    (status, out.replace(path, "FILE"), err.replace(path, "FILE"))
}

#[test]
fn help_and_version_succeed() {
    assert_eq!(
        sdaftr(&["--version"]).1,
        concat!("sdaftr ", env!("CARGO_PKG_VERSION"), "\n")
    );
    let (status, help, _) = sdaftr(&["link", "add", "--help"]);
    assert_eq!(status, 0);
    assert!(
        help.contains("icmp-type none|N") && help.contains("[default: 253]"),
        "{help}"
    );
    for line in [
        "fast-access none|DEV[,DEV]... [default: none]",
        "underlay none|DEV [default: none]",
        "dns-timeout SECONDS [default: 15]",
        "inside-ranges none|PREFIX[,PREFIX]...",
    ] {
        assert!(help.contains(line), "{help}");
    }
}

#[test]
fn the_page_of_options_has_each_with_its_default() {
    let page = include_str!("../../../docs/options.md").replace(['`', ','], "");
    let rows: Vec<Vec<&str>> = (page.lines().map(|line| line.split(" | ").collect())).collect();
    let help = sdaftr::Options::help();
    let options = help.lines().filter(|line| line.contains("[default: "));
    assert!(options.clone().count() > 30, "{help}");
    for line in options {
        let name = line.split_whitespace().next().unwrap();
        let default = line.split("[default: ").nth(1).unwrap().split(']').next();
        let row = rows
            .iter()
            .find(|row| row[0].starts_with(&format!("| {name} ")));
        let default = default.map(|text| text.replace(',', ""));
        assert_eq!(row.map(|row| row[1]), default.as_deref(), "{name}");
    }
}

#[test]
fn bad_usage_gives_status_1_and_the_cause() {
    for (command, cause) in [
        ("frobnicate", "unrecognized subcommand"),
        ("link add sd0", "add `local ADDR`"),
        ("link add sd0 local", "local needs a value"),
        (
            "link add sd0 local ff02::1",
            "local must be a unicast address",
        ),
        ("link add sd0 local ::1 local ::2", "local is given twice"),
        (
            "link set sd0 mtu 1500",
            "unknown option \"mtu\". The options are local, icmp-type",
        ),
        ("link set sd0 icmp-type 3", "already has a meaning"),
        ("link set sd0 icmp-type 256", "at most 255"),
        ("link set sd0 icmp-type 0", "write icmp-type none|N"),
        (
            "link set sd0 path-mtu 1279",
            "path-mtu must be from 1280 to 65535",
        ),
        (
            "link set sd0 mss-clamp 100",
            "mss-clamp must be from 536 to 65535",
        ),
        ("link set sd0 df 1", "write df fragment|reject"),
        ("link set sd0 hairpin yes", "write hairpin on|off"),
        (
            "link set sd0 error-rate 0",
            "error-rate must be from 1 to 1000000",
        ),
        ("link set sd0 error-rate -1", "error-rate cannot be \"-1\""),
        (
            "subscriber add sd0 ::1 192.0.2.1 9-1",
            "ends before it starts",
        ),
        (
            "subscriber add sd0 ::1 192.0.2.1 all colour red",
            "unknown option \"colour\"",
        ),
        ("link set sd0 fast-access a,a", "fast-access names a twice"),
        ("link set sd0 underlay", "underlay needs a value: none|DEV"),
        ("link set sd0 dns-timeout 0", "dns-timeout must be from 1"),
        ("link set sd0 inside-ranges ::/0", "needs an IPv4 prefix"),
        ("nat show sd0 protocol sctp", "gre, esp or other"),
        ("nat usage sd0 nobody", "not an address or a prefix"),
        ("n u --limit 3 nobody dev sd0", "not an address or a prefix"),
        ("nat usage sd0 --limit all", "invalid value 'all'"),
        ("who 192.0.2.1", "give the port too"),
        ("who 192.0.2.1:1 2", "the port is given twice"),
        ("who 192.0.2.1:65536", "from 0 to 65535"),
        ("l s sd0", "'s' could be set or show"),
        ("t d sd0 file", "'d' could be del or diff or digest"),
        ("l a dev sd0", "add `local ADDR`"),
        ("l a local ff02::1 dev sd0", "local must be a unicast"),
        ("who 192.0.2.1 65536", "invalid value '65536'"),
        (
            "table check /nonexistent.csv",
            "/nonexistent.csv: No such file",
        ),
        ("table check /dev/zero", "is not text"),
        ("-n ../x link", "no network namespace is named"),
    ] {
        let (status, out, err) = sdaftr(&command.split(' ').collect::<Vec<_>>());
        assert!(
            status == 1 && out.is_empty() && err.contains(cause),
            "{command}: {status} {err}"
        );
    }
}

#[test]
fn check_reports_in_text_and_json() {
    let (status, out, err) = check(&[], b"::1,192.0.2.1,all\n::2,192.0.2.2,1-9\n");
    assert_eq!((status, out.as_str()), (0, "FILE: ok, 2 rows\n"));
    assert!(err.contains("FILE:2: warning: "), "{err}");

    let (status, out, err) = check(&["-j"], b"::1,192.0.2.1,all\n::2,192.0.2.1,all\n");
    let report: serde_json::Value = serde_json::from_str(&out).unwrap();
    assert_eq!(
        (status, &report["faults"]["first"][0]["line"]),
        (1, &2.into())
    );
    assert!(err.contains("FILE:2: line 2 overlaps line 1"), "{err}");
}
