//! The second half of a bulk load: sorted rows into tables and directories.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::LoadProgress;
use super::sorter::{Sorter, Stream};
use crate::directory::{Directory, resize_graphs};
use crate::run::Row;
use crate::table::Half;
use crate::{Result, Side, Snapshot, Stop, Table, TermId};

/// Directory rows are handed to the shared sorter after this many rows of a table.
const LISTING_BATCH: usize = 8192;

struct Builder<'a> {
    snapshot: &'a Snapshot,
    stop: &'a Stop,
    directories: Mutex<Sorter<Directory>>,
    /// The new quads of each named graph.
    graph_sizes: Mutex<HashMap<TermId, u64>>,
    /// The new quads of each shard.
    added: Mutex<Vec<u64>>,
}

/// Returns how many quads were new in each shard.
pub(super) fn add_rows(
    snapshot: &mut Snapshot,
    sorters: Vec<Sorter<TermId>>,
    directories: Sorter<Directory>,
    progress: &LoadProgress,
    stop: &Stop,
) -> Result<Vec<u64>> {
    let mut streams: Vec<(TermId, Stream)> = Sorter::gather(sorters).into_iter().collect();
    streams.sort_by_key(|(_, stream)| std::cmp::Reverse(stream.rows()));
    let added = Mutex::new(vec![0; snapshot.shards()]);
    let builder =
        Builder { snapshot, stop, directories: Mutex::new(directories), graph_sizes: Mutex::default(), added };
    let build = |(predicate, stream): (TermId, Stream)| {
        stop.check()?;
        let table = builder.table(predicate, &stream)?;
        progress.indexed.fetch_add(stream.rows(), Relaxed);
        Ok((predicate, table))
    };
    let tables: Vec<(TermId, Table)> = streams.into_iter().par_bridge().map(build).collect::<Result<_>>()?;
    let Builder { directories, graph_sizes, added, .. } = builder;

    let listings: Vec<(Directory, Stream)> = Sorter::gather([directories.into_inner()]).into_iter().collect();
    let merge = |(directory, stream): (Directory, Stream)| {
        Ok((directory, snapshot.directories[directory as usize].merge(stream.sorted(Side::Subject), |_| Ok(()))?))
    };
    for (directory, run) in listings.into_par_iter().map(merge).collect::<Result<Vec<_>>>()? {
        snapshot.directories[directory as usize] = run;
    }
    let sizes = &mut snapshot.directories[Directory::GraphSizes as usize];
    *sizes = resize_graphs(sizes, graph_sizes.into_inner(), |size, added| Some(size.unwrap_or(0) + added))?;

    for (predicate, table) in tables {
        let gained = table.rows() - snapshot.table(predicate).map_or(0, |before| before.rows());
        if gained > 0 {
            snapshot.tables.insert_mut(predicate, Arc::new(table));
            snapshot.quads += gained;
        }
    }
    Ok(added.into_inner())
}

impl Builder<'_> {
    fn table(&self, predicate: TermId, stream: &Stream) -> Result<Table> {
        let empty = Table::empty(&self.snapshot.pages);
        let before = self.snapshot.table(predicate).map_or(&empty, |table| table);
        let half = |side: Side| self.half(&before.halves[side as usize], side, predicate, stream);
        let (subjects, objects) = rayon::join(|| half(Side::Subject), || half(Side::Object));
        Ok(Table { halves: [subjects?, objects?], changed: self.snapshot.version })
    }

    fn half(&self, before: &Half, side: Side, predicate: TermId, stream: &Stream) -> Result<Half> {
        let mut listings = Vec::new();
        let mut graph_sizes = HashMap::<TermId, u64>::default();
        let mut member = Row::default();
        let mut rows = 0;
        let mut added = vec![0; self.snapshot.shards()];
        let half = before.merge(&self.snapshot.pages, stream.sorted(side), |row, first_of_key| {
            added[self.snapshot.dictionary.shard_of(row.key)] += u64::from(side == Side::Subject);
            if first_of_key {
                listings.push((Directory::OF_SIDE[side as usize], Row::pair(row.key, predicate)));
            }
            if side == Side::Subject && !row.graph.is_none() {
                *graph_sizes.entry(row.graph).or_default() += 1;
                let listing = Row { key: row.graph, value: predicate, graph: row.key };
                if std::mem::replace(&mut member, listing) != listing {
                    listings.push((Directory::GraphContents, listing));
                }
            }
            rows += 1;
            if rows % LISTING_BATCH == 0 {
                self.stop.check()?;
                self.directories.lock().extend(listings.drain(..))?;
            }
            Ok(())
        })?;
        self.directories.lock().extend(listings.into_iter())?;
        self.added.lock().iter_mut().zip(added).for_each(|(total, added)| *total += added);
        let mut totals = self.graph_sizes.lock();
        graph_sizes.into_iter().for_each(|(graph, added)| *totals.entry(graph).or_default() += added);
        Ok(half)
    }
}
