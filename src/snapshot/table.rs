//! Prints rows in columns.

use std::fmt::{self, Display};

const MAX_CHARS: usize = 60;

/// Returns a user's text without control characters, and cut to [`MAX_CHARS`].
pub(super) fn shortened(text: impl Display) -> String {
    let text = text.to_string();
    let mut chars = text.chars().map(|char| if char.is_control() { ' ' } else { char });
    let mut kept: String = chars.by_ref().take(MAX_CHARS).collect();
    kept.extend(chars.next().map(|_| '…'));
    kept
}

pub(super) fn or_blank(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Writes a table with aligned columns. Each row is preceded by a newline.
pub(super) fn write<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows = Vec::from_iter([heading.map(String::from)].into_iter().chain(rows));
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).fold(0, usize::max)
    });
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        write!(f, "\n{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}
