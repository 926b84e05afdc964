// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads what a visitor has entered.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::num::NonZeroU16;
use std::str::FromStr;

use crate::advice::Problem;
use crate::api::Wanted;

/// The fields of a form or of a query, as they were typed.
#[derive(Default)]
pub struct Form(HashMap<String, String>);

impl Form {
    pub fn parse(bytes: &[u8]) -> Self {
        Self(form_urlencoded::parse(bytes).into_owned().collect())
    }

    /// A field's text, which is empty if the field is missing.
    pub fn get(&self, field: &str) -> &str {
        self.0.get(field).map_or("", |text| text.trim())
    }

    pub fn passes_untranslated(&self) -> bool {
        self.get("to") == "router"
    }

    pub fn wanted(&self) -> Result<Wanted, Problem> {
        let port = |field, problem| {
            Ok(self
                .optional::<NonZeroU16>(field, problem)?
                .map(NonZeroU16::get))
        };
        let mut wanted = Wanted {
            protocol: self.protocol()?,
            ipv4: self.optional("ipv4", Problem::BrokenForm)?,
            port: port("port", Problem::BadPort)?,
            inside_ipv4: None,
            inside_port: None,
        };
        if !self.passes_untranslated() {
            wanted.inside_ipv4 = Some(
                self.optional("host", Problem::BadHost)?
                    .ok_or(Problem::BadHost)?,
            );
            // A port that the API picks would mean nothing to the device.
            wanted.inside_port = Some(
                port("host-port", Problem::BadDevicePort)?
                    .or(wanted.port)
                    .ok_or(Problem::BadDevicePort)?,
            );
        }
        Ok(wanted)
    }

    /// The protocol, the public address and the port of a reservation.
    pub fn port(&self) -> Result<(&'static str, Ipv4Addr, u16), Problem> {
        let (ipv4, port) = self
            .get("ipv4")
            .parse()
            .ok()
            .zip(self.get("port").parse().ok())
            .ok_or(Problem::BrokenForm)?;
        Ok((self.protocol()?, ipv4, port))
    }

    fn protocol(&self) -> Result<&'static str, Problem> {
        ["tcp", "udp"]
            .into_iter()
            .find(|&known| known == self.get("protocol"))
            .ok_or(Problem::BrokenForm)
    }

    fn optional<T: FromStr>(&self, field: &str, problem: Problem) -> Result<Option<T>, Problem> {
        let text = Some(self.get(field)).filter(|text| !text.is_empty());
        text.map(str::parse).transpose().map_err(|_| problem)
    }
}
