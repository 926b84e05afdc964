// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Profiles as users write them: in words, in tables and in the configuration, with its section `api`.

use sdaftr::config::Config;
use sdaftr::table::{self, Table};
use sdaftr::Profile;

#[test]
fn rates_and_classes_have_one_spelling() {
    for (given, written) in [
        ("rate-up 1.5Mbit", "rate-up 1500kbit"),
        ("rate-down 1000mbit", "rate-down 1gbit"),
        ("dscp AF41", "dscp 34"),
        ("dscp cs6 max-blocks none", "dscp 48"),
    ] {
        let words: Vec<_> = given.split(' ').collect();
        assert_eq!(
            Profile::parse("p", &words).unwrap().to_string(),
            format!("p {written}")
        );
    }
    for bad in ["10", "10mbps", "-1mbit", "1e3kbit", "7kbit", "101gbit"] {
        let error = Profile::parse("p", &["rate-up", bad])
            .unwrap_err()
            .to_string();
        assert!(error.starts_with("rate-up"), "{error}");
    }
}

#[test]
fn a_column_profile_of_another_kind_is_no_fault() {
    let table = Table::parse(
        "t",
        "ipv6,ipv4,ports,Profile\n::1,192.0.2.1,all,Fibre 100 (old)",
    )
    .unwrap();
    assert!(table.warnings().first()[0]
        .message
        .contains("cannot name a profile"));
    let rows = table.bindings().unwrap();
    let mut csv = Vec::new();
    table::write(&mut csv, rows).unwrap();
    for file in [csv, serde_json::to_vec(rows).unwrap()] {
        assert_eq!(Table::parse("t", &file).unwrap().bindings().unwrap(), rows);
    }
}

#[test]
fn each_fault_of_a_configuration_names_its_cause_and_no_token() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("long", &"s3cret".repeat(6));
    write("short", "s3cret");
    write("t.csv", "::1,192.0.2.1,all,,,,tin");
    let token = |name, file| format!("[api.token.{name}]\nfile = '{file}'\nrole = 'read'\n");
    for (text, cause) in [
        ("profile.gold.rate = 1".into(), "unknown key \"rate\""),
        (
            "profile.gold.rate-up = 1000".into(),
            ":3: rate-up is a number with",
        ),
        ("profile.'a b' = {}".into(), "cannot name a profile"),
        ("profile.dscp = 1".into(), "a section with its name"),
        (
            "allow = '2001:db8::/32 profile tin'".into(),
            "no profile \"tin\"",
        ),
        (
            "table = 't.csv'\nprofile.gold = {}".into(),
            "no profile \"tin\"",
        ),
        ("[api]".into(), "needs a token"),
        ("[api.token]\na = 's3cret'".into(), "write [api.token.NAME]"),
        ("[api.token.a]\nfile = 'long'".into(), "needs role"),
        (token("a", "short"), "32"),
        (token("a", "long") + &token("b", "long"), "the same token"),
        (
            token("a", "long") + "[history]\npath = 'off'",
            "cannot be off",
        ),
    ] {
        write(
            "c.toml",
            &format!("[device.sd0]\nlocal = '2001:db8::1'\n{text}"),
        );
        let error = Config::read(&folder.path().join("c.toml"))
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(cause) && !error.contains("s3cret"),
            "{text}: {error}"
        );
    }
}
