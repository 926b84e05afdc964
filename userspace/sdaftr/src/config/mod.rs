// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads and checks the configuration file, which `docs/configuration.md` describes.
//!
//! A [`Config`] has a `device` section for each device, with its tables already read. `services`
//! has the sections that only `sdaftr serve` acts on. Nothing here changes the kernel: `apply` does
//! that.

mod device;
mod services;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::history::{self, Retention};
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::text::Text;
use sdaftr_common::toml::{Section, Source};

pub(crate) use device::{DeviceConfig, VrfChoice};
pub(crate) use services::{DhcpConfig, PcpConfig, RadiusConfig, ServiceConfig, ThirdParty};

const MAX_MIB: u64 = 64;

const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9786);

/// A configuration that has been read and checked, with its tables.
#[derive(Debug)]
#[non_exhaustive]
pub struct Config {
    /// The history's file, unless none is kept.
    pub history: Option<PathBuf>,
    /// How long the history remembers.
    pub retention: Retention,
    /// Where metrics and the health check are served, if anywhere.
    pub listen: Option<SocketAddr>,
    /// Warnings about what is legal in the tables, but may not be meant.
    pub warnings: Vec<String>,
    pub(crate) devices: Vec<DeviceConfig>,
}

impl Config {
    /// Reads a file, or standard input for `-`. Relative paths in the file start from the file's
    /// folder.
    pub fn read(path: &Path) -> Result<Self> {
        let mut file = Text::open(path, MAX_MIB)?;
        let text = file.whole()?;
        let source = Source {
            name: file.name(),
            text: &text,
        };
        let document = source.parse()?;
        let root = source
            .root(&document)
            .section(&["device", "history", "metrics"])?;
        let section = |key, known: &[&str]| {
            root.get(key)
                .map_or(Ok(Section(Vec::new())), |node| node.section(known))
        };
        let (history, metrics) = (
            section("history", &["path", "retention"])?,
            section("metrics", &["listen"])?,
        );

        let folder = path
            .parent()
            .filter(|folder| *folder != Path::new(""))
            .unwrap_or(Path::new("."));
        let history_path =
            history.value(
                "path",
                |path| Ok((path != "off").then(|| folder.join(path))),
            )?;
        let mut config = Self {
            history: history_path.unwrap_or(Some(history::DEFAULT_PATH.into())),
            retention: history.value("retention", str::parse)?.unwrap_or_default(),
            listen: metrics
                .value("listen", parse_listen)?
                .unwrap_or(Some(DEFAULT_LISTEN)),
            warnings: Vec::new(),
            devices: Vec::new(),
        };
        for node in root
            .get("device")
            .map(|node| node.members())
            .transpose()?
            .unwrap_or_default()
        {
            let mut device = DeviceConfig::read(node, folder, &mut config.warnings)?;
            if let Some(radius) = &mut device.services.radius {
                radius.history = config
                    .history
                    .clone()
                    .filter(|_| radius.accounting_listen.is_some());
            }
            config.devices.push(device);
        }
        match config.devices.is_empty() {
            true => Err(Error::Invalid(format!(
                "{}: there is no device. Add a section such as [device.sd0]",
                source.name
            ))),
            false => Ok(config),
        }
    }
}

fn parse_listen(text: &str) -> Result<Option<SocketAddr>> {
    (text != "off")
        .then(|| text.parse())
        .transpose()
        .map_err(|_| {
            Error::Invalid(format!(
                "listen is ADDR:PORT, [ADDR]:PORT or off, and not {}",
                quoted(text)
            ))
        })
}
