//! Checks that the tables, the directories and the dictionary of one snapshot agree.
//!
//! Two lists of rows are compared by the sum of their hashes, so neither has to be sorted as the other is.

use std::ops::Add;
use std::sync::Arc;

use foldhash::HashMap;
use rayon::prelude::*;

use super::report::VerifyReport;
use crate::error::{Result, require};
use crate::mvcc::snapshot::Snapshot;
use crate::run::row::Row;
use crate::run::sorted_run::Run;
use crate::table::directory::Directory;
use crate::table::predicate_table::Table;
use crate::table::side::Side;
use crate::term::id::TermId;

/// The sum of the hashes of some rows, which does not depend on their order.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct RowChecksum(u64);

impl RowChecksum {
    fn add(&mut self, row: Row) {
        let words = [row.key, row.value, row.graph].map(|id| id.bits().to_le_bytes());
        self.0 = self.0.wrapping_add(xxhash_rust::xxh3::xxh3_64(words.as_flattened()));
    }
}

/// What the directories must hold, going by some tables.
#[derive(Default)]
struct ExpectedDirectories {
    /// For each directory but that of the graphs' sizes.
    checksums: [RowChecksum; 3],
    graph_sizes: HashMap<TermId, u64>,
    quads: u64,
}

impl Add for ExpectedDirectories {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self.checksums.iter_mut().zip(other.checksums).for_each(|(sum, more)| sum.0 = sum.0.wrapping_add(more.0));
        other.graph_sizes.into_iter().for_each(|(graph, size)| *self.graph_sizes.entry(graph).or_default() += size);
        Self { quads: self.quads + other.quads, ..self }
    }
}

impl Snapshot {
    pub(super) fn verify(&self, is_cancelled: &(dyn Fn() -> bool + Sync)) -> VerifyReport {
        let mut report = VerifyReport { quads: self.quads, terms: self.terms(), ..VerifyReport::default() };
        let shards = (0..self.shards()).into_par_iter().filter(|_| !is_cancelled());
        for (shard, outcome) in shards.map(|shard| (shard, self.dictionary.verify(shard))).collect::<Vec<_>>() {
            report.add_part(|| format!("shard {shard} of the dictionary"), outcome);
        }
        let check = |(predicate, table): (TermId, &Arc<Table>)| {
            let mut expected = ExpectedDirectories::default();
            (predicate, self.verify_table(predicate, table, &mut expected), expected)
        };
        let tables = Vec::from_iter(self.tables()).into_par_iter().filter(|_| !is_cancelled());
        let mut expected = ExpectedDirectories::default();
        let mut are_tables_sound = true;
        for (predicate, outcome, own) in tables.map(check).collect::<Vec<_>>() {
            let name =
                || self.term_reader().get(predicate).map_or_else(|_| format!("{predicate:?}"), |iri| format!("{iri}>"));
            are_tables_sound &= report.add_part(|| format!("the table of {}", name()), outcome);
            expected = expected + own;
        }
        // Unless every table was read to its end, what the directories should hold is not known.
        are_tables_sound &= !is_cancelled();
        for ((name, run), listed) in
            ["subjects", "objects", "graphs"].into_iter().zip(&self.directories).zip(expected.checksums)
        {
            let agrees = |(bytes, sum)| {
                require(!are_tables_sound || sum == listed, "it does not list what the tables hold").map(|()| bytes)
            };
            report.add_part(|| format!("the directory of {name}"), sum_of(run).and_then(agrees));
        }
        let sizes = self.directories[Directory::GraphSizes as usize].verify(|row| {
            let size = expected.graph_sizes.remove(&row.key).unwrap_or(0);
            require(!are_tables_sound || size == row.value.bits(), "a graph's size is not that of its quads")
        });
        // A graph that is still in the map has quads and no row in the directory.
        let is_whole = !are_tables_sound || expected.graph_sizes.is_empty() && expected.quads == self.quads;
        report.add_part(
            || "the counts of quads".into(),
            sizes.and_then(|bytes| require(is_whole, "they leave some quads out").map(|()| bytes)),
        );
        report
    }

    fn verify_table(&self, predicate: TermId, table: &Table, expected: &mut ExpectedDirectories) -> Result<u64> {
        let mut bytes = 0;
        let mut sums = [RowChecksum::default(); 2];
        let mut reader = self.term_reader();
        for (side, side_index) in Side::BOTH.into_iter().zip(&table.indexes) {
            let index = side_index.keys.get()?;
            let mut key = TermId::NONE;
            let mut indexed = 0;
            let mut graphs = foldhash::HashSet::default();
            bytes += side_index.keys.verify()?;
            bytes += side_index.run.verify(|row| {
                sums[side as usize].add(if side == Side::Subject { row } else { row.flipped() });
                // The rest is checked once for each key.
                if std::mem::replace(&mut key, row.key) != row.key {
                    require(
                        !self.held().owns(key) || reader.find(key)?.is_some(),
                        "it has a term that the dictionary lacks",
                    )?;
                    require(side == Side::Object || self.held().owns(key), "it has a subject of another node's shard")?;
                    require(!key.is_in_dictionary() || index.contains(key), "its attribute index lacks a term")?;
                    indexed += u64::from(key.is_in_dictionary());
                    expected.checksums[side as usize].add(Row::pair(key, predicate));
                    graphs.clear();
                }
                if side == Side::Subject && !row.graph.is_none() {
                    *expected.graph_sizes.entry(row.graph).or_default() += 1;
                    // The directory has one row for a subject in a graph, however many quads that has.
                    if graphs.insert(row.graph) {
                        expected.checksums[Directory::GraphContents as usize].add(Row {
                            key: row.graph,
                            value: predicate,
                            graph: key,
                        });
                    }
                }
                Ok(())
            })?;
            require(indexed == index.len(), "its attribute index has a term too many")?;
        }
        expected.quads += table.rows();
        require(sums[0] == sums[1], "its rows by subject are not its rows by object").map(|()| bytes)
    }
}

fn sum_of(run: &Run) -> Result<(u64, RowChecksum)> {
    let mut sum = RowChecksum::default();
    let bytes = run.verify(|row| {
        sum.add(row);
        Ok(())
    })?;
    Ok((bytes, sum))
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::input::document::InputDocument;
    use crate::load::options::LoadOptions;
    use crate::run::patch::RowChange;
    use crate::store::local_store::Store;
    use crate::store::options::StoreOptions;
    use crate::transaction::load::load;

    #[test]
    fn each_index_that_disagrees_with_the_data_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), &StoreOptions::default()).unwrap();
        let mut transaction = store.begin().unwrap();
        let text = "<urn:a> <urn:p> <urn:b> <urn:g> .\n<urn:b> <urn:p> <urn:b> .";
        let documents = [Ok(InputDocument::new("a.nq", text.as_bytes()))];
        load(&mut transaction.draft, documents.into_iter(), &LoadOptions::default()).unwrap();
        transaction.commit().unwrap();
        assert_eq!(store.verify(&|| false).problems, [""; 0]);

        let problems = |damage: &dyn Fn(&mut Snapshot, &mut Table)| {
            let mut snapshot = Snapshot::clone(&store.snapshot());
            let (predicate, mut table) = snapshot.tables().map(|(id, table)| (id, Table::clone(table))).next().unwrap();
            damage(&mut snapshot, &mut table);
            snapshot.tables.insert_mut(predicate, Arc::new(table));
            snapshot.verify(&|| false).problems.join("\n")
        };
        let shorten = |run: &mut Arc<Run>| {
            *run = run.apply(&mut vec![RowChange { row: run.block(0).unwrap().row_at(0), present: false }]).unwrap()
        };
        assert!(problems(&|_, table| shorten(&mut table.indexes[1].run)).contains("not its rows by object"));
        assert!(problems(&|_, table| shorten(&mut table.indexes[0].run)).contains("a term too many"));
        assert!(problems(&|_, table| table.indexes[1].keys = Default::default()).contains("index lacks a term"));
        assert!(problems(&|snapshot, _| snapshot.quads += 1).starts_with("the counts of quads"));
        for (directory, name) in ["of subjects", "of objects", "of graphs", "counts of quads"].into_iter().enumerate() {
            assert!(problems(&|snapshot, _| shorten(&mut snapshot.directories[directory])).contains(name));
        }
    }
}
