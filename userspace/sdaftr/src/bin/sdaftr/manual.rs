// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr manual` and `sdaftr completions`, both made from the definitions of the commands.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::roff::{bold, roman, Roff};
use clap_mangen::Man;

use crate::output::{invalid, Outcome};
use crate::Arguments;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the script that completes commands in a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write a manual page for each command
    Manual {
        /// Where the pages go, such as /usr/local/share/man/man8
        folder: PathBuf,
    },
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Completions { shell } => {
            // The script goes to a buffer first, because the generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "sdaftr", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Manual { folder } => {
            let mut root = Arguments::command().disable_help_subcommand(true);
            root.build();
            fs::create_dir_all(&folder)
                .and_then(|()| write_pages(&root, &[], &folder))
                .map_err(|error| invalid(format!("{}: {error}", folder.display())))
        }
    }
}

/// Writes the pages of a command and of all below it. `above` names the pages that lead to it.
fn write_pages(command: &clap::Command, above: &[&str], folder: &Path) -> io::Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    fs::write(
        folder.join(format!("{name}.8")),
        page(command, name, above)?,
    )?;
    let above = [above, &[name]].concat();
    command
        .get_subcommands()
        .filter(|below| !below.is_hide_set())
        .try_for_each(|below| write_pages(below, &above, folder))
}

fn page(command: &clap::Command, name: &str, above: &[&str]) -> io::Result<Vec<u8>> {
    let man = Man::new(command.clone())
        .title(name.to_uppercase())
        .section("8")
        .date("\"\"")
        .source(concat!("sdaftr ", env!("CARGO_PKG_VERSION")))
        .manual("System Manager's Manual");
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    notes(command).to_writer(&mut page)?;
    see_also(above).to_writer(&mut page)?;
    Ok(page)
}

/// The notes that `--help` ends with. clap_mangen would run their indented lists together.
fn notes(command: &clap::Command) -> Roff {
    let mut roff = Roff::new();
    let Some(text) = command.get_after_long_help().or(command.get_after_help()) else {
        return roff;
    };
    roff.control("SH", ["NOTES"]);
    for line in text.to_string().lines().filter(|line| !line.is_empty()) {
        let words = line.trim_start();
        let indent = (line.len() - words.len()).to_string();
        roff.control("RS", [indent.as_str()])
            .text([roman(words)])
            .control("RE", []);
    }
    roff
}

fn see_also(above: &[&str]) -> Roff {
    let mut roff = Roff::new();
    roff.control("SH", ["SEE ALSO"]);
    for &name in above {
        roff.text([bold(name), roman("(8),")]);
    }
    roff.text([bold("sdaftr.toml"), roman("(5),")])
        .text([bold("ip"), roman("(8)")]);
    roff
}
