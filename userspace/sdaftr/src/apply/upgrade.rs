// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries a namespace's devices from one module to the next.

use std::fs;
use std::path::{Path, PathBuf};

use super::Changes;
use crate::client::Client;
use crate::config::{Config, DeviceConfig};
use crate::history::accounts::RUNTIME_FOLDER;
use crate::model::{Prefix, PrefixList, Row};
use crate::state;
use sdaftr_common::error::{Error, Result};

/// The devices of a configuration, saved so that the module can be replaced.
pub struct Upgrade {
    config: Config,
    extras: Vec<Extras>,
}

/// What a device has besides its configuration and its saved state.
struct Extras {
    name: String,
    blocked: Vec<Prefix>,
    dynamic_rows: Vec<Row>,
    /// The file that has the rows from commands, in case the upgrade fails.
    table_file: Option<PathBuf>,
    state_file: PathBuf,
}

impl Upgrade {
    /// Checks that the configuration can bring back every device, and saves their state.
    pub fn prepare(client: &mut Client, mut config: Config) -> Result<Self> {
        Changes::plan(client, &config, false)?;
        let (devices, mut extras) = (client.devices()?, Vec::new());
        let is_configured = |name: &str| config.devices.iter().any(|wanted| wanted.name == name);
        if let Some(device) = devices.iter().find(|device| !is_configured(&device.name)) {
            return Err(Error::Invalid(format!(
                "the file does not have {}, which would be lost. Add it, or delete the device",
                device.name
            )));
        }
        fs::create_dir_all(RUNTIME_FOLDER).map_err(Error::io(RUNTIME_FOLDER))?;
        for wanted in &mut config.devices {
            if devices.iter().any(|device| device.name == wanted.name) {
                extras.push(Extras::read(client, wanted)?);
            }
        }
        // The state comes last, since flows that begin after this are lost.
        for Extras {
            name, state_file, ..
        } in &extras
        {
            let device = client.device(name)?;
            state::save(client, &device, state_file)?;
        }
        Ok(Self { config, extras })
    }

    /// The files that have the saved state, and any rows from commands, until the upgrade ends.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        (self.extras.iter())
            .flat_map(|extras| [Some(&extras.state_file), extras.table_file.as_ref()])
            .filter_map(|path| Some(path?.as_path()))
    }

    /// Makes the devices again, with their state, and removes the files. The client must be one of the
    /// new module. If the old module has stayed, this only applies the configuration.
    pub fn finish(&self, client: &mut Client) -> Result<()> {
        Changes::plan(client, &self.config, false)?.carry_out(client)?;
        for extras in &self.extras {
            let device = client.device(&extras.name)?;
            let blocked = client.prefixes(&device, PrefixList::Blocked)?;
            if blocked.is_empty() {
                (extras.blocked.iter()).try_for_each(|&prefix| {
                    client.add_prefix(&device, PrefixList::Blocked, prefix)
                })?;
            }
            client.add_those_that_fit(&device, &extras.dynamic_rows)?;
        }
        self.files().for_each(|path| drop(fs::remove_file(path)));
        Ok(())
    }
}

impl Extras {
    /// Also completes the configuration with the device's state file, and with its rows from commands.
    fn read(client: &mut Client, config: &mut DeviceConfig) -> Result<Self> {
        let device = client.device(&config.name)?;
        let runtime =
            |ending: &str| Path::new(RUNTIME_FOLDER).join(format!("{}.{ending}", device.name));
        let (mut dynamic_rows, rows): (Vec<_>, _) = client
            .table(&device)?
            .into_iter()
            .partition(Row::is_dynamic);
        let radius = config.services.radius.as_ref();
        dynamic_rows.retain(|row| radius.is_some_and(|radius| radius.covers(row)));
        let table_file = (config.rows.is_none() && !rows.is_empty()).then(|| runtime("csv"));
        if let Some(path) = &table_file {
            let mut text = Vec::new();
            let written =
                crate::table::write(&mut text, &rows).and_then(|()| fs::write(path, text));
            written.map_err(Error::io(path.display()))?;
            config.rows = Some(rows);
        }
        let blocked = client.prefixes(&device, PrefixList::Blocked)?;
        Ok(Self {
            blocked: blocked.into_iter().map(|listed| listed.prefix).collect(),
            dynamic_rows,
            table_file,
            state_file: config.state_file.get_or_insert(runtime("state")).clone(),
            name: device.name,
        })
    }
}
