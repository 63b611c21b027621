//! Queries in files, as people save them and as a node logs them.

use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub(crate) fn read_text(path: &Path) -> Result<String> {
    decode_file(path).with_context(|| format!("cannot read {}", path.display()))
}

fn decode_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        io::stdin().read_to_end(&mut bytes)
    } else {
        std::fs::File::open(path)?.read_to_end(&mut bytes)
    }?;
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [_, 0, ..] => (UTF_16LE, 0),
        [0, _, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if !text.starts_with('\0') && text.chars().nth(1) != Some('\0') => Ok(text.into_owned()),
        _ => bail!("it is neither UTF-8 nor UTF-16; save it as UTF-8"),
    }
}

/// One query of a log.
pub(crate) struct Logged {
    pub line: usize,
    pub text: String,
    /// The template that it is an instance of, if the log says.
    pub name: Option<String>,
}

pub(crate) fn read_log(path: &Path) -> Result<Vec<Logged>> {
    let query = |(line, text): (usize, &str)| {
        if !text.starts_with(['{', '"']) {
            return Ok(Logged { line, text: text.into(), name: None });
        }
        let place = || format!("{}, line {line}", path.display());
        let entry: serde_json::Value = serde_json::from_str(text).with_context(place)?;
        let text =
            entry.as_str().or(entry["query"].as_str()).with_context(|| format!("{} has no \"query\"", place()))?;
        Ok(Logged { line, text: text.into(), name: entry["name"].as_str().map(str::to_owned) })
    };
    let text = read_text(path)?;
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(query)
        .collect()
}
