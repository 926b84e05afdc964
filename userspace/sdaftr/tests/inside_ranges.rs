// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The text of the option `inside-ranges`.

use sdaftr::Options;
use serde_json::json;

const OPTION: &str = "inside-ranges";

fn list_of(count: usize) -> String {
    let prefixes: Vec<_> = (0..count).map(|n| format!("10.{n}.0.0/16")).collect();
    prefixes.join(",")
}

#[test]
fn prefixes_are_shown_as_they_can_be_typed() {
    let full = list_of(16);
    for (typed, shown) in [
        ("none", "none"),
        ("0.0.0.0/0", "0.0.0.0/0"),
        ("198.18.0.1", "198.18.0.1/32"),
        (" 192.168.0.0/16 , 10.0.0.0/8", "10.0.0.0/8,192.168.0.0/16"),
        (&full, &full),
    ] {
        let options = Options::parse(&[OPTION, typed]).unwrap();
        assert_eq!(options.get(OPTION).unwrap().to_string(), shown);
        assert_eq!(Options::parse(&[OPTION, shown]).unwrap(), options);
    }
}

#[test]
fn json_has_an_array() {
    for (typed, array) in [
        ("none", json!([])),
        ("10.0.0.0/8,25.0.0.0/8", json!(["10.0.0.0/8", "25.0.0.0/8"])),
    ] {
        let json = serde_json::to_value(Options::parse(&[OPTION, typed]).unwrap()).unwrap();
        assert_eq!(json["inside_ranges"], array);
    }
}

#[test]
fn each_refusal_names_the_option_and_the_cause() {
    for (typed, cause) in [
        ("", "is empty"),
        ("10.0.0.0/8,", "has an empty item"),
        ("none,10.0.0.0/8", "either none or prefixes"),
        ("10.0.0.0/8,25.0.0.0/8,10.0.0.0/8", "names 10.0.0.0/8 twice"),
        ("fd00::/8", "needs an IPv4 prefix, not fd00::/8"),
        ("::ffff:10.0.0.0/104", "needs an IPv4 prefix"),
        ("10.0.0.1/8", "has host bits; write 10.0.0.0/8"),
        ("10.0.0.0/33", "is not an address or a prefix"),
        (&list_of(17), "at most 16 prefixes"),
    ] {
        let message = Options::parse(&[OPTION, typed]).unwrap_err().to_string();
        assert!(
            message.starts_with(OPTION) && message.contains(cause),
            "{typed}: {message}"
        );
    }
}
