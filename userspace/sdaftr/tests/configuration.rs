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
fn each_fault_names_its_line_and_cause() {
    for (rest, cause) in [
        (
            "path_mtu = 1500",
            ":3: unknown key \"path_mtu\". Did you mean path-mtu?",
        ),
        ("mtu = 1500", "Did you mean path-mtu?"),
        ("tabel = \"t\"", "Did you mean table?"),
        ("zzz = 1", "The keys here are table, routes"),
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
