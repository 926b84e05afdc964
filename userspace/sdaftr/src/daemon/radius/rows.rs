// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes rows of a server's answers, and puts them in the table.

use sdaftr_engine::table::row::Row as RowFields;
use sdaftr_protocols::radius::accounting::printable;
use sdaftr_protocols::radius::softwire::Configuration;
use sdaftr_protocols::radius::{attribute, Attributes};

use crate::client::profiles::is_known;
use crate::config::RadiusConfig;
use crate::daemon::worker::Kernel;
use crate::model::ranges::Ranges;
use crate::model::{Prefix, Row, Selector};
use sdaftr_common::error::{quoted, Error, Result};

/// The row that the attributes give, if any, checked against the configuration. It has no `id` yet.
pub(super) fn read(
    attributes: &Attributes,
    config: &RadiusConfig,
    kernel: &Kernel,
) -> Result<Option<Row>> {
    let given = Configuration::read(attributes).map_err(|cause| Error::Invalid(cause.into()))?;
    let Some(Configuration { aftrs, softwire }) = given else {
        return Ok(None);
    };
    let fields = RowFields {
        b4: softwire.prefix.address(),
        prefix_len: softwire.prefix.length(),
        ipv4: softwire.ipv4,
        ports: softwire.ports_or_all(),
        mode: None,
        aftr: None,
        is_dynamic: true,
    };
    fields
        .check("")
        .map_err(|error| Error::Invalid(error.to_string()))?;
    let row = Row::of(fields, "").with_derived_b4();
    let is_local = |&aftr| kernel.device.local() == Some(aftr);
    let cause = if !aftrs.is_empty() && !aftrs.iter().any(is_local) {
        "no Softwire46-BR is the device's local".to_owned()
    } else if !config.covers(&row) {
        format!(
            "{} with {} lies outside the configured prefixes",
            row.subscriber(),
            fields.ipv4
        )
    } else {
        return Ok(Some(row));
    };
    Err(Error::Invalid(cause))
}

/// A row with the User-Name of the attributes as its `id`.
pub(super) fn named(row: Row, attributes: &Attributes) -> Result<Row> {
    let label = std::str::from_utf8(attributes.first(attribute::USER_NAME).unwrap_or_default());
    let label = label.map_err(|_| Error::Invalid("its User-Name is not UTF-8".into()))?;
    row.fields
        .check(label)
        .map_err(|error| Error::Invalid(error.to_string()))?;
    Ok(Row {
        label: label.into(),
        ..row
    })
}

/// The profile that a Filter-Id names. It is an error if there are such attributes and none names one,
/// unless the device has no profiles at all: the attributes are then meant for a BNG.
pub(super) fn profile(attributes: &Attributes, kernel: &mut Kernel) -> Result<Option<Box<str>>> {
    let Some(first) = attributes.first(attribute::FILTER_ID) else {
        return Ok(None);
    };
    let profiles = kernel.client.profiles(&kernel.device)?;
    let mut names = attributes.all(attribute::FILTER_ID).map(printable);
    match names.find(|name| is_known(name, &profiles)) {
        None if !profiles.is_empty() => Err(Error::Invalid(format!(
            "its Filter-Id {} is no profile",
            quoted(&printable(first))
        ))),
        name => Ok(name.map(Box::from)),
    }
}

impl RadiusConfig {
    /// Whether the server may give this row.
    pub(crate) fn covers(&self, row: &Row) -> bool {
        self.ipv6
            .iter()
            .any(|&prefix| prefix.holds(row.subscriber()))
            && Ranges::of_prefixes(&self.ipv4).covers(Prefix::new(row.ipv4().into(), 32))
    }
}

/// The rows of the subscriber who has the prefix's first address.
pub(super) fn present(kernel: &mut Kernel, prefix: Prefix) -> Result<Vec<Row>> {
    let rows = kernel
        .client
        .rows(&kernel.device, Some(&Selector::of(prefix.bits.address())))?;
    Ok(rows.into_iter().map(|(row, _)| row).collect())
}

/// The rows from RADIUS of the subscriber who has the prefix's first address.
pub(super) fn dynamic(kernel: &mut Kernel, prefix: Prefix) -> Result<Vec<Row>> {
    let mut rows = present(kernel, prefix)?;
    rows.retain(|row| row.is_dynamic() && row.subscriber() == prefix);
    Ok(rows)
}

pub(super) fn remove(kernel: &mut Kernel, rows: &[Row]) -> Result<()> {
    rows.iter()
        .try_for_each(|row| kernel.client.delete_rows(&kernel.device, &row.into()))
}

/// Another subscriber's row that holds a port of this row. Only the ends of two runs are looked up,
/// and the kernel refuses any overlap that this misses.
pub(super) fn rival(
    kernel: &mut Kernel,
    new: &Row,
    replaced: Option<Prefix>,
) -> Result<Option<Row>> {
    let runs = new.fields.ports.shape().runs().take(2);
    rival_at(
        runs.flat_map(|run| [run.first, run.last]),
        kernel,
        new,
        replaced,
    )
}

/// A rival whose ports lie inside the row's first run, as when addresses are shared among fewer
/// subscribers than before. The run is cut in halves, then in quarters, and so on.
pub(super) fn inner_rival(
    kernel: &mut Kernel,
    new: &Row,
    replaced: Option<Prefix>,
) -> Result<Option<Row>> {
    let cuts = new.fields.ports.shape().runs().take(1).flat_map(|run| {
        let len = u32::from(run.width()) + 1;
        (1..=u8::MAX).map(move |step| {
            run.first + ((u32::from(step.reverse_bits()) * len) >> u8::BITS) as u16
        })
    });
    rival_at(cuts, kernel, new, replaced)
}

fn rival_at(
    ports: impl Iterator<Item = u16>,
    kernel: &mut Kernel,
    new: &Row,
    replaced: Option<Prefix>,
) -> Result<Option<Row>> {
    for port in ports {
        let owner = kernel.client.owner(&kernel.device, new.ipv4(), port)?;
        let is_rival =
            |owner: &Row| ![Some(new.subscriber()), replaced].contains(&Some(owner.subscriber()));
        if owner.as_ref().is_some_and(is_rival) {
            return Ok(owner);
        }
    }
    Ok(None)
}

/// Replaces the rows of the new row's subscriber, and the rows of `replaced`. If the kernel refuses
/// the new row, the old rows stay.
///
/// Returns whether anything but the profile changed.
pub(super) fn install(kernel: &mut Kernel, new: &Row, replaced: Option<Prefix>) -> Result<bool> {
    let mut old = present(kernel, new.subscriber())?;
    if let Some(other) = old.iter().find(|row| !row.is_dynamic()) {
        return Err(Error::Invalid(format!(
            "{} has a row from a file or a command",
            other.subscriber()
        )));
    }
    if let Some(replaced) =
        replaced.filter(|&prefix| old.iter().all(|row| row.subscriber() != prefix))
    {
        old.extend(dynamic(kernel, replaced)?);
    }
    // A row with a wider prefix is another subscriber's, unless it is being replaced.
    old.retain(|row| row.subscriber() == new.subscriber() || Some(row.subscriber()) == replaced);
    // A new row without a profile would take that of the old ones.
    let changes_profile = old.iter().any(|row| row.profile != new.profile);
    let assign = |kernel: &mut Kernel| match changes_profile {
        true => (kernel.client).assign_profile(&kernel.device, new.subscriber(), new.profile()),
        false => Ok(()),
    };
    if matches!(&old[..], [only] if only.binds_as(new)) {
        return assign(kernel).map(|()| false);
    }
    let (in_the_way, others): (Vec<_>, Vec<_>) =
        old.into_iter().partition(|old| old.conflicts_with(new));
    remove(kernel, &in_the_way)?;
    if let Err(error) = kernel.client.add_row(&kernel.device, new) {
        in_the_way
            .iter()
            .try_for_each(|row| kernel.client.add_row(&kernel.device, row))?;
        return Err(error);
    }
    remove(kernel, &others)?;
    assign(kernel).map(|()| true)
}
