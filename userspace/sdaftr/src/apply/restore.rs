// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives a new device the state that its `state-file` has.

use std::path::Path;

use super::reservations;
use super::step::{Item, Step};
use crate::client::Client;
use crate::config::DeviceConfig;
use crate::state::Saved;
use sdaftr_common::error::Result;

/// Adds the restore to a new device's steps, if there is a file. All that draws traffic comes after it,
/// since a segment without a mapping would get a reset. A device of a pair comes up that late too, which
/// tells the daemon that it can take its partner's state.
pub(super) fn plan<'a>(steps: Vec<Step<'a>>, config: &'a DeviceConfig) -> Vec<Step<'a>> {
    let path = config.state_file.as_deref().filter(|path| path.exists());
    if path.is_none() && config.standby.is_none() {
        return steps;
    }
    let draws_traffic = |step: &Step<'_>| {
        matches!(
            step,
            Step::Add(Item::Up | Item::Address(..) | Item::Route(_))
        )
    };
    let (after, mut before): (Vec<_>, Vec<_>) = steps.into_iter().partition(draws_traffic);
    before.extend(path.map(|path| Step::Restore(path, config)));
    before.extend(after);
    before
}

/// Restores the file. One that cannot be read is only reported, since the device must serve anyway.
pub(super) fn take(client: &mut Client, path: &Path, config: &DeviceConfig) -> Result<()> {
    let device = client.device(&config.name)?;
    match Saved::read(path).and_then(|saved| saved.restore(client, &device)) {
        Ok(restored) => log::info!("{}: {restored}", config.name),
        Err(error) => log::error!("{}: {error}", config.name),
    }
    reservations::remove_unconfigured(client, &device, config)
}
