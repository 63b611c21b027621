//! The runs that lead from a subject, an object or a graph to the tables that mention it.
//!
//! They keep `<s> ?p ?o`, `?s ?p <o>` and `GRAPH <g> {…}` lookups, however many predicates and graphs there are.

use std::sync::Arc;

use crate::error::Result;
use crate::run::patch::RowChange;
use crate::run::row::Row;
use crate::run::sorted_run::Run;
use crate::term::id::TermId;

/// Names a directory, and is its place among a snapshot's.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Directory {
    /// Rows of (subject, predicate).
    Subjects,
    /// Rows of (object, predicate).
    Objects,
    /// Rows of (named graph, predicate, subject).
    GraphContents,
    /// Rows of (named graph, its number of quads). An empty graph has one too.
    GraphSizes,
}

impl Directory {
    pub(crate) const COUNT: usize = 4;
    /// The directory of each side of a table.
    pub(crate) const OF_SIDE: [Self; 2] = [Self::Subjects, Self::Objects];
}

/// How many quads a named graph has, if it exists.
pub(crate) fn graph_size(sizes: &Run, graph: TermId) -> Result<Option<u64>> {
    let mut size = None;
    // A graph has at most one row.
    sizes.any(graph, |row| {
        size = Some(row.value.bits());
        Ok(true)
    })?;
    Ok(size)
}

/// Gives each listed graph the size that `resize` makes of its present one. `None` is a graph that does not exist.
pub(crate) fn resize_graphs<T>(
    sizes: &Arc<Run>,
    graphs: impl IntoIterator<Item = (TermId, T)>,
    resize: impl Fn(Option<u64>, T) -> Option<u64>,
) -> Result<Arc<Run>> {
    let mut changes = Vec::new();
    for (graph, argument) in graphs {
        let before = graph_size(sizes, graph)?;
        let after = resize(before, argument);
        if before != after {
            let change = |size, present| RowChange { row: Row::pair(graph, TermId::from_bits(size)), present };
            // The size is a part of the row, so a new size replaces the row.
            changes.extend(before.map(|size| change(size, false)));
            changes.extend(after.map(|size| change(size, true)));
        }
    }
    changes.sort_unstable();
    sizes.apply(&mut changes)
}
