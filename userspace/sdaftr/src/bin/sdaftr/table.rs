// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr table`

use std::io::Write;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use sdaftr::table::{self, Difference, Findings, Rfc8676, Table};
use sdaftr::Row;

use crate::output::{Outcome, Output};
use crate::{open, plan};

/// Smaller tables load before anyone could read a progress bar.
const ROWS_WORTH_PROGRESS: usize = 20_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Replace a device's table, all or nothing
    Load {
        dev: String,
        /// CSV with the columns ipv6,ipv4,ports[,mode,aftr,id,profile], Snabb's configuration, or RFC 8676. - is standard input
        file: PathBuf,
        /// Load it even if it is empty, or much smaller than the present table
        #[arg(short, long)]
        force: bool,
    },
    /// Add the rows of a file to a device's table, all or none
    Add { dev: String, file: PathBuf },
    /// Delete the rows of a file from a device's table, all or none
    #[command(visible_alias = "delete")]
    Del { dev: String, file: PathBuf },
    /// Check a file. This needs neither root nor the module
    Check {
        /// A table, or - for standard input
        file: PathBuf,
    },
    /// Print a device's table in the form that `load` reads
    Show {
        dev: String,
        /// Print the JSON of RFC 8676, if the rows fit its model
        #[arg(long)]
        rfc8676: bool,
        /// Leave out the rows from RADIUS
        #[arg(long)]
        no_dynamic: bool,
    },
    /// Show what loading a file would change
    Diff { dev: String, file: PathBuf },
    /// Print a hash of who has which ports, for comparing nodes
    #[command(group(clap::ArgGroup::new("table").required(true).args(["dev", "file"])))]
    Digest {
        dev: Option<String>,
        /// That of a file, instead of a device's
        #[arg(long)]
        file: Option<PathBuf>,
        /// Leave out the rows from RADIUS, which each node fetches as it needs them
        #[arg(long)]
        no_dynamic: bool,
        /// Leave out the file's column `profile`, as a device without profiles does
        #[arg(long, conflicts_with = "dev")]
        no_profiles: bool,
    },
    /// Make a table from addresses, subscribers and a sharing ratio
    Plan(plan::Arguments),
}

#[derive(serde::Serialize)]
struct Checked<'a> {
    file: &'a str,
    /// The number of rows. `None` if the table has faults.
    rows: Option<usize>,
    faults: &'a Findings,
    warnings: &'a Findings,
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Load { dev, file, force } => load(&dev, &file, force),
        Command::Add { dev, file } => {
            let ((mut client, device), table) = (open(&dev)?, Table::read(&file)?);
            let rows = table.bindings()?;
            print_warnings(&table);
            Ok(client.add_bindings(&device, rows)?)
        }
        Command::Del { dev, file } => {
            let ((mut client, device), table) = (open(&dev)?, Table::read(&file)?);
            Ok(client.delete_bindings(&device, table.bindings()?)?)
        }
        Command::Check { file } => check(&file, out),
        Command::Show {
            dev,
            rfc8676,
            no_dynamic,
        } => show(&dev, rfc8676, no_dynamic, out),
        Command::Diff { dev, file } => diff(&dev, &file, out),
        Command::Digest {
            file: Some(file),
            no_profiles,
            ..
        } => match Table::read(&file)?.bindings()? {
            rows if no_profiles => digest(
                &Vec::from_iter(rows.iter().cloned().map(sdaftr::Row::without_profile)),
                out,
            ),
            rows => digest(rows, out),
        },
        Command::Digest {
            dev, no_dynamic, ..
        } => {
            let (mut client, device) = open(&dev.unwrap_or_default())?;
            digest(&read_table(&mut client, &device, no_dynamic)?, out)
        }
        Command::Plan(arguments) => plan::run(arguments, out),
    }
}

fn read_table(
    client: &mut sdaftr::Client,
    device: &sdaftr::Device,
    no_dynamic: bool,
) -> sdaftr::Result<Vec<Row>> {
    let mut rows = client.table(device)?;
    rows.retain(|row| !(no_dynamic && row.is_dynamic()));
    Ok(rows)
}

fn show(dev: &str, rfc8676: bool, no_dynamic: bool, out: &mut Output) -> Outcome {
    let (mut client, device) = open(dev)?;
    let rows = read_table(&mut client, &device, no_dynamic)?;
    if !rfc8676 {
        return out.print(rows.as_slice(), table::write);
    }
    let model = Rfc8676::new(&device, &rows)?;
    if rows
        .iter()
        .any(|row| row.mode().is_some() || row.id().is_some())
    {
        log::warn!("warning: RFC 8676 has no mode and no id, so those are left out");
    }
    if rows.iter().any(|row| row.profile().is_some()) {
        log::warn!("warning: RFC 8676 has no profiles, so those are left out");
    }
    out.print(&model, |out, model| {
        serde_json::to_writer_pretty(&mut *out, model)?;
        writeln!(out)
    })
}

fn diff(dev: &str, file: &Path, out: &mut Output) -> Outcome {
    let ((mut client, device), table) = (open(dev)?, Table::read(file)?);
    let new = client.as_loaded(&device, table.bindings()?)?;
    let old = read_table(&mut client, &device, true)?;
    print_warnings(&table);
    if table::looks_cut_off(old.len(), new.len()) {
        log::warn!("warning: the file looks like a cut-off export, so loading it needs --force");
    }
    out.print(&Difference::between(&old, &new), |out, difference| {
        let signed = [("-", &difference.removed), ("+", &difference.added)];
        let mut lines: Vec<_> = signed
            .iter()
            .flat_map(|(sign, rows)| rows.iter().map(move |row| (sign, row)))
            .collect();
        lines.sort_by_key(|(_, row)| (row.ipv4(), row.ports().first()));
        for (sign, row) in lines {
            write!(out, "{sign}").and_then(|()| table::write_row(out, row))?;
        }
        let (added, removed) = (difference.added.len(), difference.removed.len());
        writeln!(
            out,
            "{added} added, {removed} removed, {} unchanged",
            difference.unchanged
        )
    })
}

fn digest(rows: &[Row], out: &mut Output) -> Outcome {
    let digest = table::digest(rows);
    out.print(
        &serde_json::json!({"digest": digest, "rows": rows.len()}),
        |out, _| writeln!(out, "{digest}"),
    )
}

fn load(dev: &str, file: &Path, force: bool) -> Outcome {
    // Reading can take long, so the device is looked up before it, and again for its size.
    let (mut client, device) = open(dev)?;
    if client.load_while_reading(&device, file, force, progress()) {
        return Ok(());
    }
    let table = Table::read(file)?;
    let rows = table.bindings()?;
    print_warnings(&table);
    let device = client.device(dev)?;
    let mut show = progress();
    Ok(client.load(&device, rows, force, |sent| show(sent, rows.len()))?)
}

/// Shows how many of the rows have been sent, until it is dropped.
fn progress() -> impl FnMut(usize, usize) {
    let mut bar = None;
    move |sent, rows| {
        let bar = bar.get_or_insert_with(|| progress_bar(rows));
        bar.set_position(sent as u64);
        if sent == rows {
            bar.set_message("indexing");
        }
    }
}

/// A progress bar, which draws itself only on a terminal.
fn progress_bar(rows: usize) -> ProgressBar {
    if rows < ROWS_WORTH_PROGRESS {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{msg:8} [{bar:30}] {pos}/{len} rows");
    ProgressBar::new(rows as u64)
        .with_style(style.expect("the template is valid").progress_chars("=> "))
        .with_message("loading")
        .with_finish(ProgressFinish::AndClear)
}

fn check(file: &Path, out: &mut Output) -> Outcome {
    let table = Table::read(file)?;
    let rows = table.bindings();
    let checked = Checked {
        file: table.name(),
        rows: rows.as_ref().ok().map(|rows| rows.len()),
        faults: table.faults(),
        warnings: table.warnings(),
    };
    let printed = out.print(&checked, |out, checked| {
        print_warnings(&table);
        match checked.rows {
            Some(0) => writeln!(
                out,
                "{}: no rows, so loading it needs --force",
                checked.file
            ),
            Some(1) => writeln!(out, "{}: ok, 1 row", checked.file),
            Some(rows) => writeln!(out, "{}: ok, {rows} rows", checked.file),
            None => Ok(()),
        }
    });
    rows?;
    printed
}

pub fn print_warnings(table: &Table) {
    if table.warnings().count() > 0 {
        log::warn!("{}", table.warnings().report(table.name(), "warning"));
    }
}
