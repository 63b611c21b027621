//! The second half of a bulk load: sorted rows into tables and directories.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::external_sort::{ExternalSorter, SortPartition};
use super::options::LoadProgress;
use crate::cancel::CancelToken;
use crate::error::Result;
use crate::mvcc::snapshot::Snapshot;
use crate::run::row::Row;
use crate::table::directory::{Directory, resize_graphs};
use crate::table::predicate_table::{SideIndex, Table};
use crate::table::side::Side;
use crate::term::id::TermId;

/// Directory rows are handed to the shared sorter after this many rows of a table.
const DIRECTORY_BATCH_ROWS: usize = 8192;

struct TableBuilder<'a> {
    snapshot: &'a Snapshot,
    cancel: &'a CancelToken,
    directories: Mutex<ExternalSorter<Directory>>,
    /// The new quads of each named graph.
    graph_sizes: Mutex<HashMap<TermId, u64>>,
    /// The new quads of each shard.
    added: Mutex<Vec<u64>>,
}

/// Returns how many quads were new in each shard.
pub(super) fn add_rows(
    snapshot: &mut Snapshot,
    sorters: Vec<ExternalSorter<TermId>>,
    directories: ExternalSorter<Directory>,
    progress: &LoadProgress,
    cancel: &CancelToken,
) -> Result<Vec<u64>> {
    let mut partitions: Vec<(TermId, SortPartition)> = ExternalSorter::gather(sorters).into_iter().collect();
    // The largest tables start first, so that none is left to run alone at the end.
    partitions.sort_by_key(|(_, partition)| std::cmp::Reverse(partition.rows()));
    let added = Mutex::new(vec![0; snapshot.shards()]);
    let builder =
        TableBuilder { snapshot, cancel, directories: Mutex::new(directories), graph_sizes: Mutex::default(), added };
    let build = |(predicate, partition): (TermId, SortPartition)| {
        cancel.check()?;
        let table = builder.table(predicate, &partition)?;
        progress.indexed.fetch_add(partition.rows(), Relaxed);
        Ok((predicate, table))
    };
    let tables: Vec<(TermId, Table)> = partitions.into_iter().par_bridge().map(build).collect::<Result<_>>()?;
    let TableBuilder { directories, graph_sizes, added, .. } = builder;

    // The directories' rows are all known only once every table is built.
    let directory_rows: Vec<(Directory, SortPartition)> =
        ExternalSorter::gather([directories.into_inner()]).into_iter().collect();
    let merge = |(directory, partition): (Directory, SortPartition)| {
        Ok((directory, snapshot.directories[directory as usize].merge(partition.sorted(Side::Subject), |_| Ok(()))?))
    };
    for (directory, run) in directory_rows.into_par_iter().map(merge).collect::<Result<Vec<_>>>()? {
        snapshot.directories[directory as usize] = run;
    }
    let sizes = &mut snapshot.directories[Directory::GraphSizes as usize];
    *sizes = resize_graphs(sizes, graph_sizes.into_inner(), |size, added| Some(size.unwrap_or(0) + added))?;

    for (predicate, table) in tables {
        let gained = table.rows() - snapshot.table(predicate).map_or(0, |before| before.rows());
        // A table that gained nothing keeps its blocks, and the version that last changed it.
        if gained > 0 {
            snapshot.tables.insert_mut(predicate, Arc::new(table));
            snapshot.quads += gained;
        }
    }
    Ok(added.into_inner())
}

impl TableBuilder<'_> {
    fn table(&self, predicate: TermId, partition: &SortPartition) -> Result<Table> {
        let empty = Table::empty(&self.snapshot.pages);
        let before = self.snapshot.table(predicate).map_or(&empty, |table| table);
        let index = |side: Side| self.index(&before.indexes[side as usize], side, predicate, partition);
        let (subjects, objects) = rayon::join(|| index(Side::Subject), || index(Side::Object));
        Ok(Table { indexes: [subjects?, objects?], changed: self.snapshot.version })
    }

    fn index(&self, before: &SideIndex, side: Side, predicate: TermId, partition: &SortPartition) -> Result<SideIndex> {
        let mut directory_rows = Vec::new();
        let mut graph_sizes = HashMap::<TermId, u64>::default();
        let mut previous = Row::default();
        let mut rows = 0;
        let mut added = vec![0; self.snapshot.shards()];
        let index = before.merge(&self.snapshot.pages, partition.sorted(side), |row, first_of_key| {
            // Each new quad is seen from both sides, and is counted from one.
            added[self.snapshot.dictionary.shard_of(row.key)] += u64::from(side == Side::Subject);
            if first_of_key {
                directory_rows.push((Directory::OF_SIDE[side as usize], Row::pair(row.key, predicate)));
            }
            if side == Side::Subject && !row.graph.is_none() {
                *graph_sizes.entry(row.graph).or_default() += 1;
                let directory_row = Row { key: row.graph, value: predicate, graph: row.key };
                // This leaves out only adjacent repeats. The merge into the directory drops the rest.
                if std::mem::replace(&mut previous, directory_row) != directory_row {
                    directory_rows.push((Directory::GraphContents, directory_row));
                }
            }
            rows += 1;
            if rows % DIRECTORY_BATCH_ROWS == 0 {
                self.cancel.check()?;
                self.directories.lock().extend(directory_rows.drain(..))?;
            }
            Ok(())
        })?;
        self.directories.lock().extend(directory_rows.into_iter())?;
        self.added.lock().iter_mut().zip(added).for_each(|(total, added)| *total += added);
        let mut totals = self.graph_sizes.lock();
        graph_sizes.into_iter().for_each(|(graph, added)| *totals.entry(graph).or_default() += added);
        Ok(index)
    }
}
