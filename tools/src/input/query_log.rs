//! Queries in files, as people save them and as a node logs them.

use std::path::Path;

use anyhow::{Context, Result};

use super::files::read_text;

/// One query of a log.
pub(crate) struct LoggedQuery {
    pub line: usize,
    pub text: String,
    /// The template that it is an instance of, if the log says.
    pub name: Option<String>,
}

pub(crate) fn read_log(path: &Path) -> Result<Vec<LoggedQuery>> {
    let query = |(line, text): (usize, &str)| {
        // No query starts as a JSON object or a JSON string does.
        if !text.starts_with(['{', '"']) {
            return Ok(LoggedQuery { line, text: text.into(), name: None });
        }
        let place = || format!("{}, line {line}", path.display());
        let entry: serde_json::Value = serde_json::from_str(text).with_context(place)?;
        let text =
            entry.as_str().or(entry["query"].as_str()).with_context(|| format!("{} has no \"query\"", place()))?;
        Ok(LoggedQuery { line, text: text.into(), name: entry["name"].as_str().map(str::to_owned) })
    };
    let text = read_text(path)?;
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(query)
        .collect()
}
