//! The operators that read a precomputed join: a derived table that stands in for a star of patterns.
//!
//! Such a table is stored by column. Its main run has a row for each key and *centre*, the term that the star's
//! patterns share, with a weight. Each further run has the values of one pattern, in a *cell* for each key and centre.
//! All are sorted by key and then by centre, so they are read side by side, as in a merge join.

use std::ops::Range;
use std::sync::Arc;

use tropism_storage::{Block, GraphColumn, RunCursor, TermId};

use crate::algebra::{Var, VarSet};
use crate::error::Result;
use crate::exec::operator::Operator;
use crate::plan::PrecomputedRead;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;

/// Output rows, each an input row with one more term.
#[derive(Default)]
struct ExtendedRows {
    parents: Vec<u32>,
    terms: Vec<TermId>,
}

impl ExtendedRows {
    /// Gives the terms that were added since the last call their input row.
    #[inline]
    fn belong_to(&mut self, row: usize) {
        self.parents.resize(self.terms.len(), row as u32);
    }

    fn take(&mut self, input: &Batch, var: Var, live: &VarSet) -> Batch {
        let mut batch = input.gather(&self.parents, live);
        batch.set(var, if live.contains(var) { self.terms.clone() } else { Vec::new() });
        self.parents.clear();
        self.terms.clear();
        batch
    }
}

/// A derived run keeps a weight or a cell's value where a stored table has the graph.
#[inline]
fn append_third_column(block: &Block, rows: Range<usize>, out: &mut Vec<TermId>) {
    match block.graphs() {
        GraphColumn::Each(terms) if rows.len() == 1 => out.push(terms[rows.start]),
        GraphColumn::Each(terms) => out.extend_from_slice(&terms[rows]),
        GraphColumn::Same(term) => out.resize(out.len() + rows.len(), term),
    }
}

/// Binds the centre, and weighs each row by the matches that the table has counted.
pub(crate) struct DerivedScanExec<'a> {
    cursor: RunCursor,
    output: ScanOutput<'a>,
}

struct ScanOutput<'a> {
    read: &'a PrecomputedRead,
    /// Whether the key is unbound, so that every key is read and bound too.
    whole: bool,
    weighted: bool,
    live: &'a VarSet,
    rows: ExtendedRows,
    keys: Vec<TermId>,
    weights: Vec<TermId>,
}

impl<'a> DerivedScanExec<'a> {
    pub(crate) fn new(read: &'a PrecomputedRead, whole: bool, weighted: bool, live: &'a VarSet) -> Self {
        let output = ScanOutput {
            read,
            whole,
            weighted,
            live,
            rows: ExtendedRows::default(),
            keys: Vec::new(),
            weights: Vec::new(),
        };
        Self { cursor: read.run.cursor(), output }
    }
}

impl Operator for DerivedScanExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let Self { cursor, output } = self;
        for row in 0..batch.len() {
            let key = batch.resolve(output.read.key, row);
            let blocks = if output.whole { 0..cursor.run().blocks() } else { cursor.blocks_of(key) };
            for index in blocks {
                let block = cursor.block(index)?;
                if output.whole {
                    // A block has each key once, and the output needs it in every row.
                    for (at, key) in block.keys().iter().enumerate() {
                        output.keys.resize(output.keys.len() + block.rows_at(at).len(), *key);
                    }
                }
                let rows = if output.whole { 0..block.values().len() } else { block.rows_of(key) };
                output.rows.terms.extend_from_slice(&block.values()[rows.clone()]);
                output.rows.belong_to(row);
                if output.weighted {
                    append_third_column(block, rows, &mut output.weights);
                }
                if output.rows.terms.len() >= BATCH_ROWS {
                    output.flush(&batch, out)?;
                }
            }
        }
        output.flush(&batch, out)
    }
}

impl ScanOutput<'_> {
    fn flush(&mut self, input: &Batch, out: Sink<'_>) -> Flow {
        let mut batch = self.rows.take(input, self.read.centre, self.live);
        if self.whole
            && let Some(key) = self.read.key.var()
        {
            batch.set(key, std::mem::take(&mut self.keys));
        }
        let weights: Vec<u64> = self.weights.drain(..).map(|weight| weight.as_integer().unwrap_or(0) as u64).collect();
        if weights.iter().any(|weight| *weight != 1) {
            batch.scale(weights)?;
        }
        out(batch)
    }
}

/// Binds a variable to the values in each row's cell of one column.
///
/// ExtendedRows arrive in the order that the scan made them in, which is the column's own, so it seldom has to search.
pub(crate) struct DerivedCellsExec<'a> {
    read: &'a PrecomputedRead,
    var: Var,
    live: &'a VarSet,
    cursor: RunCursor,
    window: CellWindow,
    rows: ExtendedRows,
}

/// The rows of one key in one block, from the last cell that was read on.
#[derive(Default)]
struct CellWindow {
    block: Arc<Block>,
    key: TermId,
    centre: TermId,
    rows: Range<usize>,
}

impl CellWindow {
    /// The rows of a cell, if it is wholly within the window and a later one shows where it ends.
    #[inline]
    fn cell(&mut self, key: TermId, centre: TermId) -> Option<Range<usize>> {
        if key != self.key || centre < self.centre {
            return None;
        }
        let centres = &self.block.values()[self.rows.clone()];
        // The next cell is nearly always close by, so a few rows are tried before a binary search.
        let near = centres.iter().take(8).position(|other| *other >= centre);
        let start = near.unwrap_or_else(|| centres.partition_point(|other| *other < centre));
        let length = centres[start..].iter().position(|other| *other != centre)?;
        self.rows.start += start;
        self.centre = centre;
        Some(self.rows.start..self.rows.start + length)
    }
}

impl<'a> DerivedCellsExec<'a> {
    pub(crate) fn new(read: &'a PrecomputedRead, var: Var, live: &'a VarSet) -> Self {
        Self {
            read,
            var,
            live,
            cursor: read.run.cursor(),
            window: CellWindow::default(),
            rows: ExtendedRows::default(),
        }
    }

    /// Finds the part of a cell that is in one block, and opens the window after it.
    fn search(&mut self, index: usize, key: TermId, centre: TermId) -> Result<Range<usize>> {
        let block = self.cursor.shared_block(index)?;
        let cell = block.rows_of_pair(key, centre);
        let end = block.rows_of(key).end;
        if !Arc::ptr_eq(block, &self.window.block) {
            self.window.block = Arc::clone(block);
        }
        // A cell at the start of a block may have begun in the one before, so it is not read from the window.
        let first = if cell.start == 0 { TermId::from_bits(centre.bits() + 1) } else { centre };
        self.window.key = key;
        self.window.centre = first;
        self.window.rows = cell.start..end;
        Ok(cell)
    }

    #[inline]
    fn emit(&mut self, cell: Range<usize>, batch: &Batch, row: usize, out: Sink<'_>) -> Flow {
        append_third_column(&self.window.block, cell, &mut self.rows.terms);
        self.rows.belong_to(row);
        if self.rows.terms.len() > BATCH_ROWS { out(self.rows.take(batch, self.var, self.live)) } else { Ok(()) }
    }
}

impl Operator for DerivedCellsExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        for (row, &centre) in batch.column(self.read.centre).iter().enumerate() {
            let key = batch.resolve(self.read.key, row);
            if let Some(cell) = self.window.cell(key, centre) {
                self.emit(cell, &batch, row, out)?;
                continue;
            }
            for index in self.cursor.blocks_of_pair(key, centre) {
                let cell = self.search(index, key, centre)?;
                self.emit(cell, &batch, row, out)?;
            }
        }
        out(self.rows.take(&batch, self.var, self.live))
    }
}
