//! Reads a whole store back, and checks that its parts agree.
//!
//! Two lists of rows are compared by the sum of their hashes, so neither has to be sorted as the other is.

use std::ops::Add;

use foldhash::HashMap;
use rayon::prelude::*;

use crate::directory::Directory;
use crate::log::Log;
use crate::{Error, Result, Row, Run, Side, Snapshot, Store, Table, TermId};

/// What [`Store::verify`] found.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Verified {
    /// The quads that the store holds.
    pub quads: u64,
    /// The terms that it holds.
    pub terms: u64,
    /// The bytes whose checksums were checked.
    pub bytes: u64,
    /// Each part that is damaged, with its first fault.
    pub problems: Vec<String>,
    /// Whether one of those is no derived table.
    pub is_data_damaged: bool,
}

impl Verified {
    /// Counts a part's bytes, or notes its fault. Returns whether it is sound.
    fn note(&mut self, part: impl FnOnce() -> String, outcome: Result<u64>) -> bool {
        outcome
            .map(|bytes| self.bytes += bytes)
            .map_err(|error| self.problems.push(format!("{}: {error}", part())))
            .is_ok()
    }
}

pub(crate) fn require(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::damaged(fault)) }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Sum(u64);

impl Sum {
    fn take(&mut self, row: Row) {
        let words = [row.key, row.value, row.graph].map(|id| id.bits().to_le_bytes());
        self.0 = self.0.wrapping_add(xxhash_rust::xxh3::xxh3_64(words.as_flattened()));
    }
}

/// What the directories must hold, going by some tables.
#[derive(Default)]
struct Expected {
    /// For each directory but that of the graphs' sizes.
    listings: [Sum; 3],
    graph_sizes: HashMap<TermId, u64>,
    quads: u64,
}

impl Add for Expected {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self.listings.iter_mut().zip(other.listings).for_each(|(sum, more)| sum.0 = sum.0.wrapping_add(more.0));
        other.graph_sizes.into_iter().for_each(|(graph, size)| *self.graph_sizes.entry(graph).or_default() += size);
        Self { quads: self.quads + other.quads, ..self }
    }
}

impl Store {
    /// Checks every checksum and index of the latest version, while writes go on. It gives up once `is_stopped`.
    pub fn verify(&self, is_stopped: &(dyn Fn() -> bool + Sync)) -> Verified {
        let mut found = self.verify_data(is_stopped);
        for derived in self.derived().iter().take_while(|_| !is_stopped()) {
            let halves = derived.tables.iter().flat_map(|table| &table.halves);
            let runs =
                derived.runs.iter().chain(halves.clone().map(|half| &half.run)).map(|run| run.verify(|_| Ok(())));
            let sets = derived.sets.iter().chain(halves.map(|half| &half.keys)).map(|set| set.verify());
            let wide_tables = derived.wide_tables.iter().map(|table| table.verify());
            found.note(
                || "a derived table, which `tables drop` removes".into(),
                runs.chain(sets).chain(wide_tables).sum(),
            );
        }
        found.problems.extend(is_stopped().then(|| "the check was stopped before its end".into()));
        found
    }

    /// As [`Self::verify`], without the derived tables.
    pub fn verify_data(&self, is_stopped: &(dyn Fn() -> bool + Sync)) -> Verified {
        let snapshot = self.snapshot();
        let mut found = snapshot.verify(is_stopped);
        found.note(|| "the manifest".into(), self.shared.verify_manifest());
        found.note(|| "the log".into(), Log::verify(&snapshot.pages.folder.log(), snapshot.version));
        found.is_data_damaged = !found.problems.is_empty();
        found
    }
}

impl Snapshot {
    fn verify(&self, is_stopped: &(dyn Fn() -> bool + Sync)) -> Verified {
        let mut found = Verified { quads: self.quads, terms: self.terms(), ..Verified::default() };
        let shards = (0..self.shards()).into_par_iter().filter(|_| !is_stopped());
        for (shard, outcome) in shards.map(|shard| (shard, self.dictionary.verify(shard))).collect::<Vec<_>>() {
            found.note(|| format!("shard {shard} of the dictionary"), outcome);
        }
        let check = |(predicate, table): (TermId, &std::sync::Arc<Table>)| {
            let mut expected = Expected::default();
            (predicate, self.verify_table(predicate, table, &mut expected), expected)
        };
        let tables = Vec::from_iter(self.tables()).into_par_iter().filter(|_| !is_stopped());
        let mut expected = Expected::default();
        let mut is_known = true;
        for (predicate, outcome, own) in tables.map(check).collect::<Vec<_>>() {
            let name =
                || self.term_reader().get(predicate).map_or_else(|_| format!("{predicate:?}"), |iri| format!("{iri}>"));
            is_known &= found.note(|| format!("the table of {}", name()), outcome);
            expected = expected + own;
        }
        is_known &= !is_stopped();
        for ((name, run), listed) in
            ["subjects", "objects", "graphs"].into_iter().zip(&self.directories).zip(expected.listings)
        {
            let agrees = |(bytes, sum)| {
                require(!is_known || sum == listed, "it does not list what the tables hold").map(|()| bytes)
            };
            found.note(|| format!("the directory of {name}"), sum_of(run).and_then(agrees));
        }
        let sizes = self.directories[Directory::GraphSizes as usize].verify(|row| {
            let size = expected.graph_sizes.remove(&row.key).unwrap_or(0);
            require(!is_known || size == row.value.bits(), "a graph's size is not that of its quads")
        });
        let is_whole = !is_known || expected.graph_sizes.is_empty() && expected.quads == self.quads;
        found.note(
            || "the counts of quads".into(),
            sizes.and_then(|bytes| require(is_whole, "they leave some quads out").map(|()| bytes)),
        );
        found
    }

    fn verify_table(&self, predicate: TermId, table: &Table, expected: &mut Expected) -> Result<u64> {
        let mut bytes = 0;
        let mut sums = [Sum::default(); 2];
        let mut reader = self.term_reader();
        for (side, half) in Side::BOTH.into_iter().zip(&table.halves) {
            let index = half.keys.get()?;
            let mut key = TermId::NONE;
            let mut indexed = 0;
            let mut graphs = foldhash::HashSet::default();
            bytes += half.keys.verify()?;
            bytes += half.run.verify(|row| {
                sums[side as usize].take(if side == Side::Subject { row } else { row.flipped() });
                if std::mem::replace(&mut key, row.key) != row.key {
                    require(
                        !self.held().owns(key) || reader.find(key)?.is_some(),
                        "it has a term that the dictionary lacks",
                    )?;
                    require(side == Side::Object || self.held().owns(key), "it has a subject of another node's shard")?;
                    require(!key.is_in_dictionary() || index.contains(key), "its attribute index lacks a term")?;
                    indexed += u64::from(key.is_in_dictionary());
                    expected.listings[side as usize].take(Row::pair(key, predicate));
                    graphs.clear();
                }
                if side == Side::Subject && !row.graph.is_none() {
                    *expected.graph_sizes.entry(row.graph).or_default() += 1;
                    if graphs.insert(row.graph) {
                        expected.listings[Directory::GraphContents as usize].take(Row {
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

fn sum_of(run: &Run) -> Result<(u64, Sum)> {
    let mut sum = Sum::default();
    let bytes = run.verify(|row| {
        sum.take(row);
        Ok(())
    })?;
    Ok((bytes, sum))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{Change, Document, LoadOptions, StoreOptions, load};

    #[test]
    fn each_index_that_disagrees_with_the_data_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), &StoreOptions::default()).unwrap();
        let mut transaction = store.begin().unwrap();
        let text = "<urn:a> <urn:p> <urn:b> <urn:g> .\n<urn:b> <urn:p> <urn:b> .";
        let documents = [Ok(Document::new("a.nq", text.as_bytes()))];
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
            *run = run.apply(&mut vec![Change { row: run.block(0).unwrap().row_at(0), present: false }]).unwrap()
        };
        assert!(problems(&|_, table| shorten(&mut table.halves[1].run)).contains("not its rows by object"));
        assert!(problems(&|_, table| shorten(&mut table.halves[0].run)).contains("a term too many"));
        assert!(problems(&|_, table| table.halves[1].keys = Default::default()).contains("index lacks a term"));
        assert!(problems(&|snapshot, _| snapshot.quads += 1).starts_with("the counts of quads"));
        for (directory, name) in ["of subjects", "of objects", "of graphs", "counts of quads"].into_iter().enumerate() {
            assert!(problems(&|snapshot, _| shorten(&mut snapshot.directories[directory])).contains(name));
        }
    }
}
