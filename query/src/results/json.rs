//! SPARQL results in JSON. An IRI, a label or a language tag holds nothing that needs escaping.

use oxrdf::Variable;
use tropism_storage::TermView;

use super::buffer::{write_all, write_backslashed};
use super::solution_syntax::{CellFrame, SolutionSyntax};
use crate::error::Result;

pub(super) struct Json;

impl SolutionSyntax for Json {
    const BEFORE_ROW: &'static str = "{";
    const AFTER_ROW: &'static str = "}";
    const BETWEEN_ROWS: &'static str = ",\n";
    const TAIL: &'static str = "\n]}}\n";
    const BETWEEN_CELLS: &'static str = ",";
    const KEEPS_UNBOUND: bool = false;

    fn head(variables: &[Variable]) -> String {
        let names: Vec<String> = variables.iter().map(|variable| format!("\"{}\"", variable.as_str())).collect();
        format!("{{\"head\":{{\"vars\":[{}]}},\"results\":{{\"bindings\":[\n", names.join(","))
    }

    fn cell(variable: &Variable) -> CellFrame {
        CellFrame { open: format!("\"{}\":", variable.as_str()), close: String::new() }
    }

    #[inline]
    fn term(term: TermView<'_>, out: &mut Vec<u8>) -> Result<()> {
        let mut literal = |value: &str| {
            write_all([r#"{"type":"literal","value":""#], out);
            write_backslashed(value, out);
        };
        // Each arm but the last leaves a string open, which is closed below.
        match term {
            TermView::Iri(iri) => write_all([r#"{"type":"uri","value":""#, iri], out),
            TermView::Blank(label) => write_all([r#"{"type":"bnode","value":""#, label], out),
            TermView::String(value) => literal(value),
            TermView::Typed { value, datatype } => {
                literal(value);
                write_all([r#"","datatype":""#, datatype], out);
            }
            TermView::Tagged { value, language, direction } => {
                literal(value);
                write_all([r#"","xml:lang":""#, language], out);
                if let Some(direction) = direction {
                    write_all([r#"","its:dir":""#, &direction.to_string()], out);
                }
            }
            TermView::Triple(parts) => {
                let labels = [r#"{"type":"triple","value":{"subject":"#, r#","predicate":"#, r#","object":"#];
                for (label, part) in labels.into_iter().zip(parts) {
                    write_all([label], out);
                    Self::term(TermView::of(part), out)?;
                }
                write_all(["}}"], out);
                return Ok(());
            }
        }
        write_all(["\"}"], out);
        Ok(())
    }

    fn boolean(value: bool) -> String {
        format!("{{\"head\":{{}},\"boolean\":{value}}}\n")
    }
}
