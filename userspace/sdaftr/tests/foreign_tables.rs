// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A table from another tool has its author's meaning, or is refused with the cause.

use std::io::Write;
use std::process::{Command, Stdio};

use sdaftr::table::{self, Table};

const PSID_1: &str = "2001:db8::1,192.0.2.1,psid=1/6";

/// The rows as CSV without a header, or else the faults.
fn read(text: &str) -> String {
    let (table, mut csv) = (Table::parse("t", text).unwrap(), Vec::new());
    match table.bindings() {
        Ok(rows) => rows
            .iter()
            .for_each(|row| table::write_row(&mut csv, row).unwrap()),
        Err(error) => return error.to_string(),
    }
    String::from_utf8(csv).unwrap().trim_end().into()
}

fn warnings(text: &str) -> String {
    Table::parse("t", text)
        .unwrap()
        .warnings()
        .report("t", "warning")
}

#[track_caller]
fn assert_refused(text: &str, cause: &str) {
    let message = read(text);
    assert!(
        message.starts_with("t has") && message.contains(cause),
        "{text}\n{message}"
    );
}

fn json(members: &str) -> String {
    format!(
        r#"{{"ietf-softwire-br:binding-table": {{"binding-entry": [
            {{"binding-ipv6info": "2001:db8::1", "binding-ipv4-addr": "192.0.2.1", {members}}}]}}}}"#
    )
}

fn xml(members: &str) -> String {
    format!(
        r#"<br-instances xmlns="urn:ietf:params:xml:ns:yang:ietf-softwire-br"><binding><bind-instance>
        <name>a &amp; b</name><binding-table><binding-entry>
          <binding-ipv6info> 2001:db8::1 </binding-ipv6info><binding-ipv4-addr>192.0.2.1</binding-ipv4-addr>
          {members}
        </binding-entry></binding-table><softwire-num-max>9</softwire-num-max></bind-instance></binding></br-instances>"#
    )
}

const XML_PORTS: &str = "<port-set><psid-len>6</psid-len><psid>1</psid></port-set>";

fn softwire(psid: &str, port_set: &str) -> String {
    format!("softwire {{ ipv4 192.0.2.1; psid {psid}; b4-ipv6 2001:db8::1; br-address 2001:db8::a; port-set {{ {port_set} }} }}\n")
}

#[test]
fn every_spelling_of_rfc_8676_gives_the_same_row() {
    let in_netconf = format!(
        "<?xml version=\"1.0\"?>\n<rpc-reply message-id=\"1\" xmlns=\"urn:ietf:params:xml:ns:netconf:base:1.0\"><data>\
         <binding xmlns=\"urn:other\"><port>1</port></binding>{}</data></rpc-reply>]]>]]>",
        xml(XML_PORTS)
    );
    for text in [
        json(r#""port-set": {"psid-len": 6, "psid": 1}, "acme:description": "a""#),
        json(r#""ietf-softwire-br:port-set": {"psid-len": "6", "psid": "01", "@psid": {"ietf-origin:origin": "x"}}"#),
        xml(XML_PORTS),
        xml("<b:port-set xmlns:b='urn:ietf:params:xml:ns:yang:ietf-softwire-br' operation='merge'><!-- c -->\
             <b:psid>&#49;</b:psid><psid-len><![CDATA[+6]]></psid-len></b:port-set>"),
        in_netconf,
    ] {
        assert_eq!(read(&text), PSID_1, "{text}");
    }
}

#[test]
fn what_rfc_8676_lacks_is_refused_by_name() {
    for (text, cause) in [
        (
            json(r#""port_set": {"psid-len": 6, "psid": 1}"#),
            "t:2: RFC 8676 has no member \"port_set\"",
        ),
        (
            json(r#""psid-len": 6, "psid": 1"#),
            "no member \"psid-len\" in binding-entry",
        ),
        (
            json(r#""acme:port-set": {"psid-len": 6, "psid": 1}"#),
            "\"port-set\" of \"acme\"",
        ),
        (
            json(r#""port-set": {"psid-len": 6, "psid": 1, "offset": 6}"#),
            "\"offset\" in port-set",
        ),
        (
            json(r#""port-set": {"psid-len": 6, "psid": 1, "psid": 2}"#),
            "psid is given twice",
        ),
        (
            json(r#""port-set": {"psid-len": 6, "psid": 1.5}"#),
            "psid is a number",
        ),
        (
            json(r#""port-set": {"psid-len": 6, "psid": 1, "psid-offset": null}"#),
            "no psid-offset",
        ),
        (json(r#""port-set": null"#), "no psid"),
        (json(r#""port-set": []"#), "no psid"),
        (json(r#""port-set": [[]]"#), "no psid"),
        (json(r#""port-set": "1/6""#), "port-set needs members"),
        (
            json(r#""id": 1"#).replace("binding-entry", "binding_entry"),
            "\"binding_entry\"",
        ),
        (
            json(r#""id": 1"#).replace("[", r#"[], "psid-offset": ["#),
            "\"psid-offset\" in binding-table",
        ),
        (xml("<port-set/>"), "no psid"),
        (
            xml("<port-set psid='1' psid-len='6'/>"),
            "the attribute \"psid\"",
        ),
        (
            xml("<psid>1</psid>"),
            "t:4: RFC 8676 has no member \"psid\"",
        ),
        (
            xml("").replace("<binding-entry>", "<binding-entry operation='delete'>"),
            "the attribute \"operation\"",
        ),
        (xml(&XML_PORTS.replace(">1<", ">0x1<")), "psid is a number"),
        (xml("<port-set></psid>"), "XML: "),
        (
            format!("<!DOCTYPE a [<!ENTITY b 'c'>]>{}", xml("")),
            "DOCTYPE",
        ),
        (
            "<br-instances><algorithm></algorithm></br-instances>".into(),
            "--map-rule",
        ),
    ] {
        assert_refused(&text, cause);
    }
    let whole = xml(XML_PORTS);
    for len in whole.find("xmlns").unwrap() + 5..whole.len() {
        assert_refused(&whole[..len], "");
    }
}

#[test]
fn a_prefix_with_a_whole_address_starts_at_the_address_of_rfc_7596() {
    for written in ["2001:db8:1::/56", "2001:db8:1::7/56"] {
        let text =
            json(r#""port-set": {"psid-len": 0, "psid": 0}"#).replace("2001:db8::1", written);
        assert_eq!(read(&text), "2001:db8:1::c000:201:0/56,192.0.2.1,all");
        assert_eq!(
            warnings(&text).contains("no host bits"),
            written.contains('7')
        );
    }
}

#[test]
fn content_without_rows_is_a_fault() {
    for text in [
        r#"{"ietf-softwire-br:binding-table": {}}"#,
        r#"{"ietf-restconf:data": {}}"#,
        "<html><body>Please log in</body></html>",
        "softwire-config { external-interface { mtu 1460; } }",
        "binding-table { }",
        "Export failed\nipv6,ipv4,ports\n",
        &softwire("2", "psid-length 1;"),
    ] {
        assert_refused(text, "t:1: ");
    }
    for text in [
        "",
        "# none yet\n",
        "ipv6,ipv4,ports\n",
        "[]",
        r#"{"binding-entry": []}"#,
    ] {
        assert_eq!(read(text), "", "{text}");
    }
}

/// The PSID that Snabb looks up for a port.
fn psid_in_snabb(port: u16, length: u32, reserved: u32) -> u32 {
    match u32::from(port) {
        port if reserved > 0 && port < 1 << reserved => 1 << length,
        port => (port >> (16 - length - reserved)) % (1 << length),
    }
}

#[test]
fn a_softwire_has_the_ports_that_snabb_gives_it() {
    for (length, reserved) in (0..=16)
        .flat_map(|length| (0..=15.min(16 - length)).map(move |reserved| (length, reserved)))
    {
        for psid in [0, 1, (1 << length) / 3, (1 << length) - 1].map(|psid| psid % (1 << length)) {
            let text = softwire(
                &psid.to_string(),
                &format!("psid-length {length}; reserved-ports-bit-count {reserved};"),
            );
            let table = Table::parse("t", &text).unwrap();
            let (rows, warned) = (table.bindings().unwrap(), warnings(&text));
            let differs = |&port: &u16| {
                rows.iter().any(|row| row.ports().contains(port))
                    != (psid_in_snabb(port, length, reserved) == psid)
            };
            let lost: Vec<_> = (0..=u16::MAX).filter(differs).collect();
            if let Some((first, last)) = lost.first().zip(lost.last()) {
                assert!(reserved == 6 && *last < 1024, "{text}");
                assert!(
                    warned.contains(&format!("the ports {first}-{last},")),
                    "{text}{warned}"
                );
            }
        }
    }
    assert!(read(&softwire(
        "0",
        "psid-length 0; reserved-ports-bit-count 10;"
    ))
    .contains(",1024-65535,"));
}

#[test]
fn snabbs_spellings_are_read_as_snabb_does() {
    let plain = softwire("8", "psid-length 6;");
    for text in [
        softwire("010", "psid-length 0x6; shift 10;"),
        softwire("'+' + /* c */ \"8\"", "psid-length 6// c\n;"),
        plain.replace("softwire ", ""),
        format!("name aftr; instance {{ device a/b; }} binding-table {{ {plain} version {{ number 1; }} }}"),
    ] {
        assert_eq!(read(&text), read(&plain), "{text}");
    }
    let with_dead_entry = plain.clone() + &softwire("64", "psid-length 6;");
    assert_eq!(read(&with_dead_entry), read(&plain));
    assert!(warnings(&with_dead_entry).contains("t:2: warning: no port has the psid 64"));
}

#[test]
fn what_snabb_would_not_do_is_refused_by_name() {
    let plain = softwire("1", "psid-length 6;");
    for (text, cause) in [
        (softwire("09", "psid-length 6;"), "octal"),
        (
            softwire("1", "psid-length 6; shift 4;"),
            "must add up to 16",
        ),
        (
            softwire("1", "psid-length 6; reserved-ports-bit-count 11;"),
            "exceed 16 bits",
        ),
        (
            softwire("64", "psid-length 6; reserved-ports-bit-count 4;"),
            "the reserved ports",
        ),
        (
            softwire("1; padding 1", "psid-length 6;"),
            "padding must be 0",
        ),
        (
            softwire("1; psid-length 6", ""),
            "no statement \"psid-length\" in softwire",
        ),
        (
            plain.clone() + &softwire("9", "psid-length 8;"),
            "t:2: line 1 has another port-set",
        ),
        (
            format!("binding-table {{ {plain} soft-wire {{ }} }}"),
            "\"soft-wire\"",
        ),
        (
            format!("# mine\n{plain}"),
            "t:1: Snabb's comments start with //",
        ),
        (softwire("1; br 0", ""), "migrate-configuration"),
        (
            "binding-table { br-address ::1; }".into(),
            "migrate-configuration",
        ),
        (
            "# old\npsid_map {\n 192.0.2.1 { psid_length=6 }\n}".into(),
            "migrate-configuration",
        ),
        (
            "aftr_ipv4_ip = 10.10.10.10,\nbinding_table = table.txt".into(),
            "migrate-configuration",
        ),
        (
            "{\n {'2001:db8::1', '192.0.2.1', 1, 100},\n}".into(),
            "migrate-configuration",
        ),
    ] {
        assert_refused(&text, cause);
    }
}

#[test]
fn a_column_about_ports_is_used_checked_or_refused() {
    let csv =
        |header: &str, cells: &str| format!("ipv6,ipv4,{header}\n2001:db8::1,192.0.2.1,{cells}");
    for header in [
        "offset,psid-len,psid",
        "a,k,PSID",
        "Offset bits,PSID bits,psid",
    ] {
        assert_eq!(
            read(&csv(header, "6,8,52")),
            "2001:db8::1,192.0.2.1,psid=52/8/6"
        );
    }
    for (header, cells) in [
        ("ports,psid,offset,port count", "psid=1/6,1,0,1024"),
        (
            "ports,OLT port,support,time offset,excluded ports",
            "psid=1/6,7,gold,2,",
        ),
    ] {
        assert_eq!(read(&csv(header, cells)), PSID_1);
    }
    for (header, cells, cause) in [
        (
            "ports,offset",
            "psid=1/6,6",
            "psid offset \"6\" does not agree",
        ),
        ("ports,psid", "all,3", "psid \"3\" does not agree"),
        (
            "ports,last port",
            "1024-2047,4095",
            "last port \"4095\" does not agree",
        ),
        (
            "ports,Excluded Ports",
            "all,0-1023",
            "\"Excluded Ports\" may bear",
        ),
        (
            "psid,psid length,reserved-ports-bit-count",
            "1,6,10",
            "may bear",
        ),
        ("ports,port range", "1-2,3-4", "\"port range\" may bear"),
        ("ports,portMask", "all,0xf000", "may bear"),
        ("psid,psid-len,lw4o6 offset", "5,6,4", "may bear"),
        ("psid,psid-len,a value", "5,6,4", "may bear"),
        ("ports,Well-known ports", "all,no", "may bear"),
        ("ports,portsPerUser", "all,1024", "may bear"),
        ("ports,Port exclusions", "all,0-1023", "may bear"),
    ] {
        assert_refused(&csv(header, cells), cause);
    }
    assert_refused(
        r#"[{"ipv6": "::1", "ipv4": "192.0.2.1", "ports": "psid=1/6", "offset": 6}]"#,
        "\"offset\"",
    );
}

#[test]
fn nothing_is_lost_without_a_word() {
    let unnamed = "ipv6,ipv4,ports,\n2001:db8::1,192.0.2.1,1024-2047,4096-5119";
    assert!(warnings(unnamed).contains("t:2: warning: column 4 has no name"));
    let good = json(r#""port-set": {"psid": 1, "psid-len": 6}"#);
    for (from, to, cause) in [
        ("{", r#"{"acme:binding-table": {}, "#, "of \"acme\""),
        (
            "\"binding-entry",
            r#""softwire": [{}], "binding-entry"#,
            "\"softwire\"",
        ),
        (
            "\"port-set",
            "\"acme-softwire:port-set",
            "of \"acme-softwire\"",
        ),
        ("{", r#"{"ietf-restconf:errors": {}, "#, "reports an error"),
        ("{", "// An export\n{", "Remove the text before"),
    ] {
        assert_refused(&good.replacen(from, to, 1), cause);
    }
}

#[test]
fn memory_follows_the_rows_and_not_the_file() {
    for (start, filler, cause) in [
        ("[{}", ",1", "a row needs members"),
        ("softwire{", "a;", "no statement \"a\""),
        ("{\"a\":", "[", "recursion limit"),
        ("{\"a\":\"", "b", "at most 16 MiB"),
        ("<?xml?>", "<a>", "nest over 100 deep"),
        ("<?xml?><!--", "a", "at most 16 MiB"),
    ] {
        let mut child = Command::new("sh")
            .args([
                "-c",
                "ulimit -v 200000 && exec \"$0\" table check -",
                env!("CARGO_BIN_EXE_sdaftr"),
            ])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut input, piece) = (child.stdin.take().unwrap(), filler.repeat(1 << 20));
        // A reader that stops at the first fault closes the pipe.
        let _ = std::iter::once(start)
            .chain([&*piece; 256])
            .try_for_each(|part| input.write_all(part.as_bytes()));
        drop(input);
        let output = child.wait_with_output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && message.contains(cause),
            "{start}: {message}"
        );
    }
}
