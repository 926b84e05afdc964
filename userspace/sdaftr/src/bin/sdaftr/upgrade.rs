// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr upgrade`

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use sdaftr::config::{self, Config};
use sdaftr::{Client, Error, Result, Upgrade};

use crate::output::Outcome;

const MODULE: &str = "sdaftr";

/// A running dump holds the module, so unloading is tried for this long.
const UNLOAD_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(
    after_help = "Forwarding stops while the tables load and the state is restored. \
    `sdaftr serve` can run meanwhile. Devices in other network namespaces end with the old module."
)]
pub struct Arguments {
    /// The configuration, which must have every device
    #[arg(default_value = config::DEFAULT_PATH)]
    file: PathBuf,
    /// Load this file, and not the installed module
    #[arg(long, value_name = "FILE")]
    module: Option<PathBuf>,
}

pub fn run(Arguments { file, module }: Arguments) -> Outcome {
    let module = module.map(|path| PathBuf::from(".").join(path));
    let (loader, target) = match &module {
        Some(path) => ("insmod", path.as_os_str()),
        None => ("modprobe", MODULE.as_ref()),
    };
    check_module(target)?;
    let upgrade = Upgrade::prepare(&mut Client::connect()?, Config::read(&file)?)?;
    let replaced = unload().and_then(|()| call(loader, &[target]));
    // If the replacement has failed, the old module is still there, or the installed one loads by itself.
    let finished = Client::connect().and_then(|mut client| upgrade.finish(&mut client));
    if finished.is_err() {
        let files: Vec<_> = upgrade
            .files()
            .map(|path| path.display().to_string())
            .collect();
        log::error!(
            "the devices are not back. What they had is in {}",
            files.join(" and ")
        );
    }
    replaced.and(finished)?;
    log::info!("the module is replaced");
    Ok(())
}

/// Refuses a module that is missing or is for another kernel, while the old one still runs.
fn check_module(target: &OsStr) -> Result<()> {
    let field = |name: &str| call("modinfo", &["--field".as_ref(), name.as_ref(), target]);
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let (name, magic) = (field("name")?, field("vermagic")?);
    let built_for = magic.split_whitespace().next().unwrap_or_default();
    let cause = match name.trim() {
        MODULE if built_for == release.trim() => return Ok(()),
        MODULE => format!("is for Linux {built_for}, and this is {}", release.trim()),
        _ => "is not sdaftr".into(),
    };
    Err(Error::Invalid(format!(
        "the module {} {cause}",
        target.to_string_lossy()
    )))
}

fn unload() -> Result<()> {
    let start = Instant::now();
    loop {
        match call("rmmod", &[MODULE.as_ref()]) {
            Err(_) if start.elapsed() < UNLOAD_TIMEOUT => std::thread::sleep(UNLOAD_TIMEOUT / 100),
            outcome => return outcome.map(drop),
        }
    }
}

/// Runs one of kmod's programs, and returns what it prints.
fn call(program: &str, arguments: &[&OsStr]) -> Result<String> {
    let output = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .output();
    let output = output.map_err(|source| Error::Io {
        what: program.into(),
        source,
    })?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).into()),
        false => Err(Error::Invalid(
            String::from_utf8_lossy(&output.stderr).trim().into(),
        )),
    }
}
