// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The page on which subscribers see their ports, and open some for their own servers
//! (draft-ietf-softwire-dual-stack-lite-01, section 9.1).
//!
//! The portal needs no privileges and keeps no state. For each request, `guard` finds out who the
//! visitor is and that no other site has sent them. `site` then asks sdaftr's `api` about that address, and
//! `page` writes the answer, with any `advice` about a refusal. An operator's own portal needs the same steps.

mod advice;
mod api;
mod config;
mod form;
mod guard;
mod page;
mod site;

use std::convert::Infallible;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use config::Config;
use sdaftr_common::error::{Error, Result};
use sdaftr_http::Server;

const USAGE: &str = "Usage: sdaftr-portal [--check] FILE

Serves the subscribers' page, as the TOML file says. With --check, it only reads the file.";

fn main() -> ExitCode {
    sdaftr_common::logging::init();
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    let outcome = match &words[..] {
        [option] if option == "--help" || option == "-h" => say(USAGE),
        [option] if option == "--version" => {
            say(concat!("sdaftr-portal ", env!("CARGO_PKG_VERSION")))
        }
        [option, file] if option == "--check" => Config::read(Path::new(file)).map(drop),
        [file] if !file.as_encoded_bytes().starts_with(b"--") => serve(Path::new(file)).map(drop),
        _ => Err(Error::Invalid(USAGE.into())),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("sdaftr-portal: {error}");
            ExitCode::FAILURE
        }
    }
}

fn say(text: &str) -> Result<()> {
    writeln!(std::io::stdout(), "{text}").map_err(Error::io("standard output"))
}

fn serve(file: &Path) -> Result<Infallible> {
    let config = Arc::new(Config::read(file)?);
    let (address, vrf, guarded) = (config.listen, config.vrf.clone(), config.clone());
    let server = Server::start(
        address,
        vrf.as_deref(),
        move |client| guarded.is_proxy(client),
        move |request, client| site::answer(&config, &request, client),
    );
    let place = vrf.map(|name| format!(" in {name}")).unwrap_or_default();
    let _server = server.map_err(Error::io(format!("cannot listen on {address}{place}")))?;
    log::info!("ready");
    loop {
        std::thread::park();
    }
}
