// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes rows of a server's answers, and puts them in the table.

use sdaftr_engine::ports::PortSet;
use sdaftr_engine::table::row::Row as RowFields;
use sdaftr_engine::verdict::misses::Miss;
use sdaftr_protocols::radius::softwire::Configuration;
use sdaftr_protocols::radius::{attribute, Attributes};

use crate::config::RadiusConfig;
use crate::daemon::worker::Kernel;
use crate::model::ranges::Ranges;
use crate::model::{Prefix, Row, Selector};
use sdaftr_common::error::{Error, Result};

/// The row that the attributes give, if any, checked against the configuration.
pub(super) fn read(
    attributes: &Attributes,
    config: &RadiusConfig,
    kernel: &mut Kernel,
) -> Result<Option<Row>> {
    let given = Configuration::read(attributes).map_err(|cause| Error::Invalid(cause.into()))?;
    let Some(Configuration { aftrs, softwire }) = given else {
        return Ok(None);
    };
    let fields = RowFields {
        b4: softwire.prefix.address(),
        prefix_len: softwire.prefix.length(),
        ipv4: softwire.ipv4,
        ports: softwire.ports.unwrap_or(PortSet::ALL),
        mode: None,
        aftr: None,
        is_dynamic: true,
    };
    let label = std::str::from_utf8(attributes.first(attribute::USER_NAME).unwrap_or_default());
    let label = label.map_err(|_| Error::Invalid("its User-Name is not UTF-8".into()))?;
    fields
        .check(label)
        .map_err(|error| Error::Invalid(error.to_string()))?;
    let row = Row {
        fields,
        label: label.into(),
    };
    let cause = if !aftrs.is_empty() && !kernel.has_local_among(&aftrs)? {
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

impl RadiusConfig {
    /// Whether the server may give this row.
    pub(crate) fn covers(&self, row: &Row) -> bool {
        let subscriber = row.subscriber();
        let holds = |prefix: &Prefix| {
            prefix.length() <= subscriber.length() && prefix.bits.overlaps(subscriber.bits)
        };
        self.ipv6.iter().any(holds)
            && Ranges::of_prefixes(&self.ipv4).covers(Prefix::new(row.ipv4().into(), 32))
    }
}

pub(super) fn answers(row: &Row, question: Miss) -> bool {
    match question {
        Miss::B4(b4) => row.fields.subscriber().contains(b4),
        Miss::Port(ipv4, port) => row.fields.holds(ipv4, port),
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

/// Another subscriber's row that holds a port of this row. Only the ends of each run are looked up,
/// and the kernel refuses any overlap that this misses.
pub(super) fn rival(
    kernel: &mut Kernel,
    new: &Row,
    replaced: Option<Prefix>,
) -> Result<Option<Row>> {
    for port in new
        .fields
        .ports
        .shape()
        .runs()
        .take(2)
        .flat_map(|run| [run.first, run.last])
    {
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
/// Returns whether anything changed.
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
    if old == std::slice::from_ref(new) {
        return Ok(false);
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
    remove(kernel, &others).map(|()| true)
}
