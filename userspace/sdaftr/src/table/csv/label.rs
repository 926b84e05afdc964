// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a label as it is when a spreadsheet opens the table.

use std::borrow::Cow;

use super::damage;

/// A spreadsheet shows and saves a longer number with an exponent.
const MAX_DIGITS: usize = 11;

/// Whether a spreadsheet would evaluate or convert the text, or the text looks protected already.
fn needs_protection(text: &str) -> bool {
    let text = text.trim_start_matches('\'').trim();
    let is_plain_number = text.len() <= MAX_DIGITS
        && (text == "0" || !text.starts_with('0'))
        && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_number_or_date = text.starts_with(|c: char| c.is_ascii_digit() || c == '.')
        && text
            .chars()
            .all(|c| c.is_ascii_digit() || " .,:/%+-eE".contains(c));
    text.starts_with(['=', '+', '-', '@'])
        || (is_number_or_date && !is_plain_number)
        || ["true", "false"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text))
        || damage::is_date(text)
        || damage::is_error(text)
}

/// A text as a cell, with an apostrophe in front if a spreadsheet would evaluate or convert it.
pub fn protect(label: &str) -> Cow<'_, str> {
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
