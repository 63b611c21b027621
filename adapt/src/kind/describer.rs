//! Terms and patterns as text, for an operator.

use tropism_query::{GraphScope, JoinPattern, PatternTerm, TriplePattern, Usage};
use tropism_storage::{Result, Row, Run, Snapshot, TermId, TermReader, TermView};

use crate::info::TableRow;

/// Stands for a term that has left the store since a shape or a table named it.
const DELETED_TERM: &str = "<tropism:deleted>";

/// Takes the rows of a table.
pub(crate) struct RowVisitor<'a> {
    /// A cell lists at most this many of its values.
    pub most_values: usize,
    /// Returns whether it wants another row.
    pub visit: &'a mut dyn FnMut(TableRow) -> bool,
}

/// `?a` to `?z`, and then `?v26` and so on.
pub(crate) fn variable_name(index: u32) -> String {
    match char::from_u32('a' as u32 + index).filter(char::is_ascii_lowercase) {
        Some(letter) => format!("?{letter}"),
        None => format!("?v{index}"),
    }
}

/// The names of a pattern's variables that have one of these usages, with spaces between them.
fn variables_used_as(pattern: &JoinPattern, wanted: &[Usage]) -> String {
    let variables = (0..).zip(&pattern.variables).filter(|(_, usage)| wanted.contains(usage));
    variables.map(|(variable, _)| variable_name(variable)).collect::<Vec<_>>().join(" ")
}

/// Decodes the ids of one snapshot.
pub(crate) struct Describer<'a> {
    pub snapshot: &'a Snapshot,
    reader: TermReader<'a>,
}

impl<'a> Describer<'a> {
    /// The snapshot must be taken after whatever is to be described, so that it has all of its terms.
    pub(crate) fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, reader: snapshot.term_reader() }
    }

    /// A term as N-Triples writes it. An alias is written as the predicate that it stands in for.
    pub(crate) fn term(&mut self, term: TermId) -> Result<String> {
        let term = term.as_alias().map_or(term, |(predicate, _)| predicate);
        Ok(self.reader.find(term)?.map_or(DELETED_TERM.into(), |term| TermView::of(term).to_term().to_string()))
    }

    /// A pattern as a query, with `$1`, `$2` and so on for the constants that vary.
    pub(crate) fn sparql(&mut self, pattern: &JoinPattern) -> Result<String> {
        let lines = self.triple_patterns(pattern)?;
        self.select(pattern, &lines)
    }

    /// A query with the variables and the graphs of `pattern`, and with `lines` between its braces.
    pub(crate) fn select(&mut self, pattern: &JoinPattern, lines: &str) -> Result<String> {
        let mut selected = variables_used_as(pattern, &[Usage::Read, Usage::Given]);
        if selected.is_empty() {
            selected = "(COUNT(*) AS ?count)".into();
        }
        let from = match pattern.graphs {
            Some(GraphScope::One(graph)) if !graph.is_none() => format!(" FROM {}", self.term(graph)?),
            _ => String::new(),
        };
        // What SPARQL has no syntax for goes into a comment.
        let mut remarks = Vec::new();
        if pattern.graphs == Some(GraphScope::All) {
            remarks.push("over all graphs".to_owned());
        }
        let given = variables_used_as(pattern, &[Usage::Given]);
        if !given.is_empty() {
            remarks.push(format!("given {given}"));
        }
        let comment = if remarks.is_empty() { String::new() } else { format!(" # {}", remarks.join(", ")) };
        Ok(format!("SELECT {selected}{from} {{{comment}\n{lines}}}"))
    }

    /// Visits the `columns` of each row of a run, until the visitor has had enough.
    pub(crate) fn visit_run(
        &mut self,
        run: &Run,
        columns: impl Fn(Row) -> Vec<TermId>,
        visitor: RowVisitor<'_>,
    ) -> Result<()> {
        for index in 0..run.blocks() {
            for row in run.block(index)?.rows() {
                let terms = columns(row).into_iter().map(|term| self.term(term)).collect::<Result<_>>()?;
                if !(visitor.visit)(TableRow::of(terms)) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn triple_patterns(&mut self, pattern: &JoinPattern) -> Result<String> {
        let mut lines = String::new();
        let mut parameters = 0;
        for &TriplePattern { predicate, ends: [subject, object] } in &pattern.triples {
            let mut name = |term: PatternTerm| match term {
                PatternTerm::Variable(variable) => Ok(variable_name(variable)),
                PatternTerm::Constant(term) if !term.is_none() => self.term(term),
                PatternTerm::Constant(_) => {
                    parameters += 1;
                    Ok(format!("${parameters}"))
                }
            };
            lines += &format!("  {} {} {} .\n", name(subject)?, name(PatternTerm::Constant(predicate))?, name(object)?);
        }
        Ok(lines)
    }
}
