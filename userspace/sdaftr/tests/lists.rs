// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The lists of an abuse desk, as people save them.

use std::process::{Command, Output};

use sdaftr::history::{format_time, DateOrder, List, ListHints};

const QUESTION: &str = "192.0.2.1:2500 2026-03-14T12:00:05.000000Z";

fn questions(text: &str, hints: &ListHints) -> Vec<String> {
    let list = List::parse(text, hints).unwrap_or_else(|error| panic!("{text}: {error}"));
    let shown = list.lines.into_iter().map(|line| match line.question {
        Ok((end, time)) => format!("{end} {}", format_time(time)),
        Err(error) => format!("line {}: {error}", line.number),
    });
    shown.collect()
}

#[test]
fn every_shape_asks_the_same() {
    for text in [
        "192.0.2.1,2500,2026-03-14T12:00:05Z",
        "2026-03-14 13:00:05+01:00\t192.0.2.1:2500\r\n",
        "192.0.2.1   2500  2026-03-14 12:00:05 UTC",
        "ip,port,time\n\n# a remark\n192.0.2.1,2500.0,1773489605\n,,\n",
        "sep=;\nIP-Adresse;Port;Datum;Uhrzeit;Zeitzone\n192.0.2.1;2500;14.03.2026;13:00:05;Europe/Berlin",
        "Report 7\n\ntimestamp,dst_ip,dst_port,src_ip,src_port\n1773489605000,198.51.100.7,25,192.0.2.1,2500",
        "Note,IP,Port,Time (UTC)\n\"two\nlines, quoted\",192.0.2[.]1,=\"2500\",3/14/2026 12:00:05 PM",
        "srcIP|srcPort|seen\r'192.0.2.1|'2500|2026/03/14 07:00:05 UTC-5",
        "ip,port,time\n::ffff:192.0.2.1,2500,\"Sat, 14 Mar 2026 13:00:05 +0100\"\nip,port,time",
        "case;ip;port;time\n#4711;192.0.2.1;2500;@1773489605",
        "attacked ip,attacker ip,attacker port,time\n198.51.100.7,192.0.2.1,2500,@1773489605",
        "192.0.2.1 2500 2026-03-14 1:00:05 pm (UTC+1)",
        "ip,port,time (UTC),zone\n192.0.2.1,2500,2026-03-14 12:00:05,UTC",
    ] {
        assert_eq!(questions(text, &ListHints::default()), [QUESTION], "{text}");
    }
}

#[test]
fn what_a_list_does_not_say_is_asked_for() {
    let (text, mut hints) = (
        "a,b,c\n192.0.2.1,2500,04/03/2026 13:00",
        ListHints::default(),
    );
    hints.columns = ["a", "b", "c"].map(String::from).into();
    assert!(questions(text, &hints)[0].contains("--dates"));
    hints.date_order = Some(DateOrder::DayFirst);
    assert!(questions(text, &hints)[0].contains("--zone"));
    hints.zone = Some("Europe/Berlin".into());
    assert_eq!(
        questions(text, &hints),
        ["192.0.2.1:2500 2026-03-04T12:00:00.000000Z"]
    );
}

#[test]
fn a_bad_line_keeps_its_place_and_names_its_cause() {
    for (line, cause) in [
        ("192.0.2.1,,2026-03-14T12:00Z", "there is no port"),
        ("192.0.2.1,70000,2026-03-14T12:00Z", "port"),
        ("192.0.2.1:1,2,2026-03-14T12:00Z", "both 1 and 2"),
        ("2001:db8::1,1,2026-03-14T12:00Z", "2001:db8::1"),
        ("192.0.2.1,1,", "there is no time"),
        ("192.0.2.1,1,46095.5", "Format the column"),
        ("192.0.2.1,1,3/14/26 12:00 UTC", "four digits"),
        ("192.0.2.1,1,2026-03-14", "2026-03-14"),
        ("192.0.2.1,1,2026-10-25 02:30 Europe/Berlin", "02:30"),
        ("192.0.2.1,1,2026-03-14T12:00Z,more", "more cells"),
    ] {
        let text = format!("ip,port,time\n\n{line}\n192.0.2.1,2500,@1773489605");
        let found = questions(&text, &ListHints::default());
        assert!(
            found[0].starts_with("line 3: ") && found[0].contains(cause),
            "{found:?}"
        );
        assert_eq!(found[1], QUESTION);
    }
}

#[test]
fn a_list_that_could_name_the_wrong_subscriber_is_refused() {
    for (text, cause) in [
        ("ip 1,ip 2,port,time\n192.0.2.1,192.0.2.2,1,@1", "--columns"),
        ("ip,port,first seen,last seen\n192.0.2.1,1,@1,@2", "either"),
        (
            "ip,port,time\n192.0.2.1,1,\"@1\n192.0.2.2,1,@1",
            "not closed",
        ),
        (
            "ip,port,time\n192.0.2.1,1,@1\ndst_ip,ip,port,time\n192.0.2.2,192.0.2.1,1,@1",
            "line 3 is another header",
        ),
        ("ip,port,time\n", "no line has an IPv4 address"),
    ] {
        let error = List::parse(text, &ListHints::default()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_zone_that_the_line_names_is_never_overruled() {
    let mut hints = ListHints::default();
    hints.zone = Some("UTC".into());
    for text in [
        "192.0.2.1 2500 2026-03-14 12:00:05 pst",
        "192.0.2.1 2500 2026-03-14 12:00:05 [PST]",
        "ip,port,time (UTC),zone\n192.0.2.1,2500,2026-03-14 12:00:05,Asia/Tokyo",
    ] {
        assert!(questions(text, &hints)[0].starts_with("line "), "{text}");
    }
}

fn answer(list: &[u8]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let history = rusqlite::Connection::open(folder.path().join("history.db")).unwrap();
    let sql = include_str!("../../../compat/0.2.0/history.sql").replace("'alice'", "'@SUM(A1)'");
    history.execute_batch(&sql).unwrap();
    std::fs::write(folder.path().join("list.csv"), list).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_sdaftr"));
    command.args(["who", "--list", "list.csv", "--history", "history.db"]);
    command.current_dir(folder.path()).output().unwrap()
}

#[test]
fn each_line_is_answered_and_cells_stay_text() {
    let text = "\u{feff}Straße\tIP\tPort\tTime\r\n\
        =1+1\t192.0.2.135\t34196\t2027-01-01T06:33:26.107Z\r\n\
        -2\t192.0.2.1\t9\t2027-01-01T06:33:26.107Z\r\n\
        +3\t192.0.2.1\t9\t2020-01-01T00:00:00.5Z\r\n\
        x\t192.0.2.1\t9\tsoon\r\n";
    let done = answer(
        &text
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    assert_eq!(done.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&done.stderr).contains("line 5: "));
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(b'\t')
        .from_reader(&done.stdout[..]);
    assert_eq!(&reader.headers().unwrap()[0], "Straße");
    let lines: Vec<_> = reader.records().map(Result::unwrap).collect();
    let shown: Vec<_> = lines
        .iter()
        .map(|line| [&line[0], &line[4], &line[9]])
        .collect();
    let expected = [
        ["'=1+1", "held", "'@SUM(A1)"],
        ["'-2", "nobody", ""],
        ["'+3", "unknown", ""],
        ["x", "error", ""],
    ];
    assert_eq!(shown, expected);
}
