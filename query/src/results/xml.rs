//! SPARQL results in XML.

use oxrdf::Variable;
use tropism_storage::TermView;

use super::buffer::{write_all, write_escaped};
use super::solution_syntax::{CellFrame, SolutionSyntax};
use crate::error::{Error, Result};

const ROOT: &str = "<?xml version=\"1.0\"?>\n<sparql xmlns=\"http://www.w3.org/2005/sparql-results#\">";
const DIRECTION: &str = r#" xmlns:its="http://www.w3.org/2005/11/its" its:version="2.0" its:dir=""#;

pub(super) struct Xml;

/// XML 1.0 has no way to write most control characters, not even as references.
pub(super) fn check_representable(text: &str) -> Result<()> {
    let is_forbidden = |character: &char| matches!(character, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}');
    text.chars().find(is_forbidden).map_or(Ok(()), |character| {
        Err(Error::Invalid(format!(
            "a result holds U+{:04X}, which XML cannot; ask for another format",
            u32::from(character)
        )))
    })
}

fn write_text(text: &str, out: &mut Vec<u8>) {
    let special = |byte: u8| (byte == b'&') | (byte == b'<') | (byte == b'>') | (byte == b'"') | (byte == b'\r');
    write_escaped(text, out, special, |byte, out| match byte {
        b'&' => out.extend(b"&amp;"),
        b'<' => out.extend(b"&lt;"),
        b'>' => out.extend(b"&gt;"),
        b'"' => out.extend(b"&quot;"),
        _ => out.extend(b"&#13;"),
    });
}

/// Closes the start tag. White space at either end is written as references, because many readers trim text.
fn write_literal(value: &str, out: &mut Vec<u8>) -> Result<()> {
    check_representable(value)?;
    let references =
        |space: &str, out: &mut Vec<u8>| space.bytes().for_each(|byte| out.extend(format!("&#{byte};").bytes()));
    let rest = value.trim_ascii_start();
    let inner = rest.trim_ascii_end();
    out.push(b'>');
    references(&value[..value.len() - rest.len()], out);
    write_text(inner, out);
    references(&rest[inner.len()..], out);
    write_all(["</literal>"], out);
    Ok(())
}

impl SolutionSyntax for Xml {
    const BEFORE_ROW: &'static str = "<result>";
    const AFTER_ROW: &'static str = "</result>\n";
    const TAIL: &'static str = "</results></sparql>\n";
    const BETWEEN_CELLS: &'static str = "";
    const KEEPS_UNBOUND: bool = false;

    fn head(variables: &[Variable]) -> String {
        let names: String =
            variables.iter().map(|variable| format!("<variable name=\"{}\"/>", variable.as_str())).collect();
        format!("{ROOT}<head>{names}</head><results>\n")
    }

    fn cell(variable: &Variable) -> CellFrame {
        CellFrame { open: format!("<binding name=\"{}\">", variable.as_str()), close: "</binding>".into() }
    }

    fn term(term: TermView<'_>, out: &mut Vec<u8>) -> Result<()> {
        match term {
            TermView::Iri(iri) => {
                write_all(["<uri>"], out);
                write_text(iri, out);
                write_all(["</uri>"], out);
            }
            TermView::Blank(label) => write_all(["<bnode>", label, "</bnode>"], out),
            TermView::String(value) => {
                write_all(["<literal"], out);
                write_literal(value, out)?;
            }
            TermView::Typed { value, datatype } => {
                write_all(["<literal datatype=\""], out);
                write_text(datatype, out);
                out.push(b'"');
                write_literal(value, out)?;
            }
            TermView::Tagged { value, language, direction } => {
                write_all(["<literal xml:lang=\"", language, "\""], out);
                if let Some(direction) = direction {
                    write_all([DIRECTION, &direction.to_string(), "\""], out);
                }
                write_literal(value, out)?;
            }
            TermView::Triple(parts) => {
                write_all(["<triple>"], out);
                for (name, part) in ["subject", "predicate", "object"].into_iter().zip(parts) {
                    write_all(["<", name, ">"], out);
                    Self::term(TermView::of(part), out)?;
                    write_all(["</", name, ">"], out);
                }
                write_all(["</triple>"], out);
            }
        }
        Ok(())
    }

    fn boolean(value: bool) -> String {
        format!("{ROOT}<head/><boolean>{value}</boolean></sparql>\n")
    }
}
