// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells from its name whether an unknown column or member may bear on a row's ports.

/// Words that are about ports beside any other word, except those of [`OTHER_SUBJECTS`].
const PLAIN: [&str; 2] = ["ports", "offset"];
const OTHER_SUBJECTS: [&str; 20] = [
    "access", "bng", "clock", "dslam", "ethernet", "gmt", "lan", "nas", "olt", "ont", "onu",
    "phone", "physical", "pon", "switch", "time", "timezone", "tz", "uplink", "utc",
];

/// Words that are about ports, if no word beside them says otherwise.
const TELLING: [&str; 14] = [
    "avalue", "kvalue", "port", "ports", "psid", "psids", "offset", "mask", "bitmask", "shift",
    "reserved", "excluded", "ea", "ratio",
];

/// Words that do not say otherwise, as `switch` in `switch port` or `time` in `time offset` does.
const NEUTRAL: [&str; 62] = [
    "a",
    "additional",
    "allocated",
    "allowed",
    "assigned",
    "base",
    "begin",
    "bit",
    "bits",
    "block",
    "blocked",
    "blocks",
    "count",
    "end",
    "exclude",
    "exclusions",
    "external",
    "extra",
    "first",
    "forbidden",
    "from",
    "high",
    "icmp",
    "id",
    "index",
    "k",
    "last",
    "len",
    "length",
    "low",
    "m",
    "map",
    "max",
    "min",
    "more",
    "nat",
    "no",
    "nr",
    "num",
    "number",
    "of",
    "params",
    "pattern",
    "public",
    "range",
    "ranges",
    "second",
    "set",
    "sets",
    "sharing",
    "size",
    "source",
    "src",
    "start",
    "static",
    "system",
    "tcp",
    "to",
    "total",
    "udp",
    "val",
    "value",
];

pub(super) fn may_bear_on_ports(name: &str) -> bool {
    let name = name.split_once('(').map_or(name, |(name, _)| name);
    let mut letters = name.to_lowercase();
    letters.retain(char::is_alphabetic);
    letters.contains("psid")
        || has_plain_word(name)
        || (TELLING.iter().any(|word| letters.contains(word)) && is_telling(&letters))
}

/// Whether a name has a word of [`PLAIN`], and none of [`OTHER_SUBJECTS`].
fn has_plain_word(name: &str) -> bool {
    let mut spaced = String::new();
    for (before, letter) in " ".chars().chain(name.chars()).zip(name.chars()) {
        spaced.extend((before.is_lowercase() && letter.is_uppercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
    }
    let has = |words: &[&str]| {
        spaced
            .split(|c: char| !c.is_alphabetic())
            .any(|word| words.contains(&word))
    };
    has(&PLAIN) && !has(&OTHER_SUBJECTS)
}

/// Whether the letters are known words run together, of which one is telling.
fn is_telling(letters: &str) -> bool {
    // For each position that words can reach: whether any way there has a telling word.
    let mut reached = vec![None; letters.len() + 1];
    reached[0] = Some(false);
    for (at, _) in letters.char_indices() {
        let Some(has_told) = reached[at] else {
            continue;
        };
        for word in TELLING.iter().chain(&NEUTRAL) {
            if letters[at..].starts_with(word) {
                let end = &mut reached[at + word.len()];
                *end = (*end).max(Some(has_told || TELLING.contains(word)));
            }
        }
    }
    reached[letters.len()] == Some(true)
}
