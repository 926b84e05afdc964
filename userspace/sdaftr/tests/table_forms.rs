// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables as spreadsheets, people and other AFTRs save them.

use sdaftr::table::{self, Table};
use sdaftr::Binding;

const CLEAN: &str = "ipv6,ipv4,ports,id\n\
                     2001:db8::1,192.0.2.1,1024-2047,Müller\n\
                     2001:db8::2,192.0.2.1,2048-3071,007\n";

const PSIDS: &str = "2001:db8::1,192.0.2.1,psid=52/8,,2001:db8:1::2\n\
                     2001:db8::2,192.0.2.2,psid=1/4/6,,2001:db8:1::2\n";

const SNABB: &str = "// The old lwAFTR\nsoftwire-config {\n  binding-table {\n\
    softwire { ipv4 192.0.2.1; psid 52; b4-ipv6 2001:db8::1;\n\
      br-address 2001:db8:1::2; port-set { psid-length 8; } }\n\
    softwire { /* quoted */ ipv4 \"192.0.2.2\"; psid 1; b4-ipv6 2001:db8::2;\n\
      br-address 2001:db8:1::2; port-set { psid-length 4; reserved-ports-bit-count 6; } }\n\
  }\n  external-interface { ingress-filter \"not \\\" } ip\"; }\n}\n";

const RFC8676: &str = r#"{"ietf-softwire-br:br-instances": {"binding": {"bind-instance": [{
  "name": "a", "binding-table": {"binding-entry": [
    {"binding-ipv6info": "2001:db8::1", "binding-ipv4-addr": "192.0.2.1",
     "port-set": {"psid-len": 8, "psid": 52}, "br-ipv6-addr": "2001:db8:1::2"},
    {"binding-ipv6info": "2001:db8::2", "binding-ipv4-addr": "192.0.2.2",
     "port-set": {"psid-offset": 6, "psid-len": 4, "psid": 1}, "br-ipv6-addr": "2001:db8:1::2"}
]}}]}}}"#;

fn rows(content: impl AsRef<[u8]>) -> Vec<Binding> {
    Table::parse("t", content)
        .unwrap()
        .bindings()
        .unwrap()
        .to_vec()
}

fn error(content: impl AsRef<[u8]>) -> String {
    let checked = Table::parse("t", content).and_then(|table| table.bindings().map(drop));
    checked.unwrap_err().to_string()
}

fn warnings(content: impl AsRef<[u8]>) -> String {
    Table::parse("t", content)
        .unwrap()
        .warnings()
        .report("t", "warning")
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|c| c as u8).collect()
}

#[test]
fn every_encoding_gives_the_same_rows() {
    for text in [CLEAN, SNABB, RFC8676] {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for content in [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
            latin1(text),
        ] {
            assert_eq!(rows(content), rows(text));
        }
    }
    assert!(warnings(latin1(CLEAN)).contains("t:2: warning: the file is not UTF-8"));
}

#[test]
fn every_layout_gives_the_same_rows() {
    for text in [
        &CLEAN.replace(',', ";"),
        &CLEAN.replace(',', "\t"),
        &CLEAN.replace('-', " – "),
        &format!("sep=,\nSubscribers, 2026-03-01\n\nPool,192.0.2.0\n,,,\n{CLEAN}ipv6,ipv4,ports,id\n\u{1a}"),
        "#;Customer ID;Notes;Public IPv4 address;Last Port;First Port;B4 (IPv6)\n\
         1;Müller;\"two;\nlines\";192.0.2.1;2.047;1.024;2001:db8::1\n\
         2;=\"007\";;192.0.2.1;3071,0;2 048;2001:db8::2\u{200b}\n",
        "start,end,port_range,ip,IPv6 Address,label\n\
         2026-01-01,,1024-2047,192.0.2.1,2001:db8::1,Müller\n\
         2026-01-01,,'2048-3071,192.0.2.1,2001:db8::2,'007\n",
    ] {
        assert_eq!(rows(text), rows(CLEAN), "{text}");
    }
    let by_columns = "b4;ipv4;psid;psid-len;psid-offset;br-address\n\
                      2001:db8::1;192.0.2.1;52;8;;2001:db8:1::2\n\
                      2001:db8::2;192.0.2.2;1;4;6;2001:db8:1::2\n";
    assert_eq!(rows(by_columns), rows(PSIDS));
}

#[test]
fn what_is_left_out_gets_a_warning() {
    let report = warnings("id,ipv6,ipv4,ports,mdoe\n#17,::1,192.0.2.1,all,compat\n");
    assert!(
        report.contains("t:1: warning: these columns are ignored: \"mdoe\""),
        "{report}"
    );
    assert!(
        report.contains("t:2: warning: this row is a comment"),
        "{report}"
    );
}

#[test]
fn line_ends_and_letters_may_lie_across_pieces() {
    let row = |n: u32| format!("2001:db8::{n:x},192.0.2.1,{n}-{n},,,ü{n}\r\n");
    let text: String = (1..40_000).map(row).collect();
    for padding in 0..50 {
        let text = format!("#{}\r\n{text}bad", "x".repeat(padding));
        assert!(error(text).starts_with("t has 1 fault\nt:40001: "));
    }
    assert_eq!(rows(utf16(&text, u16::to_le_bytes)), rows(&text));
}

#[test]
fn other_formats_give_the_same_rows() {
    let ours = serde_json::to_string_pretty(&rows(PSIDS)).unwrap();
    for text in [SNABB, RFC8676, &RFC8676.replace('\n', ""), &ours] {
        assert_eq!(rows(text), rows(PSIDS), "{text}");
    }
}

#[test]
fn no_cut_off_configuration_loads() {
    for text in [SNABB.trim_end(), RFC8676] {
        for len in text.find('{').unwrap() + 1..text.len() {
            assert!(error(&text[..len]).starts_with("t has"));
        }
    }
}

#[test]
fn unreadable_files_name_the_cause() {
    let cut = utf16(CLEAN, u16::to_le_bytes);
    for (content, cause) in [
        (b"PK\x03\x04\0\0".to_vec(), "Save the sheet as CSV"),
        (b"\x1f\x8b\x08\0".to_vec(), "is compressed"),
        (
            cut[..cut.len() - 1].to_vec(),
            "t:3: the UTF-16 text is damaged",
        ),
        (
            [CLEAN.as_bytes(), b"::3,192.0.2.3,all,\xfc"].concat(),
            "t:4: this line is not UTF-8, but line 2 is",
        ),
        (vec![b'x'; 2 << 20], "at most 1 MiB"),
        (
            "ipv6,ipv4,first port,last port\n::1,192.0.2.1,1.000,1.999".into(),
            "could be grouped or have decimals",
        ),
        (
            format!("{PSIDS}::1;192.0.2.3;all").into(),
            "t:3: this is no row",
        ),
        (
            SNABB.replace("psid 1;", "psid 1").into(),
            "t:6: the statement \"psid\" lacks its semicolon",
        ),
        (
            SNABB.replace("psid 1;", "").into(),
            "t:6: the softwire has no psid",
        ),
        (
            "binding-table { psid-map { } }".into(),
            "migrate-configuration",
        ),
        (
            RFC8676.replace("\"psid\": 1", "\"psid\": -1").into(),
            "t:5: psid is a number",
        ),
        (
            RFC8676.replace("\"psid\": 1", "\"psid\": 16").into(),
            "t:5: ports",
        ),
        (RFC8676.replace("[{\n", "[{}, {").into(), "the file has 2"),
        ("{\"a\": 1}".into(), "has no binding-table"),
    ] {
        let message = error(content);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_file_that_is_too_large_is_not_read() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len((16 << 30) + 1).unwrap();
    assert!(Table::read(file.path())
        .unwrap_err()
        .to_string()
        .ends_with("at most 16 GiB"));
}

#[test]
fn labels_that_a_spreadsheet_would_convert_are_protected() {
    for (label, cell) in [
        ("1017", "1017"),
        ("cust-1", "cust-1"),
        ("007", "'007"),
        ("123456789012", "'123456789012"),
        ("1-2", "'1-2"),
        ("1.5E+11", "'1.5E+11"),
        ("Mar-1", "'Mar-1"),
        ("true", "'true"),
        ("#N/A", "\"'#N/A\""),
    ] {
        let binding = Binding::parse(&["::1", "192.0.2.1", "all", "", "", label]).unwrap();
        let mut line = Vec::new();
        table::write_row(&mut line, &binding).unwrap();
        assert_eq!(line, format!("::1,192.0.2.1,all,,,{cell}\n").as_bytes());
        assert_eq!(rows(line), [binding]);
    }
}
