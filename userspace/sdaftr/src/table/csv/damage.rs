// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Recognises what spreadsheets do to values: undoes what is certain, and names the rest.

use std::borrow::Cow;

use sdaftr_common::error::quoted;

const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];

const ERRORS: [&str; 7] = [
    "#NAME?", "#REF!", "#VALUE!", "#N/A", "#DIV/0!", "#NUM!", "#NULL!",
];

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(super) fn is_error(cell: &str) -> bool {
    cell.starts_with('#') && (ERRORS.contains(&cell) || cell.starts_with("####"))
}

/// Whether a cell is a rounded number, such as `1.92E+11`.
fn is_rounded(cell: &str) -> bool {
    matches!(cell.as_bytes(), [b'1'..=b'9', b'.' | b',' | b'E', ..])
        && cell
            .split_once("E+")
            .is_some_and(|(_, exponent)| is_digits(exponent))
}

/// Whether a cell is a date, such as `Jan-99`, `1-Feb`, `01/02/2024` or `2024-01-02 00:00:00`.
pub(super) fn is_date(cell: &str) -> bool {
    let day = cell.split_once(" 00:00").map_or(cell, |(day, _)| day);
    let parts = || {
        day.split(['-', '/', '.', ' '])
            .filter(|part| !part.is_empty())
    };
    let is_month = |part: &str| MONTHS.iter().any(|month| month.eq_ignore_ascii_case(part));
    parts().all(|part| is_digits(part) || is_month(part))
        && (parts().count() == 3 || (parts().count() == 2 && parts().any(is_month)))
}

/// A port or PSID without the decimals or the grouping that a number format has added.
pub(super) fn whole_number(cell: &str) -> Cow<'_, str> {
    let Some((head, tail)) = cell.split_once([',', '.', '\'', '’', ' ', '\u{a0}', '\u{202f}'])
    else {
        return cell.into();
    };
    let has_point = cell.contains([',', '.']);
    match tail {
        _ if !is_digits(head) || !is_digits(tail) => cell.into(),
        "0" | "00" if has_point => head.into(),
        // `1.000` may mean one or a thousand, so it is left to fail.
        "000" if has_point => cell.into(),
        _ if tail.len() == 3 && head.len() <= 2 => format!("{head}{tail}").into(),
        _ => cell.into(),
    }
}

/// What has happened to a value that does not parse, if a spreadsheet is to blame.
pub(super) fn of_value(column: &str, cell: &str) -> Option<String> {
    let octets = || cell.split('.');
    if column == "ipv4" && octets().count() == 4 && octets().all(is_digits) {
        let is_padded = octets().any(|octet| octet.len() > 1 && octet.starts_with('0'));
        return is_padded.then(|| {
            format!(
                "ipv4 {} has leading zeros, which some programs read as octal. Remove them",
                quoted(cell)
            )
        });
    }
    let is_number = cell.split([',', '.']).all(is_digits);
    let what = match cell.strip_prefix('-') {
        _ if column == "ipv4" && is_number && cell.len() > 7 && !cell.contains('.') => "a number",
        _ if column == "ports" && is_date(cell) => "a date",
        Some(digits) if column == "ports" && is_digits(digits) => "a subtraction",
        _ if column.ends_with(" port") && is_number && cell.contains([',', '.']) => {
            return Some(format!(
                "{column} {} could be grouped or have decimals. Write the digits alone",
                quoted(cell)
            ));
        }
        _ => return of_any(column, cell),
    };
    Some(blame(column, cell, what))
}

/// What has happened to a cell of any column, if only a spreadsheet could have written its text.
pub(super) fn of_any(column: &str, cell: &str) -> Option<String> {
    match cell {
        _ if is_error(cell) => Some(blame(column, cell, "an error")),
        _ if is_rounded(cell) => Some(blame(column, cell, "a rounded number")),
        _ => None,
    }
}

fn blame(column: &str, cell: &str, what: &str) -> String {
    format!(
        "{column} {}: a spreadsheet has turned the value into {what}. \
         Import the original with this column as text",
        quoted(cell)
    )
}
