//! Text for people.

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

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

/// Such as `a, b and c`.
pub(crate) fn enumerate(words: &[&str]) -> String {
    match words {
        [earlier @ .., last] if !earlier.is_empty() => format!("{} and {last}", earlier.join(", ")),
        _ => words.concat(),
    }
}

pub(crate) fn write_json(value: &impl serde::Serialize) -> Result<()> {
    // JSON lets some control characters stand, and spells them as `printable` does.
    Ok(writeln!(stdout(), "{}", printable(&serde_json::to_string_pretty(value)?, true))?)
}
