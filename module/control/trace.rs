// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The `trace` command.

use super::{Call, Outcome};
use crate::datapath::KernelNetwork;
use crate::engine::nat::Holder;
use crate::engine::netlink::attr::Writer;
use crate::engine::netlink::{row, trace, Attr};

#[inline(never)]
pub(super) fn run(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let handle = call.handle(&aftr)?;
    let packet = trace::read_packet(call.attrs.require(Attr::Packet)?)?;
    let has_fast_path = aftr.interfaces.names.lock().has_fast_path();
    // The editor's lock protects the row's label.
    let editor = aftr.editor.lock();
    let write = |writer: &mut Writer<'_>, network: &KernelNetwork<'_>| {
        handle.with_context(|cx| {
            let outcome = packet.trace(cx, network);
            writer.nest(Attr::Outcome, |writer| {
                trace::write_outcome(writer, &outcome)
            })?;
            outcome
                .holder
                .and_then(Holder::row)
                .map_or(Ok(()), |entry| {
                    writer.nest(Attr::Row, |writer| {
                        row::write(writer, &entry.row(), editor.label(entry))
                    })
                })
        })
    };
    call.reply_about_device(&aftr, |writer, device| {
        writer.put(Attr::Ifindex, handle.origin.ifindex)?;
        write(
            writer,
            &KernelNetwork {
                aftr: &aftr,
                device,
                has_fast_path,
            },
        )
    })
}
