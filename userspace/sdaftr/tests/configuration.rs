// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reading configuration files.

use sdaftr::config::Config;

const DEVICE: &str = "[device.sd0]\nlocal = \"2001:db8::1\"\n";

fn read(content: impl AsRef<[u8]>) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("bücher.csv"), "::1,192.0.2.1,all").unwrap();
    std::fs::write(
        folder.path().join("bad.csv"),
        "::1,192.0.2.1,all\n::2,192.0.2.1,all",
    )
    .unwrap();
    std::fs::write(folder.path().join("c.toml"), content).unwrap();
    Config::read(&folder.path().join("c.toml")).map_err(|error| error.to_string())
}

#[test]
fn every_encoding_names_the_same_table() {
    let text = format!("{DEVICE}table = \"bücher.csv\"\nhairpin = false\n");
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wanted = format!("{:?}", read(&text).unwrap());
    assert!(wanted.contains("192.0.2.1") && wanted.contains("127.0.0.1:9786"));
    for content in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.chars().map(|c| c as u8).collect(),
    ] {
        assert_eq!(format!("{:?}", read(content).unwrap()), wanted);
    }
}

#[test]
fn interfaces_are_a_string_or_an_array() {
    let with = |value| {
        format!(
            "{:?}",
            read(format!("{DEVICE}fast-access = {value}")).unwrap()
        )
    };
    assert!(with("'eth0,eth1'").contains(r#"["eth0", "eth1"]"#));
    assert_eq!(with("['eth0', 'eth1']"), with("'eth0, eth1'"));
    assert_eq!(with("[]"), with("'none'"));
}

#[test]
fn inside_ranges_are_a_string_or_an_array() {
    let with = |value| {
        let config = read(format!("{DEVICE}inside-ranges = {value}"));
        format!("{:?}", config.unwrap())
    };
    assert!(with("'25.0.0.0/8'").contains(r#"["25.0.0.0/8"]"#));
    assert_eq!(
        with("['25.0.0.0/8', '10.0.0.0/8']"),
        with("'10.0.0.0/8, 25.0.0.0/8'")
    );
    assert_eq!(with("[]"), with("'none'"));
}

#[test]
fn a_reservation_leads_into_its_devices_inside_ranges() {
    for (option, host, is_inside) in [
        ("", "100.64.0.2", true),
        ("", "25.0.0.2", false),
        ("inside-ranges = '25.0.0.0/8'", "25.0.0.2", true),
        ("inside-ranges = '25.0.0.0/8'", "10.0.0.2", false),
        ("inside-ranges = []", "192.0.0.2", true),
    ] {
        let reserve = format!("reserve = ['::1 tcp 192.0.2.1 80 to {host}']");
        match read(format!("{DEVICE}{reserve}\n{option}")) {
            Ok(_) => assert!(is_inside, "{option}: {host}"),
            Err(message) => {
                let cause = format!(":3: {host} is not a host of inside-ranges");
                assert!(!is_inside && message.contains(&cause), "{message}");
            }
        }
    }
}

#[test]
fn each_fault_names_its_line_and_cause() {
    for (rest, cause) in [
        (
            "path_mtu = 1500",
            ":3: unknown key \"path_mtu\". Did you mean path-mtu?",
        ),
        ("mtu = 1500", "Did you mean path-mtu?"),
        ("tabel = \"t\"", "Did you mean table?"),
        (
            "zzz = 1",
            "The keys here are table, map-rules, map-version, routes",
        ),
        (
            "[devices.sd1]",
            ":3: unknown key \"devices\". Did you mean device?",
        ),
        (
            "[history]\nretension = 1",
            ":4: unknown key \"retension\". Did you mean retention?",
        ),
        ("[history]\nretention = 400", "a number and its unit"),
        ("[history]\nretention = \"6m\"", "a number and its unit"),
        ("[metrics]\nlisten = 9786", "ADDR:PORT"),
        ("path-mtu = 1000", ":3: path-mtu must be from 1280"),
        ("path-mtu = 1500.0", "of type float"),
        ("mode = compat", ":3: "),
        (
            "pool = [\n\"192.0.2.0/24\",\n\"::/0\"]",
            ":5: this list needs an IPv4 prefix",
        ),
        ("pool = [\"192.0.2.0/24\", \"192.0.2.8/29\"]", "overlap"),
        (
            "mode =\u{a0}\"compat\"",
            ":3: \\u{a0} is not TOML's own space",
        ),
        ("mode = \u{201c}compat\u{201d}", "\\u{201c} is not TOML's"),
        ("announce-table = 100", "needs addresses to announce"),
        ("announce-table = 254", "spare routing table"),
        ("fast-access = ['a', 'a']", ":3: fast-access names a twice"),
        ("fast-access = ['a', '']", "has an empty item"),
        ("fast-internet = ['none', 'a']", "either none or names"),
        ("fast-access = [['a']]", "of type array"),
        ("fast_access = 'a'", "Did you mean fast-access?"),
        (
            "inside-ranges = ['::/0']",
            ":3: inside-ranges needs an IPv4",
        ),
        ("underlay = ['a', 'b']", "of type array"),
        ("vrf = ''", ":3: vrf: \"\" cannot name an interface"),
        ("vrf = 'red,blue'", "cannot name an interface"),
        ("reserve = [\"::1 tcp 80\"]", "write a reservation as"),
        ("table = \"none.csv\"", "none.csv: No such file"),
        ("table = \"bad.csv\"", "bad.csv:2: line 2 overlaps line 1"),
        ("[device.sd1]", ":3: sd1 needs the AFTR's IPv6 address"),
        ("[device.\"a/b\"]", "cannot name a device"),
    ] {
        let message = read(format!("{DEVICE}{rest}\n")).unwrap_err();
        assert!(message.contains(cause), "{message}");
    }
    assert!(read("").unwrap_err().contains("there is no device"));
}

#[test]
fn faults_of_the_services_never_show_a_secret() {
    let radius = "[device.sd0.radius]\nservers = \"::1\"\nipv6 = \"2001:db8::/32\"\nipv4 = \"192.0.2.0/24\"\n";
    let standby = "[device.sd0.standby]\nlocal = '::1'\npeer = '::2'\n";
    for (rest, cause) in [
        (radius.to_owned(), "radius needs secret-file"),
        (
            format!("{radius}secret = \"hunter2\""),
            "Did you mean secret-file?",
        ),
        (format!("{radius}secret = hunter2"), ":7: "),
        (
            format!("{radius}secret-file = \"hunter2\""),
            ":7: secret-file: No such file",
        ),
        (format!("{radius}secret-file = \"bad.csv\""), "on one line"),
        (
            format!("pool = \"192.0.2.8/29\"\n{radius}secret-file = \"bücher.csv\""),
            "in both pool and",
        ),
        (
            "[history]\npostgresql = 'postgresql://me:hunter2@db/history'".into(),
            ":4: the URL of PostgreSQL must not have the password",
        ),
        (
            "[history]\npostgresql = 'postgresql://db/history?password=hunter2'".into(),
            "must not have the password",
        ),
        (
            "[history]\npostgresql = 'mysql://me:hunter2@db'".into(),
            "cannot be read",
        ),
        (
            "[history]\npassword = 'hunter2'".into(),
            "Did you mean password-file?",
        ),
        (
            "[history]\npassword-file = 'bücher.csv'".into(),
            "needs postgresql",
        ),
        (format!("{standby}key = 'hunter2'"), "unknown key"),
        (
            format!("{standby}key-file = 'bücher.csv'"),
            "at least 32 characters",
        ),
        (standby.into(), "standby needs key-file"),
        ("[device.sd0.dhcp]\nmask-option = 53".into(), "a spare code"),
        ("[device.sd0.dhcp]\nlease-time = 0".into(), "from 4 to"),
        ("[device.sd0.dhcp]\nlisten = \"::\"".into(), "unicast"),
    ] {
        let message = read(format!("{DEVICE}{rest}\n")).unwrap_err();
        assert!(
            message.contains(cause) && !message.contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn faults_of_a_b4_name_their_line_and_cause() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |text: &str, wan| {
        std::fs::write(&file, text).unwrap();
        sdaftr::b4::Config::read(Some(file.path()), wan).map_err(|error| error.to_string())
    };
    assert!(read("", Some("eth0")).is_ok() && read("wan = \"eth0\"", None).is_ok());
    assert!(read("", None)
        .unwrap_err()
        .contains("name the WAN interface"));
    for (text, cause) in [
        ("mode = \"nat\"", ":1: mode is one of router, host, ds-lite"),
        ("aftr = \"192.0.0.1\"", "IPv6 address or a host name"),
        ("aftr = \"a b\"", "IPv6 address or a host name"),
        ("dhcp6 = false", "aftr must be set"),
        (
            "mode = \"ds-lite\"\nipv4 = \"192.0.2.1\"",
            ":2: mode ds-lite has no public address",
        ),
        ("ports = \"mask=0x00f0/0x0001\"", "ports"),
        ("icmp-type = 3", "already has a meaning"),
        ("duid = \"00:0\"", "hexadecimal"),
        ("tunnel = \"eth0\"", "both the WAN and the tunnel"),
        (
            "forward = [\"tcp 192.0.2.1 80\", \"tcp 192.0.2.1 80 to 10.0.0.2\"]",
            "twice",
        ),
        ("forward = \"tcp 192.0.2.1 80 to 198.51.100.1\"", "RFC 1918"),
        ("forward = \"tcp 192.0.2.1 80 to 100.64.0.2\"", "RFC 1918"),
        ("dhcp4_servers = []", "Did you mean dhcp4-servers?"),
    ] {
        let message = read(text, Some("eth0")).unwrap_err();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_faulty_collector_names_its_cause() {
    let syslog = "[collector.logs]\nformat = 'syslog'\nserver = '192.0.2.9'\n";
    assert!(read(format!("{DEVICE}{syslog}")).is_ok());
    for (rest, cause) in [
        ("[collector]\nformat = 'syslog'".into(), "[collector.NAME]"),
        ("[collector.logs]\nformat = 'ipfix'".into(), "needs server"),
        (format!("{syslog}transport = 'tls'"), "udp"),
        (format!("{syslog}observation-domain = 1"), "unknown key"),
        (format!("{syslog}[history]\npath = 'off'"), "cannot be off"),
        (format!("{syslog}[history]\nnode = 'a b'"), "only letters"),
    ] {
        let message = read(format!("{DEVICE}{rest}\n")).unwrap_err();
        assert!(message.contains(cause), "{message}");
    }
}
