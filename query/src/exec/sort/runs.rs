//! The sorted runs of an external merge sort.
//!
//! A rank holds only within its run, so the merge compares the terms themselves. Each page has the text of its keys,
//! which the dictionary could not give in this order without decoding a block for nearly every term.

use std::cmp::Ordering;
use std::sync::Arc;

use rayon::prelude::*;
use tropism_storage::{PackedIds, ScratchBlock, TermId};

use super::order::OrderedRows;
use crate::algebra::{OrderKey, VarSet};
use crate::context::Context;
use crate::decoded_terms::sort_key;
use crate::error::Result;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::chunked::ChunkedRows;
use crate::rows::flow::{Flow, into_result};
use crate::rows::row_set::RowSet;
use crate::rows::texts::Texts;
use crate::spill::file::SpillFile;
use crate::spill::merge::{FAN_IN, SortedPage, merge, within_fan_in};
use crate::spill::run::{PackedRows, SpilledRun};
use crate::value::sort_key::SortKey;

/// A page that is being merged also has a key for each of its terms.
const OPEN_PAGE_FACTOR: usize = 4;

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct StoredPage {
    rows: PackedRows,
    /// The distinct terms of the keys.
    terms: PackedIds,
    texts: Texts,
    /// For each row, the index in `terms` of each key.
    cells: Vec<u32>,
}

struct KeyedPage<'a> {
    keys: &'a [OrderKey],
    rows: Batch,
    terms: Vec<TermId>,
    texts: Texts,
    sort_keys: Vec<SortKey<'static>>,
    cells: Vec<u32>,
}

impl KeyedPage<'_> {
    #[inline]
    fn cell(&self, row: usize, key: usize) -> usize {
        self.cells[row * self.keys.len() + key] as usize
    }
}

impl SortedPage for KeyedPage<'_> {
    fn rows(&self) -> &Batch {
        &self.rows
    }

    #[inline]
    fn compare(&self, row: usize, other: &Self, other_row: usize) -> Ordering {
        for (index, key) in self.keys.iter().enumerate() {
            let own = self.cell(row, index);
            let theirs = other.cell(other_row, index);
            if self.terms[own] != other.terms[theirs]
                && let order @ (Ordering::Less | Ordering::Greater) = self.sort_keys[own].cmp(&other.sort_keys[theirs])
            {
                return if key.descending { order.reverse() } else { order };
            }
        }
        Ordering::Equal
    }
}

pub(super) struct SortedRuns<'a> {
    context: &'a Context<'a>,
    keys: &'a [OrderKey],
    /// The columns that are passed on.
    live: &'a VarSet,
    file: Arc<SpillFile>,
    /// In the order of the input.
    runs: Vec<SpilledRun>,
}

impl<'a> SortedRuns<'a> {
    pub(super) fn new(context: &'a Context<'a>, keys: &'a [OrderKey], live: &'a VarSet) -> Result<Self> {
        Ok(Self { context, keys, live, file: context.spill.create_file()?, runs: Vec::new() })
    }

    pub(super) fn write(&mut self, rows: &ChunkedRows, OrderedRows { positions, terms }: OrderedRows) -> Result<()> {
        let write_some = |positions: &[u32]| {
            let columns =
                self.keys.iter().map(|key| Vec::from_iter(positions.iter().map(|at| rows.get(key.var, *at as usize))));
            let columns = Vec::from_iter(columns);
            let texts = Vec::from_iter(columns.iter().map(|column| terms.texts_of(column)));
            let term = |row: usize, key: usize| columns[key][row];
            let text = |row: usize, key: usize| texts[key][row];
            self.write_pages(&self.file, &rows.gather(positions, self.live), term, text)
        };
        let pages = positions.par_chunks(BATCH_ROWS).map(write_some).collect::<Result<Vec<_>>>()?;
        self.runs.push(SpilledRun { file: Arc::clone(&self.file), pages: pages.concat() });
        Ok(())
    }

    /// `term` and `text` are given a row of `batch` and the index of a key.
    fn write_pages<'t>(
        &self,
        file: &SpillFile,
        batch: &Batch,
        term: impl Fn(usize, usize) -> TermId,
        text: impl Fn(usize, usize) -> &'t str,
    ) -> Result<Vec<ScratchBlock>> {
        let row_bytes = self.live.iter().count() * size_of::<TermId>() + self.keys.len() * size_of::<u32>();
        let mut pages = Vec::new();
        let mut row = 0;
        while row < batch.len() {
            let first = row;
            let mut terms = RowSet::new(1);
            let mut texts = Texts::default();
            let mut cells = Vec::new();
            while row < batch.len() && (row - first) * row_bytes + texts.bytes() < file.page_bytes() {
                for key in 0..self.keys.len() {
                    let inserted = terms.insert(&[term(row, key)]);
                    if inserted.is_new {
                        texts.push(text(row, key));
                    }
                    cells.push(inserted.number as u32);
                }
                row += 1;
            }
            let rows = PackedRows::of(&batch.gather(&Vec::from_iter(first as u32..row as u32), self.live), self.live);
            let terms = PackedIds::of(terms.terms().iter().copied());
            pages.push(file.write(&StoredPage { rows, terms, texts, cells })?);
        }
        Ok(pages)
    }

    fn pages(&self, run: SpilledRun) -> impl Iterator<Item = Result<KeyedPage<'a>>> + use<'a> {
        let keys = self.keys;
        run.pages.into_iter().map(move |page| {
            let StoredPage { rows, terms, texts, cells } = run.file.read(page)?;
            let terms = terms.unpack();
            let sort_keys =
                terms.iter().enumerate().map(|(index, term)| sort_key(*term, texts.get(index)).into_owned());
            Ok(KeyedPage { keys, rows: rows.unpack(), sort_keys: sort_keys.collect(), terms, texts, cells })
        })
    }

    /// Makes one run of several.
    fn merge_some(&self, runs: Vec<SpilledRun>) -> Result<SpilledRun> {
        let file = self.context.spill.create_file()?;
        let mut pages = Vec::new();
        into_result(merge(runs.into_iter().map(|run| self.pages(run)).collect(), |merged| {
            let cell = |row: usize, key: usize| {
                let (page, row) = merged.source(row);
                (page, page.cell(row, key))
            };
            let term = |row, key| {
                let (page, index) = cell(row, key);
                page.terms[index]
            };
            let text = |row, key| {
                let (page, index) = cell(row, key);
                page.texts.get(index)
            };
            pages.extend(self.write_pages(&file, &merged.gather(self.live), term, text)?);
            Ok(())
        }))?;
        Ok(SpilledRun { file, pages })
    }

    /// Passes on all rows in order.
    pub(super) fn finish(mut self, out: Sink<'_>) -> Flow {
        let mut memory = self.context.memory.reservation();
        let runs = std::mem::take(&mut self.runs);
        memory.hold(runs.len().min(FAN_IN) * self.file.page_bytes() * OPEN_PAGE_FACTOR);
        let runs = within_fan_in(runs, |some| self.merge_some(some))?;
        merge(runs.into_iter().map(|run| self.pages(run)).collect(), |merged| out(merged.gather(self.live)))
    }
}
