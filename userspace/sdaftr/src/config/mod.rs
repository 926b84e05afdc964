// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads and checks the configuration file, which `docs/configuration.md` describes.
//!
//! A [`Config`] has a `device` section for each device, with its tables and `profiles` already read.
//! `services`, `standby`, `feeds` and `api` have the sections that only `sdaftr serve` acts on. Nothing here
//! changes the kernel: `apply` does that.

mod api;
mod device;
mod feeds;
mod profiles;
mod services;
mod standby;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::history::Retention;
use crate::model::OptionValue;
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::text::Text;
use sdaftr_common::toml::{Section, Source};

pub(crate) use api::{ApiConfig, Role, Token};
pub(crate) use device::{DeviceConfig, VrfChoice};
pub(crate) use profiles::Allowed;
pub(crate) use services::{DhcpConfig, PcpConfig, RadiusConfig, ServiceConfig, ThirdParty};

pub use feeds::{parse_node, HistoryConfig};
pub(crate) use feeds::{CollectorConfig, FeedsConfig, LogFormat, SharedConfig};
pub(crate) use standby::StandbyConfig;

/// Where the service's configuration is.
pub const DEFAULT_PATH: &str = "/etc/sdaftr/sdaftr.toml";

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
    pub(crate) feeds: FeedsConfig,
    pub(crate) api: Option<ApiConfig>,
}

impl Config {
    /// Reads a file, or standard input for `-`. Relative paths in the file start from the file's
    /// folder.
    pub fn read(path: &Path) -> Result<Self> {
        with_document(path, Self::of)
    }

    fn of(name: &str, root: &Section<'_>, folder: &Path) -> Result<Self> {
        let metrics = root
            .get("metrics")
            .map_or(Ok(Section(Vec::new())), |node| node.section(&["listen"]))?;
        let history = HistoryConfig::of(root, folder)?;
        let mut config = Self {
            feeds: FeedsConfig::read(root, &history)?,
            history: history.path,
            retention: history.retention,
            listen: metrics
                .value("listen", parse_listen)?
                .unwrap_or(Some(DEFAULT_LISTEN)),
            warnings: Vec::new(),
            devices: Vec::new(),
            api: None,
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
            if let Some(standby) = &mut device.standby {
                standby.history.clone_from(&config.history);
            }
            let has_taker = config
                .feeds
                .collectors
                .iter()
                .any(|collector| collector.takes_flows);
            if !has_taker && device.options.get("flow-log") != Some(OptionValue::Word("off")) {
                config.warnings.push(format!(
                    "{name}: warning: {} has flow-log, and no collector takes flows",
                    device.name
                ));
            }
            if (config.devices.iter())
                .any(|other| other.state_file.is_some() && other.state_file == device.state_file)
            {
                return Err(node.fault("each device needs a state-file of its own"));
            }
            config.devices.push(device);
        }
        let api = root
            .get("api")
            .map(|node| ApiConfig::read(node, folder, &config));
        config.api = api.transpose()?;
        if let Some(api) = config
            .api
            .as_ref()
            .filter(|api| !api.listen.ip().is_loopback())
        {
            config.warnings.push(format!(
                "{name}: warning: the API has no TLS, so tokens reach {} in the clear",
                api.listen
            ));
        }
        match config.devices.is_empty() {
            true => Err(Error::Invalid(format!(
                "{name}: there is no device. Add a section such as [device.sd0]"
            ))),
            false => Ok(config),
        }
    }
}

/// Gives `read` a file's name, its sections and its folder.
fn with_document<T>(
    path: &Path,
    read: impl FnOnce(&str, &Section<'_>, &Path) -> Result<T>,
) -> Result<T> {
    let mut file = Text::open(path, MAX_MIB)?;
    let text = file.whole()?;
    let source = Source {
        name: file.name(),
        text: &text,
    };
    let document = source.parse()?;
    let root =
        source
            .root(&document)
            .section(&["device", "history", "collector", "metrics", "api"])?;
    let folder = path.parent().filter(|folder| *folder != Path::new(""));
    read(source.name, &root, folder.unwrap_or(Path::new(".")))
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
