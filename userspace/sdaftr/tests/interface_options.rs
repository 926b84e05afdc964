// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The text of the options that name interfaces.

use sdaftr::{OptionValue, Options};

fn list_of(count: usize) -> String {
    let names: Vec<_> = (0..count).map(|n| format!("interface{n:06}")).collect();
    names.join(",")
}

#[test]
fn names_are_shown_as_they_can_be_typed() {
    let full = list_of(32);
    for (option, typed, shown) in [
        ("fast-access", "eth1,eth0.7", "eth1,eth0.7"),
        ("fast-access", " eth0 , eth1 ", "eth0,eth1"),
        ("fast-internet", &full, &full),
        ("fast-internet", "none", "none"),
        ("underlay", "büro", "büro"),
        ("underlay", "7", "7"),
        ("underlay", "none", "none"),
    ] {
        let options = Options::parse(&[option, typed]).unwrap();
        assert_eq!(options.get(option).unwrap().to_string(), shown);
        assert_eq!(Options::parse(&[option, shown]).unwrap(), options);
        let json = serde_json::to_value(&options).unwrap();
        assert_eq!(json[option.replace('-', "_")], shown);
    }
}

#[test]
fn full_lists_fit_together_and_keep_their_order() {
    let full = list_of(32);
    let options = Options::parse(&["fast-access", &full, "fast-internet", &full]).unwrap();
    let Some(OptionValue::Interfaces(names)) = options.get("fast-internet") else {
        panic!("{options:?}");
    };
    assert!(names.iter().eq(full.split(',')));
}

#[test]
fn each_refusal_names_the_option_and_the_cause() {
    for (option, typed, cause) in [
        ("fast-access", "", "is empty"),
        ("underlay", " ", "is empty"),
        ("fast-access", "eth0,", "has an empty item"),
        ("fast-access", "eth0,,eth1", "has an empty item"),
        ("fast-internet", "eth0,eth1,eth0", "names eth0 twice"),
        ("fast-internet", &list_of(33), "at most 32 interfaces"),
        ("fast-access", "none,eth0", "either none or names"),
        ("fast-access", "eth0 eth1", "cannot name an interface"),
        ("fast-access", "eth0:1", "cannot name an interface"),
        ("fast-access", "eth%d", "cannot name an interface"),
        ("underlay", "..", "cannot name an interface"),
        ("underlay", "sixteen-letters!", "use 1 to 15 bytes"),
        ("underlay", "eth0,eth1", "takes one VRF or interface"),
    ] {
        let message = Options::parse(&[option, typed]).unwrap_err().to_string();
        assert!(
            message.starts_with(option) && message.contains(cause),
            "{typed}: {message}"
        );
    }
}
