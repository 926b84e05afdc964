// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr table plan`

use std::io::{self, Write};
use std::path::PathBuf;

use sdaftr::table::{self, MapRule, MapVersion, Plan, Sets, Subscribers, Table};
use sdaftr::Row;

use crate::output::{invalid, Outcome, Output, Text};
use crate::table::print_warnings;

const FIRST_USER_PORT: u16 = 1024;

/// A warning names at most this many subscribers.
const MAX_NAMED: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    Range,
    Psid,
    /// With bits picked at random for each address
    Mask,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Version {
    Rfc7597,
    /// As in Japan's networks
    #[value(name = "draft-03")]
    Draft03,
}

#[derive(clap::Args)]
#[command(
    group(clap::ArgGroup::new("who").required(true).args(["subscribers", "first", "map_rule"])),
    after_help = "Examples:\n  sdaftr table plan --pool 192.0.2.0/24 --ratio 32 --first 2001:db8:100::1/56 --count 5000\n  \
                  sdaftr table plan --map-rule 2001:db8::/40,192.0.2.0/24,16"
)]
pub struct Arguments {
    /// The public addresses. Repeat it, or separate prefixes by commas
    #[arg(
        long,
        required_unless_present = "map_rule",
        value_name = "IPV4-PREFIX",
        value_delimiter = ','
    )]
    pool: Vec<String>,
    /// The number of port sets into which each address is cut
    #[arg(long, value_name = "N", required_unless_present = "map_rule")]
    ratio: Option<u32>,
    /// A CSV file with the columns ipv6[,id], or - for standard input
    #[arg(long, value_name = "FILE")]
    subscribers: Option<PathBuf>,
    /// The first of a range of subscribers
    #[arg(long, value_name = "IPV6[/LEN]", requires = "count")]
    first: Option<String>,
    /// The number of subscribers in that range
    #[arg(long, value_name = "N", conflicts_with = "subscribers")]
    count: Option<usize>,
    /// Each is in the next prefix of this length [default: that of --first]
    #[arg(long, value_name = "LEN", conflicts_with = "subscribers")]
    step: Option<u8>,
    /// The kind of port sets
    #[arg(long, value_name = "KIND", default_value = "range")]
    sets: Kind,
    /// The PSID offset. With 6, no set has ports below 1024 [default: 0]
    #[arg(long, value_name = "N")]
    offset: Option<u8>,
    /// Also give out the ranges and PSIDs that have ports below 1024
    #[arg(long)]
    system_ports: bool,
    /// A table whose rows all keep their ports
    #[arg(long, value_name = "FILE")]
    existing: Option<PathBuf>,
    /// Drop the existing rows of subscribers who are not listed
    #[arg(long, requires = "existing")]
    prune: bool,
    /// Instead, make the rows of a MAP-E rule. Repeat it for more rules
    #[arg(
        long,
        value_name = "IPV6-PREFIX,IPV4-PREFIX,EA-BITS[,OFFSET]",
        conflicts_with_all = ["pool", "ratio", "count", "step", "sets", "offset", "system_ports", "existing"]
    )]
    map_rule: Vec<String>,
    /// The text of MAP that the CPEs follow [default: rfc7597]
    #[arg(long, value_name = "VERSION", conflicts_with_all = ["subscribers", "first"])]
    map_version: Option<Version>,
}

pub fn run(arguments: Arguments, out: &mut Output) -> Outcome {
    let Some(ratio) = arguments.ratio else {
        return expand_rules(&arguments, out);
    };
    let pool = arguments
        .pool
        .iter()
        .map(|prefix| prefix.parse())
        .collect::<Result<_, _>>()?;
    let mut plan = Plan::new(pool, ratio);
    plan.sets = match (arguments.sets, arguments.offset) {
        (Kind::Psid, offset) => Sets::Psids(offset.unwrap_or(0)),
        (_, Some(_)) => return Err(invalid("--offset needs --sets psid")),
        (Kind::Range, None) => Sets::Ranges,
        (Kind::Mask, None) => Sets::Masks,
    };
    let subscribers = match (
        &arguments.subscribers,
        arguments.first.as_ref().zip(arguments.count),
    ) {
        (Some(file), _) if file.as_os_str() == "-" && arguments.existing.as_ref() == Some(file) => {
            return Err(invalid("only one file can be standard input"))
        }
        (Some(file), _) => Subscribers::read(file)?,
        (None, Some((first, count))) => Subscribers::range(first, count, arguments.step)?,
        (None, None) => return Err(invalid("give --subscribers, or --first and --count")),
    };
    let existing = arguments.existing.as_deref().map(Table::read).transpose()?;
    plan.existing = existing
        .as_ref()
        .map(Table::bindings)
        .transpose()?
        .unwrap_or_default();
    (plan.system_ports, plan.prune) = (arguments.system_ports, arguments.prune);

    let table = plan.make(&subscribers)?;
    let rows = table.bindings()?;
    print_warnings(&table);
    warn_of_system_ports(rows);
    out.print(rows, print)
}

fn expand_rules(arguments: &Arguments, out: &mut Output) -> Outcome {
    let version = match arguments.map_version {
        Some(Version::Draft03) => MapVersion::Draft03,
        Some(Version::Rfc7597) | None => MapVersion::Rfc7597,
    };
    let rules = arguments
        .map_rule
        .iter()
        .map(|text| MapRule::parse(text, version));
    let rows = MapRule::expand(&rules.collect::<Result<Vec<_>, _>>()?, Vec::new())?;
    out.print(rows.as_slice(), table::write)
}

fn has_system_ports(row: &Row) -> bool {
    row.ports().first() < FIRST_USER_PORT
}

fn warn_of_system_ports(rows: &[Row]) {
    let holders = || rows.iter().filter(|row| has_system_ports(row));
    let names: Vec<_> = holders()
        .take(MAX_NAMED)
        .map(|row| row.written_ipv6().to_string())
        .collect();
    let rest = match holders().count() - names.len() {
        _ if names.is_empty() => return,
        0 => String::new(),
        more => format!(", and {more} more whose rows have a comment"),
    };
    log::warn!(
        "warning: ports below {FIRST_USER_PORT} go to {}{rest}",
        names.join(", ")
    );
}

fn print(out: &mut Text, rows: &[Row]) -> io::Result<()> {
    table::write(out, &[])?;
    let mut line = Vec::new();
    rows.iter().try_for_each(|row| {
        line.clear();
        table::write_row(&mut line, row)?;
        if has_system_ports(row) {
            line.pop();
            writeln!(line, " # has ports below {FIRST_USER_PORT}")?;
        }
        out.write_all(&line)
    })
}
