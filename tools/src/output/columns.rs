//! Listings in aligned columns.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::text::printable;

/// One very long cell does not push the later columns of every row aside.
const MAX_WIDTH: usize = 80;

/// The widths come from the heading and the first rows, so that later ones can be streamed.
pub(crate) struct AlignedColumns {
    columns: Vec<ColumnLayout>,
}

struct ColumnLayout {
    width: usize,
    /// Numbers are aligned to the right.
    is_numeric: bool,
}

/// A number may have a unit after it. A time of day is not one.
fn is_number(cell: &str) -> bool {
    cell.trim_start_matches('-').starts_with(|first: char| first.is_ascii_digit()) && !cell.contains(':')
}

/// Writes a whole listing to standard output.
pub(crate) fn print_listing(
    heading: &[impl AsRef<str>],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> io::Result<()> {
    AlignedColumns::start(&mut io::stdout().lock(), heading, &Vec::from_iter(rows)).map(drop)
}

impl AlignedColumns {
    /// Writes the heading and `rows`.
    pub(crate) fn start(out: &mut impl Write, heading: &[impl AsRef<str>], rows: &[Vec<String>]) -> io::Result<Self> {
        let measure = |(column, title): (usize, &str)| {
            let cells = || rows.iter().map(move |row| row[column].as_str());
            let widest = cells().chain([title]).map(UnicodeWidthStr::width).max().unwrap_or(0);
            ColumnLayout {
                width: widest.min(MAX_WIDTH),
                is_numeric: cells().filter(|cell| !cell.is_empty()).all(is_number),
            }
        };
        let aligned = Self { columns: heading.iter().map(AsRef::as_ref).enumerate().map(measure).collect() };
        let rule: Vec<_> = aligned.columns.iter().map(|column| "-".repeat(column.width)).collect();
        aligned.row(out, heading)?;
        aligned.row(out, &rule)?;
        for row in rows {
            aligned.row(out, row)?;
        }
        Ok(aligned)
    }

    pub(crate) fn row(&self, out: &mut impl Write, cells: &[impl AsRef<str>]) -> io::Result<()> {
        let mut line = String::new();
        for (cell, column) in cells.iter().zip(&self.columns) {
            let cell = printable(cell.as_ref(), false);
            let padding = " ".repeat(column.width.saturating_sub(cell.width()));
            line.extend(if column.is_numeric { [&padding, &cell, "  "] } else { [&cell, &padding, "  "] });
        }
        writeln!(out, "{}", line.trim_end())
    }
}
