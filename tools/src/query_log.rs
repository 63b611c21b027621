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

/// The queries of a log, each with the number of its line.
pub(crate) fn read_log(path: &Path) -> Result<Vec<(usize, String)>> {
    let query = |(number, line): (usize, &str)| {
        if !line.starts_with(['{', '"']) {
            return Ok((number, line.to_owned()));
        }
        let place = || format!("{}, line {number}", path.display());
        let entry: serde_json::Value = serde_json::from_str(line).with_context(place)?;
        let text =
            entry.as_str().or(entry["query"].as_str()).with_context(|| format!("{} has no \"query\"", place()))?;
        Ok((number, text.to_owned()))
    };
    let text = read_text(path)?;
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(query)
        .collect()
}
