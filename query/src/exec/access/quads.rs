//! The operators for patterns whose predicate or graph is a variable, or whose bindings differ from row to row.

use std::sync::Arc;

use tropism_storage::{Quad, Side, Table, TermId};

use super::quad_scanner::QuadScanner;
use super::table_scan::scan_table;
use crate::algebra::{QuadPattern, Var, VarOrTerm, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::exec::operator::Operator;
use crate::rows::batch::{Batch, Sink};
use crate::rows::extension::Extension;
use crate::rows::flow::Flow;
use crate::scope::{GraphAccess, Scope};

/// The rows of a smaller table share a batch with those of others.
const FEWEST_SCANNED_ROWS: u64 = 64;

/// Matches any quad pattern, with whatever each row binds of it.
pub(crate) struct QuadMatchExec<'a> {
    context: &'a Context<'a>,
    scanner: QuadScanner<'a>,
    pattern: &'a QuadPattern,
    are_ends_unread: bool,
    is_predicate_unread: bool,
    live: &'a VarSet,
}

impl<'a> QuadMatchExec<'a> {
    pub(crate) fn new(
        context: &'a Context<'a>,
        pattern: &'a QuadPattern,
        are_ends_unread: bool,
        is_predicate_unread: bool,
        live: &'a VarSet,
    ) -> Self {
        Self { context, scanner: QuadScanner::new(context), pattern, are_ends_unread, is_predicate_unread, live }
    }

    /// The variable at a position, if later steps need it.
    fn read(&self, item: VarOrTerm) -> Option<Var> {
        item.var().filter(|var| self.live.contains(*var))
    }

    /// Whether the graphs are so large that their quads are best found by going through the tables.
    fn is_most_of_the_store(&self, graphs: GraphAccess<'_>) -> Result<bool> {
        let snapshot = self.context.snapshot;
        Ok(match graphs.scope() {
            Scope::One(TermId::NONE) | Scope::All | Scope::AllNamed => true,
            Scope::One(graph) => snapshot.graph_size(*graph)?.unwrap_or(0) > snapshot.quads() / 4,
            Scope::Listed(_) => false,
        })
    }

    /// Extends one row with the whole table of `predicate`, or with every table.
    fn scan_tables(
        &mut self,
        batch: &Batch,
        row: usize,
        predicate: TermId,
        graphs: GraphAccess<'_>,
        output: &mut Extension<'_, 4>,
        out: Sink<'_>,
    ) -> Flow {
        let snapshot = self.context.snapshot;
        let tables: Vec<(TermId, &Arc<Table>)> = match predicate {
            TermId::NONE => snapshot.tables().collect(),
            _ => Vec::from_iter(snapshot.table(predicate).map(|table| (predicate, table))),
        };
        for (predicate, table) in tables {
            let graph = table.by(Side::Subject).sole_graph().filter(|_| table.rows() >= FEWEST_SCANNED_ROWS);
            let Some(graph) = graph.filter(|graph| graphs.scope().contains(*graph)) else {
                let mut push =
                    |quad: Quad| output.push(row, [quad.subject, quad.object, predicate, quad.graph], 1, out);
                self.scanner.each([TermId::NONE; 2], predicate, graphs, &mut push)?;
                continue;
            };
            // What is the same for the whole table joins the row first.
            let mut prefix = batch.gather(&[row as u32], self.live);
            for (item, term) in [(Some(self.pattern.predicate), predicate), (self.pattern.graph, graph)] {
                if let Some(var) = item.and_then(|item| self.read(item)) {
                    prefix.set(var, vec![term]);
                }
            }
            let ends = self.pattern.ends.map(|end| self.read(end));
            scan_table(table, ends, &prefix, self.live, out)?;
        }
        Ok(())
    }

    /// With both ends unread, a whole table or graph is one row whose weight comes from the statistics.
    fn count(&mut self, predicate: TermId, graphs: GraphAccess<'_>, emit: &mut impl FnMut(Quad, u64) -> Flow) -> Flow {
        let snapshot = self.context.snapshot;
        let whole = |predicate, graph| Quad { predicate, subject: TermId::NONE, object: TermId::NONE, graph };
        match graphs {
            // Nothing but the graph is read, and each named graph knows its size.
            GraphAccess::Each(scope) | GraphAccess::Merged(scope @ Scope::One(_))
                if self.is_predicate_unread && !scope.contains(TermId::NONE) =>
            {
                each_graph(
                    self.context,
                    scope,
                    |graph, size| if size > 0 { emit(whole(predicate, graph), size) } else { Ok(()) },
                )
            }
            // Any predicate, in graphs that are too many to list: each table is counted by itself.
            _ if predicate.is_none()
                && matches!(graphs.scope(), Scope::One(TermId::NONE) | Scope::All | Scope::AllNamed) =>
            {
                snapshot.tables().try_for_each(|(predicate, _)| self.count(predicate, graphs, emit))
            }
            // A table's row count serves only if all its rows are in one graph.
            _ => match snapshot
                .table(predicate)
                .and_then(|table| Some((table.by(Side::Subject).sole_graph()?, table.rows())))
            {
                Some((graph, rows)) if graphs.scope().contains(graph) => emit(whole(predicate, graph), rows),
                _ => self.scanner.each([TermId::NONE; 2], predicate, graphs, &mut |quad| emit(quad, 1)),
            },
        }
    }
}

impl Operator for QuadMatchExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let QuadPattern { ends: [subject, object], predicate, graph } = *self.pattern;
        let items = [subject, object, predicate, graph.unwrap_or(VarOrTerm::Term(TermId::NONE))];
        // A variable that occurs twice in the pattern must have the same term in both places.
        let pairs = (0..4).flat_map(|a| (0..a).map(move |b| (a, b)));
        let repeated: Vec<(usize, usize)> = pairs.filter(|(a, b)| items[*a] == items[*b]).collect();
        let read = self.pattern.ends.map(|end| self.read(end));
        let mut output = Extension::new(&batch, items, self.live);
        for row in 0..batch.len() {
            let [subject, object, predicate, name] = items.map(|item| batch.resolve(item, row));
            let one = Scope::One(name);
            let graphs = match graph {
                None => GraphAccess::Merged(&self.context.default_graph),
                Some(_) if name.is_none() => GraphAccess::Each(&self.context.named_graphs),
                Some(_) if self.context.named_graphs.contains(name) => GraphAccess::Each(&one),
                // The row names a graph that is not in the dataset.
                Some(_) => continue,
            };
            let mut emit = |quad: Quad, weight: u64| {
                let terms = [quad.subject, quad.object, quad.predicate, quad.graph];
                if repeated.iter().all(|(a, b)| terms[*a] == terms[*b]) {
                    output.push(row, terms, weight, out)
                } else {
                    Ok(())
                }
            };
            let ends = [subject, object];
            // An end is counted, and not listed, if no row binds it and nothing reads it.
            let is_counted = |side: Side| ends[side as usize].is_none() && read[side as usize].is_none();
            if self.are_ends_unread {
                self.count(predicate, graphs, &mut emit)?;
            } else if !repeated.is_empty() {
                self.scanner.each(ends, predicate, graphs, &mut |quad| emit(quad, 1))?;
            } else if ends == [TermId::NONE; 2] && read != [None; 2] && self.is_most_of_the_store(graphs)? {
                self.scan_tables(&batch, row, predicate, graphs, &mut output, out)?;
            } else if let Some(side) =
                Side::BOTH.into_iter().find(|side| !ends[*side as usize].is_none() && is_counted(side.other()))
            {
                self.scanner.count_each(side, ends[side as usize], predicate, graphs, &mut emit)?;
            } else {
                self.scanner.each(ends, predicate, graphs, &mut |quad| emit(quad, 1))?;
            }
        }
        output.flush(out)
    }
}

/// Visits the named graphs in `scope` that exist, with their sizes.
fn each_graph(context: &Context<'_>, scope: &Scope, mut visit: impl FnMut(TermId, u64) -> Flow) -> Flow {
    let mut listed = |graph: &TermId| context.snapshot.graph_size(*graph)?.map_or(Ok(()), |size| visit(*graph, size));
    match scope {
        Scope::One(graph) => listed(graph),
        Scope::Listed(graphs) => graphs.iter().try_for_each(listed),
        Scope::AllNamed | Scope::All => (0..context.snapshot.named_graphs().blocks()).try_for_each(|index| {
            let block = context.snapshot.named_graphs().block(index)?;
            // The directory of graphs has each one's size in the place of a value.
            block.keys().iter().zip(block.values()).try_for_each(|(graph, size)| visit(*graph, size.bits()))
        }),
    }
}

/// Binds a variable to each named graph, or keeps the rows whose term names one.
pub(crate) struct NamedGraphExec<'a> {
    pub context: &'a Context<'a>,
    pub graph: VarOrTerm,
    pub live: &'a VarSet,
}

impl Operator for NamedGraphExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut output = Extension::new(&batch, [self.graph], self.live);
        for row in 0..batch.len() {
            let name = batch.resolve(self.graph, row);
            if name.is_none() {
                each_graph(self.context, &self.context.named_graphs, |graph, _| output.push(row, [graph], 1, out))?;
            } else if self.context.has_named_graph(name)? {
                output.push(row, [name], 1, out)?;
            }
        }
        output.flush(out)
    }
}
