//! Aligned columns of plain text, which `grep` and `awk` can still read.

use std::fmt::Display;
use std::io::{self, Write};

use itertools::Itertools;

/// The rows are equally long.
pub fn write(out: &mut dyn Write, rows: &[impl AsRef<[String]>]) -> io::Result<()> {
    let rows = || rows.iter().map(AsRef::as_ref);
    let width = |column: usize| rows().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows().next().map_or(0, <[String]>::len)).map(width).collect();
    for row in rows() {
        let line: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

/// The items with commas between them, or a dash.
pub fn list<T: Display>(items: &[T]) -> String {
    if items.is_empty() { "-".into() } else { items.iter().join(",") }
}

/// A span to the second, in its two largest units.
pub fn age(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}
