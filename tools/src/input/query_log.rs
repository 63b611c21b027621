//! Queries in files, as people save them and as a node logs them.

use std::path::Path;

use anyhow::{Context, Result};

use super::files::read_text;

/// One query or update of a log.
pub(crate) struct LoggedRequest {
    pub line: usize,
    pub text: String,
    pub is_update: bool,
    /// The template that it is an instance of, if the log says.
    pub name: Option<String>,
}

pub(crate) fn read_log(path: &Path) -> Result<Vec<LoggedRequest>> {
    let query = |(line, text): (usize, &str)| {
        // No query starts as a JSON object or a JSON string does.
        if !text.starts_with(['{', '"']) {
            return Ok(LoggedRequest { line, text: text.into(), is_update: false, name: None });
        }
        let place = || format!("{}, line {line}", path.display());
        let entry: serde_json::Value = serde_json::from_str(text).with_context(place)?;
        let query = entry.as_str().or(entry["query"].as_str());
        let text = query.or(entry["update"].as_str());
        let text = text.with_context(|| format!("{} has no \"query\" and no \"update\"", place()))?;
        Ok(LoggedRequest {
            line,
            text: text.into(),
            is_update: query.is_none(),
            name: entry["name"].as_str().map(str::to_owned),
        })
    };
    let text = read_text(path)?;
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(query)
        .collect()
}
