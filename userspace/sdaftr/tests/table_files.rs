// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reading and writing table files.

use sdaftr::table::{self, Table};
use sdaftr::Binding;

fn rows(text: &str) -> Vec<Binding> {
    Table::parse("t.csv", text)
        .unwrap()
        .bindings()
        .unwrap()
        .to_vec()
}

fn faults(text: &str) -> Vec<String> {
    let table = Table::parse("t.csv", text).unwrap();
    table
        .faults()
        .first()
        .iter()
        .map(|fault| format!("{}: {}", fault.line, fault.message))
        .collect()
}

fn written(bindings: &[Binding]) -> String {
    let mut text = Vec::new();
    table::write(&mut text, bindings).unwrap();
    String::from_utf8(text).unwrap()
}

#[test]
fn every_form_is_written_as_it_is_read() {
    let text = "ipv6,ipv4,ports,mode,aftr,id\n\
                2001:db8::1,192.0.2.4,1000-1999\n\
                2001:db8::5,192.0.2.5,all,,2001:db8::ff\n\
                2001:db8:1::1/56,192.0.2.9,1-999,compat\n\
                2001:db8:2::/56,192.0.2.9,psid=1/6,strict\n\
                2001:db8::6,192.0.2.6,psid=52/8,,,cust-1017\n\
                2001:db8::6,192.0.2.8,psid=52/8/6\n\
                2001:db8::7,192.0.2.7,mask=0x4aa0/0x4220,,,\"Müller, #2\"\n";
    assert_eq!(written(&rows(text)), text);
}

#[test]
fn spellings_of_one_table_are_equal() {
    let plain = rows("2001:db8::1,192.0.2.4,all,,,a#b\n2001:db8::2,192.0.2.5,mask=0x0100/0x0000");
    for text in [
        "\u{feff}2001:db8::1,192.0.2.4,all,,,a#b\r\n\r\n,,\r\n2001:db8::2,192.0.2.5,mask=256/0\r\n",
        "# title\r2001:DB8:0::1/128 , 192.0.2.4 , ALL ,,, a#b # note\r  # more\r\
         \"2001:db8::2\" ,\"192.0.2.5\",\"Mask = 0x100 / 0\"\t# \"note",
        "ID,Ports,IPv4,IPv6,\n\"a#b\",psid=0/0,192.0.2.4,2001:db8::1,\n,mask=256/0,192.0.2.5,2001:db8::2",
    ] {
        assert_eq!(rows(text), plain, "{text:?}");
    }
}

#[test]
fn labels_survive_and_are_never_formulas() {
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..5000 {
        let letter = |_| {
            rng.choice(
                "=+-@'\",;# a\u{a0}é01.E\u{200b}"
                    .chars()
                    .collect::<Vec<_>>(),
            )
            .unwrap()
        };
        let label: String = (0..5).map(letter).collect();
        let binding = [Binding::parse(&["::1", "192.0.2.1", "all", "", "", &label]).unwrap()];
        let text = written(&binding);
        assert_eq!(rows(&text), binding, "{text}");
        let cell = text.split_once("all,,,").unwrap().1;
        assert!(!cell
            .strip_prefix('"')
            .unwrap_or(cell)
            .trim()
            .starts_with(['=', '+', '-', '@']));
    }
}

#[test]
fn each_fault_names_its_cause() {
    let long_label = format!("::1,192.0.2.1,all,,,{}", "é".repeat(33));
    for (row, cause) in [
        (
            "2001:db8::g,192.0.2.1,all",
            "ipv6 \"2001:db8::g\" is not an IPv6 address",
        ),
        ("ff02::1,192.0.2.1,all", "ff02::1 is not a unicast address"),
        ("::1,192.0.2.1,all,,::", ":: is not a unicast address"),
        ("::1/0,192.0.2.1,all", "a prefix length is from 1 to 128"),
        ("::1/129,192.0.2.1,all", "is not an IPv6 address or prefix"),
        ("::1,192.0.2.256,all", "is not an IPv4 address"),
        ("::1,192.0.0.2,all", "never leaves a tunnel"),
        ("::1,224.0.0.1,all", "not a routable unicast address"),
        ("::1,192.0.2.1", "the row has no ports"),
        ("::1,192.0.2.1,2000-1999", "the range ends before it starts"),
        (
            "::1,192.0.2.1,1-65536",
            "a port is a number from 0 to 65535, not \"65536\"",
        ),
        ("::1,192.0.2.1,80", "write 80-80"),
        (
            "::1,192.0.2.1,psid=256/8",
            "the largest PSID of that length is 255",
        ),
        ("::1,192.0.2.1,psid=1/17", "from 0 to 16"),
        ("::1,192.0.2.1,psid=1/11/6", "exceed 16 bits"),
        (
            "::1,192.0.2.1,mask=0x4aa0/0xf77f",
            "write mask=0x4aa0/0x4220",
        ),
        ("::1,192.0.2.1,all,loose", "mode \"loose\""),
        (
            "::1,192.0.2.1,all,,,a,,b",
            "field 8, \"b\", is in no column",
        ),
        ("::1,192.0.2.1,all,,,\"a", "a quote is not closed"),
        ("::1,192.0.2.1,all,,,a\u{1b}[2J", "control character"),
        (&long_label, "the id has 66 bytes, and the limit is 64"),
        ("::1 192.0.2.1 all", "it has no ',' between columns"),
        (
            "ipv6,ipv4,prots",
            "no column ports, only \"ipv6\", \"ipv4\", \"prots\"",
        ),
        ("ipv6,ipv4,first port", "no column last port"),
        ("b4,cpe ipv6,ipv4,ports", "the column ipv6 twice"),
        (
            "ipv6,ipv4,ports,port min,port max",
            "both the columns ports and first port",
        ),
        ("::1,192.0.2.1,Jan-99", "turned the value into a date"),
        ("::1,192.0.2.1,01/02/2024", "turned the value into a date"),
        ("::1,192.0.2.1,-999", "turned the value into a subtraction"),
        ("::1,198051100001,all", "turned the value into a number"),
        (
            "::1,\"1,98E+11\",all",
            "turned the value into a rounded number",
        ),
        ("::1,192.000.002.001,all", "has leading zeros"),
        (
            "::1,192.0.2.1,all,,,1.23457E+11",
            "turned the value into a rounded number",
        ),
        (
            "::1,192.0.2.1,all,,,#NAME?",
            "turned the value into an error",
        ),
        ("ipv6,ports", "the header has no column ipv4"),
    ] {
        let faults = faults(&format!("# first\n{row}\n"));
        assert!(
            matches!(&faults[..], [fault] if fault.starts_with("2: ") && fault.contains(cause)),
            "{faults:?}"
        );
    }
}

#[test]
fn an_overlap_names_both_lines_and_a_port() {
    let text = "::1,192.0.2.1,psid=52/8/6\n\n::2,192.0.2.2,all\n::3,192.0.2.1,2000-2999\n::4,192.0.2.2,9-9";
    assert_eq!(
        faults(text),
        [
            "4: line 4 overlaps line 1: both hold port 2256 of 192.0.2.1",
            "5: line 5 overlaps line 3: both hold port 9 of 192.0.2.2",
        ]
    );
}

#[test]
fn the_first_twenty_faults_are_kept_and_all_counted() {
    let table = Table::parse("t.csv", "::1,192.0.2.1,all\nbad\n".repeat(50)).unwrap();
    assert_eq!(table.faults().count(), 99);
    let lines: Vec<_> = table
        .faults()
        .first()
        .iter()
        .map(|fault| fault.line)
        .collect();
    assert_eq!(lines, (2..22).collect::<Vec<_>>());
    assert!(table
        .bindings()
        .unwrap_err()
        .to_string()
        .starts_with("t.csv has 99 faults"));
}

#[test]
fn sets_that_a_cpe_would_discard_get_a_warning() {
    let text = "::1,192.0.2.1,1024-1087\n::2,192.0.2.1,2000-2064\n::3,192.0.2.2,psid=1/8/6\n\
                ::4,192.0.2.1,3000-3049\n::4,192.0.2.1,3050-3099";
    let table = Table::parse("t.csv", text).unwrap();
    assert_eq!(
        table
            .warnings()
            .first()
            .iter()
            .map(|w| w.line)
            .collect::<Vec<_>>(),
        [1, 3]
    );
    assert_eq!(table.bindings().unwrap().len(), 5);
}
