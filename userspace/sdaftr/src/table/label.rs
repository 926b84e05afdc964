// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a label from becoming a formula when a spreadsheet opens the table.

use std::borrow::Cow;

/// Whether a spreadsheet would evaluate the text, or it looks like protected text.
fn needs_protection(text: &str) -> bool {
    text.trim_start_matches('\'')
        .trim_start()
        .starts_with(['=', '+', '-', '@'])
}

/// The label as a cell.
pub(super) fn protect(label: &str) -> Cow<'_, str> {
    match needs_protection(label) {
        true => format!("'{label}").into(),
        false => label.into(),
    }
}

/// The label that a cell stands for.
pub(super) fn unprotect(cell: &str) -> &str {
    cell.strip_prefix('\'')
        .filter(|label| needs_protection(label))
        .unwrap_or(cell)
}
