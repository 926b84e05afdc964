// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads and checks the portal's file, which `docs/portal.md` describes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::netlink::route::check_name;
use sdaftr_common::prefix::Prefix;
use sdaftr_common::secret;
use sdaftr_common::text::Text;
use sdaftr_common::toml::Source;

const KEYS: [&str; 9] = [
    "url",
    "listen",
    "vrf",
    "proxies",
    "api",
    "token-file",
    "device",
    "title",
    "help",
];

pub struct Config {
    /// Where subscribers find the page, as browsers write that in the header `Origin`.
    pub origins: Vec<String>,
    pub listen: SocketAddr,
    pub vrf: Option<String>,
    proxies: Vec<Prefix>,
    pub api: SocketAddr,
    pub token: String,
    pub device: String,
    pub title: String,
    /// How to reach the operator.
    pub help: Option<String>,
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        let mut file = Text::open(path, 1)?;
        let text = file.whole()?;
        let source = Source {
            name: file.name(),
            text: &text,
        };
        let document = source.parse()?;
        let section = source.root(&document).section(&KEYS)?;
        let needs = |key: &str| Error::Invalid(format!("{}: the portal needs {key}", source.name));
        let origins =
            Some(section.list("url", parse_origin)?).filter(|origins| !origins.is_empty());
        let text = |text: &str| Ok(text.to_owned());
        let interface = |name: &str| check_name(name).map(|_| name.to_owned());
        let token = section.value("token-file", |name| {
            match secret::read("token-file", &path.parent().unwrap_or(path).join(name))? {
                token if token.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(token),
                _ => Err(Error::Invalid(
                    "token-file: a token has only ASCII letters, digits and punctuation".into(),
                )),
            }
        })?;
        Ok(Self {
            origins: origins.ok_or_else(|| needs("url, such as \"http://ports.example.net\""))?,
            listen: section
                .value("listen", parse_end)?
                .unwrap_or((Ipv6Addr::UNSPECIFIED, 80).into()),
            vrf: section.value("vrf", interface)?,
            proxies: section.list("proxies", str::parse)?,
            api: section
                .value("api", parse_end)?
                .unwrap_or((Ipv4Addr::LOCALHOST, 9788).into()),
            token: token.ok_or_else(|| needs("token-file"))?,
            device: section
                .value("device", interface)?
                .ok_or_else(|| needs("device"))?,
            title: section.value("title", text)?.unwrap_or("Your ports".into()),
            help: section.value("help", text)?,
        })
    }

    pub fn is_proxy(&self, client: IpAddr) -> bool {
        let host = Prefix::host(client);
        self.proxies
            .iter()
            .any(|proxy| proxy.is_ipv4 == host.is_ipv4 && proxy.holds(host))
    }
}

fn parse_end(text: &str) -> Result<SocketAddr> {
    (text.parse()).map_err(|_| {
        Error::Invalid(format!(
            "write ADDR:PORT or [ADDR]:PORT, and not {}",
            quoted(text)
        ))
    })
}

fn parse_origin(url: &str) -> Result<String> {
    let lower = url.to_ascii_lowercase();
    let is_of_a_host = |byte: u8| byte.is_ascii_alphanumeric() || b"-.:[]".contains(&byte);
    let origin = [("http://", ":80"), ("https://", ":443")]
        .into_iter()
        .find_map(|(scheme, usual_port)| {
            let host = lower.strip_prefix(scheme)?.trim_end_matches('/');
            let host = host.strip_suffix(usual_port).unwrap_or(host);
            (!host.is_empty() && host.bytes().all(is_of_a_host)).then(|| format!("{scheme}{host}"))
        });
    origin.ok_or_else(|| {
        Error::Invalid(format!(
            "url is http:// or https:// and a host in ASCII, without a path; not {}",
            quoted(url)
        ))
    })
}
