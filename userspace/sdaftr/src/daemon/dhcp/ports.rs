// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Chooses the port set that a reply names.

use sdaftr_engine::ports::{widest_run, Form, PortSet, Run, Shape};
use sdaftr_protocols::dhcp4::PSID_OPTION;

use crate::model::Row;
use sdaftr_common::ports::as_psid;

/// A client knows only PSIDs, and its ports are none. It would take the address for its own.
pub(super) struct NoPsid;

/// The set for a client that has asked for the options `wanted`. Without one, the client either has the
/// whole address, or learns its ports from the AFTR's messages.
pub(super) fn choose(
    rows: &[Row],
    wanted: &[u8],
    mask_option: u8,
) -> Result<Option<PortSet>, NoPsid> {
    let Some(ports) = widest_set(rows).filter(|ports| !ports.is_whole_address()) else {
        return Ok(None);
    };
    let [takes_psids, takes_masks] = [PSID_OPTION, mask_option].map(|code| wanted.contains(&code));
    // Option 159 cannot say that a set without a PSID's bits lacks the lowest ports.
    let psid = as_psid(ports).filter(|psid| matches!(psid.form(), Form::Psid { length: 1.., .. }));
    match (ports.form(), psid) {
        (Form::Mask { .. }, _) if takes_masks => Ok(Some(ports)),
        (_, Some(psid)) if takes_psids => Ok(Some(psid)),
        _ if takes_psids && !takes_masks => Err(NoPsid),
        _ => Ok(None),
    }
}

/// The set that holds the run which "port restricted" names. With any other, the B4 would start over.
fn widest_set(rows: &[Row]) -> Option<PortSet> {
    let shapes = || rows.iter().map(|row| row.fields.ports.shape());
    let told: Run = widest_run(shapes(), |port| shapes().find(|shape| shape.contains(port)))?;
    let has_it = |shape: Shape| shape.runs().any(|run| run == told);
    let mut sets = rows.iter().map(|row| row.fields.ports);
    Some(
        sets.find(|ports| has_it(ports.shape()))
            .unwrap_or(told.into()),
    )
}
