// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdb4`

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netns::enter_netns;
use sdb4::{Config, Status};

/// Gives IPv4 to a router or host that has only IPv6, through a Stateless DS-Lite AFTR
#[derive(Parser)]
#[command(
    name = "sdb4",
    infer_subcommands = true,
    version,
    after_help = "Exit status: 1 for bad usage or input, and 2 when the kernel refuses."
)]
struct Arguments {
    /// Print JSON
    #[arg(short, long, global = true)]
    json: bool,
    /// Work in this network namespace
    #[arg(short, long, global = true, value_name = "NETNS")]
    netns: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Set up the tunnel, and keep it right until stopped. SIGHUP reads the file again
    Run(Setup),
    /// Say what was learned, from where, and when it is next checked
    Status,
    /// Check the configuration. This needs no privileges
    Check(Setup),
}

#[derive(clap::Args)]
struct Setup {
    /// The interface toward the ISP, if the file does not name it
    wan: Option<String>,
    /// The configuration, in TOML [default: /etc/sdb4/sdb4.toml, if it exists]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Setup {
    fn read(&self) -> Result<Config> {
        let usual = Some(Path::new(sdb4::DEFAULT_PATH)).filter(|path| path.exists());
        Config::read(self.config.as_deref().or(usual), self.wan.as_deref())
    }
}

fn main() -> ExitCode {
    sdaftr_common::logging::init();
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(u8::from(error.use_stderr()));
        }
    };
    let Err(error) = run(arguments) else {
        return ExitCode::SUCCESS;
    };
    log::error!("sdb4: {error}");
    ExitCode::from(error.exit_status())
}

fn run(arguments: Arguments) -> Result<()> {
    arguments.netns.as_deref().map_or(Ok(()), enter_netns)?;
    let text = match arguments.command {
        Command::Run(setup) if setup.config.as_deref() == Some(Path::new("-")) => {
            return Err(Error::Invalid(
                "run needs a file that it can read again".into(),
            ))
        }
        Command::Run(setup) => return sdb4::run(setup.read()?),
        Command::Check(setup) => return setup.read().map(drop),
        Command::Status if arguments.json => format!("{}\n", serde_json::json!(Status::read()?)),
        Command::Status => Status::read()?.to_string(),
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(source) if source.kind() != io::ErrorKind::BrokenPipe => Err(Error::Io {
            what: "cannot write the output".into(),
            source,
        }),
        _ => Ok(()),
    }
}
