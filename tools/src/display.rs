//! Text for people.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use unicode_width::UnicodeWidthStr;

/// One very long cell does not push the later columns of every row aside.
const WIDEST_COLUMN: usize = 80;

/// The text with its control characters spelled out, so that data cannot steer a terminal.
pub(crate) fn printable(text: &str, keep_layout: bool) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() && !(keep_layout && matches!(character, '\n' | '\t')) {
            shown.push_str(&format!("\\u{:04X}", u32::from(character)));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// With commas between the thousands.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

pub(crate) fn time(seconds: f64) -> String {
    let time = Duration::try_from_secs_f64(seconds).unwrap_or_default();
    if time.is_zero() { "0".into() } else { format!("{time:.1?}") }
}

/// Shows on a terminal that work goes on, until it is dropped. `progress` is a template of indicatif's.
pub(crate) fn spinner(doing: &str, progress: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{spinner}} {doing} {progress}"));
    let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    bar.enable_steady_tick(Duration::from_millis(100));
    bar.with_finish(ProgressFinish::AndClear)
}

/// The part of an IRI after its namespace.
pub(crate) fn local_name(iri: &str) -> &str {
    iri.rsplit(['#', '/']).next().filter(|name| !name.is_empty()).unwrap_or(iri)
}

/// Aligned columns. Their widths come from the heading and the first rows, so that later ones can be streamed.
pub(crate) struct Columns {
    /// Each column's width, and whether it holds numbers.
    layout: Vec<(usize, bool)>,
}

impl Columns {
    /// Writes the heading and `rows`.
    pub(crate) fn start(out: &mut impl Write, heading: &[impl AsRef<str>], rows: &[Vec<String>]) -> io::Result<Self> {
        let measure = |(column, title): (usize, &str)| {
            let cells = || rows.iter().map(move |row| row[column].as_str());
            let is_numeric = cells().filter(|cell| !cell.is_empty()).all(|cell| {
                cell.trim_start_matches('-').starts_with(|first: char| first.is_ascii_digit()) && !cell.contains(':')
            });
            (cells().chain([title]).map(UnicodeWidthStr::width).max().unwrap_or(0).min(WIDEST_COLUMN), is_numeric)
        };
        let columns = Self { layout: heading.iter().map(AsRef::as_ref).enumerate().map(measure).collect() };
        columns.row(out, heading)?;
        columns.row(out, &columns.layout.iter().map(|(width, _)| "-".repeat(*width)).collect::<Vec<_>>())?;
        rows.iter().try_for_each(|row| columns.row(out, row))?;
        Ok(columns)
    }

    pub(crate) fn row(&self, out: &mut impl Write, cells: &[impl AsRef<str>]) -> io::Result<()> {
        let mut line = String::new();
        for (cell, (width, is_numeric)) in cells.iter().zip(&self.layout) {
            let cell = printable(cell.as_ref(), false);
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            line.extend(if *is_numeric { [&padding, &cell, "  "] } else { [&cell, &padding, "  "] });
        }
        writeln!(out, "{}", line.trim_end())
    }
}
