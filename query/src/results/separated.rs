//! SPARQL results as comma-separated and tab-separated values.

use oxrdf::Variable;
use oxrdf::vocab::xsd;
use tropism_storage::TermView;

use super::buffer::{write_all, write_backslashed, write_escaped};
use super::solution_syntax::SolutionSyntax;
use crate::error::Result;

pub(super) struct Csv;

impl SolutionSyntax for Csv {
    const AFTER_ROW: &'static str = "\r\n";
    const BETWEEN_CELLS: &'static str = ",";
    const KEEPS_UNBOUND: bool = true;

    fn head(variables: &[Variable]) -> String {
        variables.iter().map(Variable::as_str).collect::<Vec<_>>().join(",") + "\r\n"
    }

    fn term(term: TermView<'_>, out: &mut Vec<u8>) -> Result<()> {
        let triple;
        let text = match term {
            TermView::Blank(label) => {
                write_all(["_:"], out);
                label
            }
            TermView::Iri(text) | TermView::String(text) => text,
            TermView::Tagged { value, .. } | TermView::Typed { value, .. } => value,
            TermView::Triple(_) => {
                triple = term.to_term().to_string();
                &triple
            }
        };
        // A field is quoted only if it must be, and a quote inside it is doubled.
        let quote = if text.contains(['"', ',', '\n', '\r']) { "\"" } else { "" };
        write_all([quote], out);
        write_escaped(text, out, |byte| byte == b'"', |_, out| out.extend(b"\"\""));
        write_all([quote], out);
        Ok(())
    }

    fn boolean(value: bool) -> String {
        format!("{value}\r\n")
    }
}

pub(super) struct Tsv;

impl SolutionSyntax for Tsv {
    const AFTER_ROW: &'static str = "\n";
    const BETWEEN_CELLS: &'static str = "\t";
    const KEEPS_UNBOUND: bool = true;

    fn head(variables: &[Variable]) -> String {
        variables.iter().map(Variable::to_string).collect::<Vec<_>>().join("\t") + "\n"
    }

    fn term(term: TermView<'_>, out: &mut Vec<u8>) -> Result<()> {
        let mut quoted = |value: &str| {
            out.push(b'"');
            write_backslashed(value, out);
            out.push(b'"');
        };
        match term {
            TermView::Iri(iri) => write_all(["<", iri, ">"], out),
            TermView::Blank(label) => write_all(["_:", label], out),
            TermView::String(value) => quoted(value),
            TermView::Typed { value, datatype } if is_bare(value, datatype) => write_all([value], out),
            TermView::Typed { value, datatype } => {
                quoted(value);
                write_all(["^^<", datatype, ">"], out);
            }
            TermView::Tagged { value, language, direction } => {
                quoted(value);
                write_all(["@", language], out);
                if let Some(direction) = direction {
                    write_all(["--", &direction.to_string()], out);
                }
            }
            TermView::Triple(parts) => {
                write_all(["<<( "], out);
                for part in parts {
                    Self::term(TermView::of(part), out)?;
                    out.push(b' ');
                }
                write_all([")>>"], out);
            }
        }
        Ok(())
    }

    fn boolean(value: bool) -> String {
        format!("{value}\n")
    }
}

/// Whether Turtle reads the lexical form alone as this very literal.
fn is_bare(value: &str, datatype: &str) -> bool {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = value.strip_prefix('-').unwrap_or(value);
    match unsigned.split_once('.') {
        Some((whole, fraction)) => datatype == xsd::DECIMAL.as_str() && is_digits(whole) && is_digits(fraction),
        None => datatype == xsd::INTEGER.as_str() && is_digits(unsigned),
    }
}
