// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The constants that the module and the tool share, against `module/sdaftr.yaml`.

use std::collections::BTreeSet;

use sdaftr_engine::counters::{Event, Reason};
use sdaftr_engine::nat::{self, List};
use sdaftr_engine::netlink::attr::{Kind, Spec};
use sdaftr_engine::netlink::{Attr, Command, Group, LoadAction, FAMILY_NAME};
use sdaftr_engine::settings::Mode;
use serde_json::{json, Value};

fn spec() -> Value {
    serde_norway::from_str(include_str!("../../../module/sdaftr.yaml")).unwrap()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn named<'a>(list: &'a Value, name: &Value) -> &'a Value {
    items(list)
        .iter()
        .find(|item| item["name"] == *name)
        .unwrap_or_else(|| panic!("no {name}"))
}

fn compare_set(spec: &Value, name: &Value, ours: &[Spec], seen: &mut BTreeSet<String>) {
    seen.insert(name.to_string());
    let theirs = items(&named(&spec["attribute-sets"], name)["attributes"]);
    assert_eq!(ours.len(), theirs.len(), "{name}");
    for ((ours, theirs), number) in ours.iter().zip(theirs).zip(1..) {
        assert_eq!(
            (json!(ours.name), ours.number),
            (theirs["name"].clone(), number)
        );
        assert!(
            theirs["value"].is_null(),
            "this test numbers attributes by position"
        );
        let (kind, checks) = match ours.kind {
            Kind::Flag => ("flag", Value::Null),
            Kind::U8 => ("u8", Value::Null),
            Kind::U16 => ("u16", Value::Null),
            Kind::U32 => ("u32", Value::Null),
            Kind::Uint => ("uint", Value::Null),
            Kind::Address6 => ("binary", json!({"exact-len": 16})),
            Kind::Binary(len) => ("binary", json!({"max-len": len})),
            Kind::Text(len) => ("string", json!({"max-len": len})),
            Kind::Nest(inner) => {
                compare_set(spec, &theirs["nested-attributes"], inner, seen);
                ("nest", Value::Null)
            }
        };
        assert_eq!(
            (&theirs["type"], &theirs["checks"]),
            (&json!(kind), &checks),
            "{}",
            ours.name
        );
    }
}

#[test]
fn attributes_agree() {
    let (spec, mut seen) = (spec(), BTreeSet::new());
    assert_eq!(spec["name"], FAMILY_NAME);
    assert_eq!(
        spec["mcast-groups"]["list"],
        Value::from_iter(Group::ALL.iter().map(|group| json!({"name": group.name()})))
    );
    compare_set(&spec, &spec["name"], Attr::SPECS, &mut seen);
    assert_eq!(seen.len(), items(&spec["attribute-sets"]).len());
}

#[test]
fn commands_agree() {
    let spec = spec();
    let theirs = items(&spec["operations"]["list"]);
    assert_eq!(Command::ALL.len(), theirs.len());
    let names = |attrs: &[Attr]| {
        attrs
            .iter()
            .map(|attr| json!(attr.name()))
            .collect::<Vec<_>>()
    };
    let request = |op: &Value| {
        op.is_object()
            .then(|| items(&op["request"]["attributes"]).to_vec())
    };
    for ((ours, theirs), number) in Command::ALL.iter().zip(theirs).zip(1..) {
        assert_eq!(
            (json!(ours.name()), ours.number()),
            (theirs["name"].clone(), number)
        );
        assert_eq!(
            ours.request().map(names),
            request(&theirs["do"]),
            "{ours:?}"
        );
        assert_eq!(
            ours.dump_request().map(names),
            request(&theirs["dump"]),
            "{ours:?}"
        );
    }
}

#[test]
fn enumerations_agree() {
    let spec = spec();
    let compare = |name: &str, ours: Vec<(u32, &str)>| {
        let definition = named(&spec["definitions"], &json!(name));
        let first = definition["value-start"].as_u64().unwrap_or(0) as u32;
        let entries = items(&definition["entries"])
            .iter()
            .map(|entry| entry.as_str().unwrap());
        assert_eq!(ours, (first..).zip(entries).collect::<Vec<_>>());
    };
    macro_rules! entries {
        ($type:ty) => {
            <$type>::ALL
                .iter()
                .map(|entry| (entry.number().into(), entry.name()))
                .collect()
        };
    }
    compare("reason", entries!(Reason));
    compare("event-kind", entries!(Event));
    compare("load-action", entries!(LoadAction));
    compare("fate", entries!(sdaftr_engine::verdict::trace::Fate));
    compare("reply", entries!(sdaftr_engine::verdict::trace::Reply));
    compare(
        "obstacle",
        entries!(sdaftr_engine::settings::interfaces::Obstacle),
    );
    compare("mode", entries!(Mode));
    compare("pair", entries!(sdaftr_engine::settings::Pair));
    compare("flow-log", entries!(sdaftr_engine::settings::FlowLogging));
    compare("share", entries!(nat::Share));
    compare("scope", entries!(nat::transfer::Scope));
    compare("tally-kind", entries!(nat::transfer::Count));
    compare("list", entries!(List));
    compare("denial", entries!(nat::pcp::Denial));
    compare("mapping-kind", entries!(nat::Kind));
}
