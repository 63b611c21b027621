//! Files that a command is given. For most, `-` stands for standard input.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub(crate) fn open(path: &Path) -> Result<Box<dyn Read>> {
    if path == "-" {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    decode_file(path).with_context(|| format!("cannot read {}", path.display()))
}

fn decode_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        io::stdin().read_to_end(&mut bytes)
    } else {
        File::open(path)?.read_to_end(&mut bytes)
    }?;
    // With no byte order mark, UTF-16 shows in the zero byte of its first character, which is ASCII.
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [_, 0, ..] => (UTF_16LE, 0),
        [0, _, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        // UTF-32 passes for UTF-16 with a zero in every other place.
        Some(text) if !text.starts_with('\0') && text.chars().nth(1) != Some('\0') => Ok(text.into_owned()),
        _ => bail!("it is neither UTF-8 nor UTF-16; save it as UTF-8"),
    }
}

/// The `file:` IRI of a path. Standard input has none.
pub(crate) fn file_url(path: &Path) -> Option<String> {
    if path == Path::new("-") {
        return None;
    }
    let mut iri = String::from(url::Url::from_file_path(std::path::absolute(path).ok()?).ok()?);
    // A URL may hold a few characters that an IRI may not.
    for character in ['[', ']', '|', '^'] {
        iri = iri.replace(character, &format!("%{:X}", u32::from(character)));
    }
    Some(iri)
}
