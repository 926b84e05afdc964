// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which history a command means: a file, or the shared one.

use std::net::SocketAddrV4;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sdaftr::config::{self, HistoryConfig};
use sdaftr::history::{self, Findings, History, Server, SharedHistory};
use sdaftr::Result;

#[derive(clap::Args)]
pub struct Choice {
    /// The history's file, or a PostgreSQL URL, whose password is taken from PGPASSWORD
    /// [default: the shared history if the configuration has one, or else /var/lib/sdaftr/history.db]
    #[arg(long, value_name = "FILE|URL")]
    pub history: Option<PathBuf>,
    /// The configuration whose section `history` names the history [default: /etc/sdaftr/sdaftr.toml]
    #[arg(long, value_name = "FILE", conflicts_with = "history")]
    pub config: Option<PathBuf>,
}

pub enum Source {
    File(History),
    Shared(Box<SharedHistory>),
}

impl Choice {
    /// The server that `--history` names.
    pub fn named_server(&self) -> Result<Option<Server>> {
        let url = self.history.as_ref().and_then(|text| text.to_str());
        let server = url
            .filter(|url| Server::is_url(url))
            .map(|url| Server::parse(url, Path::new("")));
        Ok(server
            .transpose()?
            .map(|server| match std::env::var_os("PGPASSWORD") {
                Some(password) => server.with_password(password.into_vec()),
                None => server,
            }))
    }

    /// The section of the named configuration, or of the usual one if that has a shared history.
    pub fn configured(&self) -> Result<Option<HistoryConfig>> {
        let usual = Path::new(config::DEFAULT_PATH);
        // A fault in a file that has nothing to say here must not stop the command.
        let is_shared = |text: Vec<u8>| {
            text.iter()
                .filter(|&&byte| byte != 0)
                .map(|&byte| char::from(byte))
                .collect::<String>()
                .lines()
                .any(|line| line.contains("postgresql") && !line.trim_start().starts_with('#'))
        };
        match (&self.history, &self.config) {
            (_, Some(path)) => HistoryConfig::read(path).map(Some),
            (None, None) if std::fs::read(usual).is_ok_and(is_shared) => {
                Ok(Some(HistoryConfig::read(usual)?).filter(|config| config.server.is_some()))
            }
            _ => Ok(None),
        }
    }

    pub fn open(&self) -> Result<Source> {
        let configured = self.configured()?;
        let (path, server) = configured.map_or((None, None), |config| (config.path, config.server));
        match self.named_server()?.or(server) {
            Some(server) => Ok(Source::Shared(Box::new(SharedHistory::open(&server)?))),
            None => {
                let path = self
                    .history
                    .clone()
                    .or(path)
                    .unwrap_or(history::DEFAULT_PATH.into());
                History::open(&path).map(Source::File)
            }
        }
    }
}

impl Source {
    /// Who held a port at a time, and the warnings that go with that answer.
    pub fn who(&mut self, end: SocketAddrV4, time: SystemTime) -> Result<(Findings, Vec<String>)> {
        let (findings, mut warnings) = (self.ask(end, time)?, Vec::new());
        if findings.is_disputed() {
            warnings.push("the nodes disagree about the holder".into());
        }
        if let Some((unit, last)) = rounded_span(time).filter(|&(_, last)| last < SystemTime::now())
        {
            if without_ends(self.ask(end, last)?) != without_ends(findings.clone()) {
                warnings.push(format!(
                    "the answer changes within that {unit}. Give a more exact time if you can"
                ));
            }
        }
        Ok((findings, warnings))
    }

    fn ask(&mut self, end: SocketAddrV4, time: SystemTime) -> Result<Findings> {
        match self {
            Self::File(history) => history.who(*end.ip(), end.port(), time).map(Findings::from),
            Self::Shared(history) => history.who(*end.ip(), end.port(), time),
        }
    }
}

/// A holding that goes on ends a little later with each query.
fn without_ends(mut findings: Findings) -> Findings {
    findings
        .tenures
        .iter_mut()
        .for_each(|tenure| tenure.until = UNIX_EPOCH);
    findings
}

/// The minute or second that a round time may stand for, and its last moment.
fn rounded_span(time: SystemTime) -> Option<(&'static str, SystemTime)> {
    let micros = time.duration_since(UNIX_EPOCH).ok()?.as_micros() as u64;
    let mut units = [("minute", 60_000_000), ("second", 1_000_000)].into_iter();
    let (unit, len) = units.find(|(_, len)| micros % len == 0)?;
    Some((unit, time + Duration::from_micros(len - 1)))
}
