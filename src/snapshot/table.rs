//! Prints rows in columns.

use std::fmt::{self, Display};

const MOST_CHARS: usize = 60;

/// A user's text, on one line and not too long.
pub(super) fn shortened(text: impl Display) -> String {
    let text = text.to_string();
    let mut chars = text.chars().map(|char| if char.is_control() { ' ' } else { char });
    let mut kept: String = chars.by_ref().take(MOST_CHARS).collect();
    kept.extend(chars.next().map(|_| '…'));
    kept
}

pub(super) fn or_blank(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Starts each row on a new line.
pub(super) fn write<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows = Vec::from_iter([heading.map(String::from)].into_iter().chain(rows));
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).fold(0, usize::max)
    });
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        write!(f, "\n{}", cells.collect::<String>().trim_end())
    })
}
