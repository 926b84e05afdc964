// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr who --list`

use std::io;
use std::path::Path;

use sdaftr::history::{format_time, DateOrder, Holding, List, ListHints, ListLine, Statement};
use sdaftr::table::as_text_cell;

use super::source::Source;
use super::Choice;
use crate::output::{invalid, Outcome, Output, Text};

/// The columns that follow the list's own.
const COLUMNS: [&str; 12] = [
    "result",
    "utc",
    "subscriber",
    "ports",
    "id",
    "account",
    "b4",
    "device",
    "nodes",
    "from",
    "until",
    "note",
];

#[derive(clap::Args)]
#[command(next_help_heading = "Options for a list")]
pub struct Hints {
    /// The zone of the times that name none, such as UTC or Europe/Berlin
    #[arg(long, requires = "list")]
    zone: Option<String>,
    /// Whether 03/01/2026 has the day first, or the month
    #[arg(long, requires = "list", value_parser = ["dmy", "mdy"])]
    dates: Option<String>,
    /// The headers of the columns with the address, the port and the time, if others could be mistaken for them
    #[arg(
        long,
        requires = "list",
        value_delimiter = ',',
        value_name = "NAME,..."
    )]
    columns: Vec<String>,
}

#[derive(serde::Serialize)]
struct Answered {
    line: u64,
    cells: Vec<String>,
    /// `held`, `nobody`, `unknown`, `disputed` or `error`.
    result: &'static str,
    utc: Option<String>,
    answers: Vec<Statement>,
    notes: Vec<String>,
}

pub fn run(path: &Path, given: Hints, choice: &Choice, out: &mut Output) -> Outcome {
    let mut hints = ListHints::default();
    (hints.zone, hints.columns) = (given.zone, given.columns);
    hints.date_order = (given.dates).map(|order| {
        if order == "dmy" {
            DateOrder::DayFirst
        } else {
            DateOrder::MonthFirst
        }
    });
    let List {
        header,
        separator,
        lines,
        ..
    } = List::read(path, &hints)?;
    let mut source = choice.open()?;
    let answered = lines.into_iter().map(|line| answer(&mut source, line));
    let answered = answered.collect::<sdaftr::Result<Vec<_>>>()?;
    out.print(&answered, |out, answered| {
        print(out, &header, separator, answered)
    })?;
    let mut errors = answered
        .iter()
        .filter(|answered| answered.result == "error");
    let Some(first) = errors.next() else {
        return Ok(());
    };
    out.flush()?;
    let others = match errors.count() {
        0 => String::new(),
        count => format!(" (and {count} more lines have errors)"),
    };
    Err(invalid(format!(
        "line {}: {}{others}",
        first.line,
        first.notes.concat()
    )))
}

/// Only a history that cannot be read fails the whole list.
fn answer(
    source: &mut Source,
    ListLine {
        number,
        cells,
        question,
        ..
    }: ListLine,
) -> sdaftr::Result<Answered> {
    let utc = question.as_ref().ok().map(|&(_, time)| format_time(time));
    let (result, answers, notes) = match question.and_then(|(end, time)| source.who(end, time)) {
        Ok((findings, warnings)) => {
            let result = match (findings.tenures.is_empty(), findings.gaps.is_empty()) {
                _ if findings.is_disputed() => "disputed",
                (_, false) => "unknown",
                (false, true) => "held",
                (true, true) => "nobody",
            };
            (result, Statement::of(findings), warnings)
        }
        Err(sdaftr::Error::Invalid(cause)) => ("error", Vec::new(), vec![cause]),
        Err(error) => return Err(error),
    };
    Ok(Answered {
        line: number,
        cells,
        result,
        utc,
        answers,
        notes,
    })
}

/// Prints each line with its answer, and once more for each further answer.
fn print(
    out: &mut Text,
    header: &[String],
    separator: u8,
    answered: &[Answered],
) -> io::Result<()> {
    let width = answered
        .iter()
        .map(|answered| answered.cells.len())
        .fold(header.len(), usize::max);
    let mut builder = csv::WriterBuilder::new();
    // A spreadsheet may split at another separator than ours, and must not find a formula after it.
    builder.quote_style(csv::QuoteStyle::NonNumeric);
    let mut writer = builder
        .delimiter(if separator == b' ' { b',' } else { separator })
        .from_writer(out);
    let mut write = |own: &[String], added: [String; COLUMNS.len()]| {
        let own = (0..width).map(|at| own.get(at).map_or("", String::as_str));
        let cells = own.chain(added.iter().map(String::as_str));
        writer
            .write_record(cells.map(|cell| as_text_cell(cell).into_owned()))
            .map_err(into_io)
    };
    write(header, COLUMNS.map(String::from))?;
    for line in answered {
        let answers = line.answers.iter().map(Some);
        for answer in answers.chain(line.answers.is_empty().then_some(None)) {
            write(&line.cells, columns(line, answer))?;
        }
    }
    writer.flush()
}

/// Keeps the error's kind, by which a closed pipe is told.
fn into_io(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

fn columns(line: &Answered, answer: Option<&Statement>) -> [String; COLUMNS.len()] {
    let mut cells: [String; COLUMNS.len()] = Default::default();
    let [result, utc, subscriber, ports, id, name, b4, dev, on, began, ended, note] = &mut cells;
    let mut notes = line.notes.clone();
    (*result, *utc) = (line.result.into(), line.utc.clone().unwrap_or_default());
    if let Some(
        Statement::Owner {
            nodes, from, until, ..
        }
        | Statement::Gap {
            nodes, from, until, ..
        },
    ) = answer
    {
        (*on, *began, *ended) = (
            nodes.join(" "),
            from.clone().unwrap_or_default(),
            until.clone().unwrap_or_default(),
        );
    }
    match answer {
        Some(Statement::Owner {
            device,
            holding,
            account,
            ..
        }) => {
            (*dev, *name) = (device.clone(), account.clone().unwrap_or_default());
            let (holder, set, label, address) = match holding {
                Holding::Row { binding, b4 } => {
                    (binding.subscriber(), binding.ports(), binding.id(), *b4)
                }
                Holding::Block(block) => (block.subscriber, block.ports, None, block.b4),
                _ => return cells,
            };
            (*subscriber, *ports, *id) = (
                holder.to_string(),
                set.to_string(),
                label.unwrap_or_default().into(),
            );
            *b4 = address
                .map(|address| address.to_string())
                .unwrap_or_default();
        }
        Some(Statement::Gap { meaning, .. }) => {
            notes.push(format!("the history has a gap: {meaning}"))
        }
        None => {}
    }
    *note = notes.join(". ");
    cells
}
