// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where the shared history is, and how it is reached. No message here repeats the URL.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use openssl::ssl::{SslConnector, SslMethod, SslVerifyMode};
use postgres::config::SslMode;
use postgres::error::SqlState;
use postgres::{Client, Config};
use postgres_openssl::MakeTlsConnector;
use sdaftr_protocols::radius::Secret;

use super::failed;
use sdaftr_common::error::{Error, Result};

const SCHEMA_VERSION: i32 = 1;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A server that has acknowledged nothing for this long has gone.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

/// A PostgreSQL database, and the password for it.
#[derive(Clone, PartialEq, Eq)]
pub struct Server {
    /// The URL without the options of TLS.
    url: String,
    ssl_mode: String,
    root_certificate: Option<PathBuf>,
    password: Option<Secret>,
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Server")
    }
}

impl Server {
    /// Whether a text is meant as a URL of PostgreSQL.
    pub fn is_url(text: &str) -> bool {
        ["postgresql://", "postgres://"]
            .iter()
            .any(|scheme| text.starts_with(scheme))
    }

    /// Parses a URL, which must not have a password. A relative `sslrootcert` starts from `folder`.
    pub fn parse(url: &str, folder: &Path) -> Result<Self> {
        let fault = |cause: &str| Error::Invalid(format!("the URL of PostgreSQL {cause}"));
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let option = |name: &str| {
            query
                .split('&')
                .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
        };
        let others = query
            .split('&')
            .filter(|pair| !pair.starts_with("sslmode=") && !pair.starts_with("sslrootcert="));
        let others = others.collect::<Vec<_>>().join("&");
        let server = Self {
            url: if others.is_empty() {
                base.into()
            } else {
                format!("{base}?{others}")
            },
            ssl_mode: option("sslmode").unwrap_or("prefer").into(),
            root_certificate: option("sslrootcert").map(|path| folder.join(path)),
            password: None,
        };
        let config = Some(&server.url)
            .filter(|url| Self::is_url(url))
            .and_then(|url| url.parse::<Config>().ok());
        match config {
            Some(config) if config.get_password().is_some() => Err(fault(
                "must not have the password. Put that in a file, and name it as password-file",
            )),
            Some(config) if config.get_hosts().is_empty() => Err(fault("needs a host")),
            None => Err(fault(
                "cannot be read. Write it as postgresql://USER@HOST[:PORT]/DATABASE",
            )),
            Some(_) => match server.ssl_mode.as_str() {
                "disable" | "prefer" | "require" | "verify-ca" | "verify-full" => Ok(server),
                _ => Err(fault(
                    "has an sslmode other than disable, prefer, require, verify-ca or verify-full",
                )),
            },
        }
    }

    /// The same server, with this password.
    pub fn with_password(self, password: impl Into<Vec<u8>>) -> Self {
        Self {
            password: Some(Secret(password.into())),
            ..self
        }
    }

    /// Connects. With `may_create`, a database without the tables gets them.
    pub(super) fn connect(&self, may_create: bool) -> Result<Client> {
        let mut config: Config = self.url.parse().map_err(failed)?;
        config
            .application_name("sdaftr")
            .connect_timeout(CONNECT_TIMEOUT)
            .keepalives_idle(SILENCE_TIMEOUT / 3)
            .tcp_user_timeout(SILENCE_TIMEOUT)
            .ssl_mode(match self.ssl_mode.as_str() {
                "disable" => SslMode::Disable,
                "prefer" => SslMode::Prefer,
                _ => SslMode::Require,
            });
        if let Some(password) = &self.password {
            config.password(&password.0);
        }
        let tls = self
            .tls()
            .map_err(|error| Error::History(format!("sslrootcert cannot be read: {error}")));
        let mut client = config.connect(tls?).map_err(failed)?;
        // Compiling a query would take longer than running it.
        client.batch_execute("SET jit = off").map_err(failed)?;
        check_schema(&mut client, may_create).map(|()| client)
    }

    /// As in libpq, the server's certificate counts only with a `verify` mode, or with `sslrootcert`.
    fn tls(&self) -> std::result::Result<MakeTlsConnector, openssl::error::ErrorStack> {
        let mut builder = SslConnector::builder(SslMethod::tls_client())?;
        match &self.root_certificate {
            Some(path) => {
                builder.set_cert_store(openssl::x509::store::X509StoreBuilder::new()?.build());
                builder.set_ca_file(path)?;
            }
            None if self.ssl_mode.starts_with("verify") => {}
            None => builder.set_verify(SslVerifyMode::NONE),
        }
        let (mut connector, checks_name) = (
            MakeTlsConnector::new(builder.build()),
            self.ssl_mode == "verify-full",
        );
        connector.set_callback(move |connection, _| {
            connection.set_verify_hostname(checks_name);
            Ok(())
        });
        Ok(connector)
    }
}

fn check_schema(client: &mut Client, may_create: bool) -> Result<()> {
    let fault = |cause: &str| Err(Error::History(format!("PostgreSQL: {cause}")));
    match client.query_one("SELECT version FROM sdaftr_schema", &[]).and_then(|row| row.try_get(0)) {
        Ok(SCHEMA_VERSION) => Ok(()),
        Ok(version) => fault(&format!(
            "the shared history has schema version {version}, and this program knows {SCHEMA_VERSION}. Use a newer one"
        )),
        Err(error) if error.code() != Some(&SqlState::UNDEFINED_TABLE) => Err(failed(error)),
        Err(_) if !may_create => fault("the database has no history, since no node has fed it"),
        Err(_) => {
            let encoding = client.query_one("SHOW server_encoding", &[]).and_then(|row| row.try_get(0));
            if encoding.map(|name: String| name != "UTF8").map_err(failed)? {
                return fault("the database needs the encoding UTF8");
            }
            // Of two nodes that both get here, one fails, and finds the tables at its next attempt.
            client.batch_execute(include_str!("schema.sql")).map_err(failed)
        }
    }
}
