// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What headers call the columns.

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    Ipv6,
    Ipv4,
    Ports,
    Mode,
    Aftr,
    Id,
    Profile,
    FirstPort,
    LastPort,
    Psid,
    PsidLength,
    PsidOffset,
    PortCount,
}

/// Our names for the columns, in the order of [`Column`]. The first seven are the usual ones.
pub(super) const NAMES: [&str; 13] = [
    "ipv6",
    "ipv4",
    "ports",
    "mode",
    "aftr",
    "id",
    "profile",
    "first port",
    "last port",
    "psid",
    "psid length",
    "psid offset",
    "port count",
];

/// How sure a name is to mean its column. The surest comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Certainty {
    Exact,
    Usual,
    /// The name could as well head a column of dates.
    Vague,
}

/// Words that say nothing about which column is meant.
const FILLERS: [&str; 12] = [
    "address",
    "addr",
    "prefix",
    "public",
    "shared",
    "external",
    "subscriber",
    "customer",
    "account",
    "cpe",
    "binding",
    "number",
];

/// The column with such a name, in any case and with any punctuation.
pub(super) fn recognise(name: &str) -> Option<(Column, Certainty)> {
    let without_remark = name.split_once('(').map(|(name, _)| name);
    [Some(name), without_remark]
        .into_iter()
        .flatten()
        .find_map(|name| {
            let letters = name
                .to_lowercase()
                .replace(|c: char| !c.is_alphanumeric(), "");
            // An export's "account profile" is of another kind, so only the bare word counts.
            if letters == NAMES[Column::Profile as usize] {
                return Some((Column::Profile, Certainty::Exact));
            }
            let core = FILLERS
                .iter()
                .fold(letters.clone(), |rest, word| rest.replace(word, ""));
            let (column, certainty) = by_core(&core)?;
            let is_exact = letters == NAMES[column as usize].replace(' ', "");
            Some((
                column,
                if is_exact {
                    Certainty::Exact
                } else {
                    certainty
                },
            ))
        })
}

fn by_core(core: &str) -> Option<(Column, Certainty)> {
    use Column::*;
    let column = match core {
        "ipv6" | "ip6" | "v6" | "b4" | "b4ipv6" | "ipv6b4" | "ipv6info" => Ipv6,
        "ipv4" | "ip4" | "v4" | "ip" => Ipv4,
        "ports" | "port" | "portset" | "portrange" => Ports,
        "mode" => Mode,
        "aftr" | "aftripv6" | "br" | "bripv6" => Aftr,
        "id" | "identifier" | "label" => Id,
        "psid" => Psid,
        "psidlength" | "psidlen" | "psidbits" | "k" | "kbits" => PsidLength,
        "psidoffset" | "offset" | "offsetbits" | "offsetlen" | "offsetlength" | "a" | "abits" => {
            PsidOffset
        }
        "portcount" | "portscount" | "ofports" | "numports" | "portsetsize" | "blocksize" => {
            PortCount
        }
        _ => {
            let end = core
                .replace("ports", "")
                .replace("port", "")
                .replace("range", "");
            let column = match end.as_str() {
                "first" | "start" | "begin" | "from" | "min" | "low" | "lowest" => FirstPort,
                "last" | "end" | "stop" | "to" | "max" | "high" | "highest" => LastPort,
                _ => return None,
            };
            let certainty = if end == core {
                Certainty::Vague
            } else {
                Certainty::Usual
            };
            return Some((column, certainty));
        }
    };
    Some((column, Certainty::Usual))
}
