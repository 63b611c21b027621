//! What a transaction does, in ids, and how a snapshot takes it in.

use std::fmt;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::directory::{Directory, resize_graphs};
use crate::run::{Change, Row};
use crate::{Receipt, Result, Side, Snapshot, Table, TermId};

/// The number of a commit, and of the state that it leaves.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Version(pub u64);

impl Version {
    /// The version after it.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A quad of ids, ordered as the tables are.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Quad {
    /// An IRI.
    pub predicate: TermId,
    /// An IRI or a blank node.
    pub subject: TermId,
    /// Any term.
    pub object: TermId,
    /// An IRI or a blank node, or [`TermId::NONE`] for the default graph.
    pub graph: TermId,
}

impl Quad {
    /// The quad of a row whose key is its subject.
    pub fn of(predicate: TermId, Row { key, value, graph }: Row) -> Self {
        Self { predicate, subject: key, object: value, graph }
    }
}

/// How many quads a transaction really added and removed.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Changes {
    /// Quads that were not there when they were inserted.
    pub added: u64,
    /// Quads that were there when they were removed.
    pub removed: u64,
}

impl std::iter::Sum for Changes {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            added: sum.added + part.added,
            removed: sum.removed + part.removed,
        })
    }
}

/// One step of a commit.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Edit {
    /// New encoded terms. They get their ids from this order.
    Terms(Vec<String>),
    Insert(Vec<Quad>),
    Remove(Vec<Quad>),
    CreateGraphs(Vec<TermId>),
    /// Forgets graphs that are empty.
    DropGraphs(Vec<TermId>),
    /// It is a list as the others are, so that an edit keeps the size that it has in format 1.
    Receipts(Vec<Receipt>),
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Commit {
    pub version: Version,
    pub edits: Vec<Edit>,
}

impl Commit {
    /// About how many rows it adds to the patches of one run. An empty one still lengthens the log.
    pub(crate) fn weight(&self) -> usize {
        self.edits.iter().map(Edit::weight).sum::<usize>().max(1)
    }
}

impl Edit {
    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Terms(terms) => terms.iter().map(|term| term_weight(term)).sum(),
            Self::Insert(quads) | Self::Remove(quads) => quads.len(),
            Self::CreateGraphs(graphs) | Self::DropGraphs(graphs) => graphs.len(),
            Self::Receipts(_) => 0,
        }
    }
}

/// A long term counts as the quads that would take as much memory.
pub(crate) fn term_weight(term: &str) -> usize {
    1 + term.len() / 256
}

impl Snapshot {
    /// Repeats the commits that followed an earlier snapshot with the same content.
    ///
    /// Quads are gathered across commits and set together, so many small commits cost what one large one does.
    pub(crate) fn replay(&mut self, commits: &[Arc<Commit>]) -> Result<()> {
        let Some(last) = commits.last() else { return Ok(()) };
        self.version = last.version;
        let mut terms = Vec::new();
        let mut quads = HashMap::default();
        for edit in commits.iter().flat_map(|commit| &commit.edits) {
            match edit {
                Edit::Terms(new) => {
                    for term in new {
                        terms.push(self.dictionary.push(term)?);
                    }
                }
                Edit::Insert(list) => quads.extend(list.iter().map(|quad| (*quad, true))),
                Edit::Remove(list) => quads.extend(list.iter().map(|quad| (*quad, false))),
                Edit::Receipts(receipts) => receipts.iter().for_each(|receipt| self.receipts.add(*receipt)),
                Edit::CreateGraphs(graphs) => self.set_graphs(graphs, true)?,
                Edit::DropGraphs(graphs) => {
                    self.settle(std::mem::take(&mut quads))?;
                    self.set_graphs(graphs, false)?;
                }
            }
        }
        self.dictionary.index(terms)?;
        self.settle(quads)
    }

    /// Gives each quad its last state. One that came and went still brought its graph into being.
    fn settle(&mut self, quads: HashMap<Quad, bool>) -> Result<()> {
        let graphs: HashSet<TermId> = quads.keys().map(|quad| quad.graph).filter(|graph| !graph.is_none()).collect();
        self.set_graphs(&Vec::from_iter(graphs), true)?;
        for present in [true, false] {
            let listed = quads.iter().filter(|(_, state)| **state == present);
            self.set_quads(&mut listed.map(|(quad, _)| *quad).collect(), present)?;
        }
        Ok(())
    }

    pub(crate) fn set_graphs(&mut self, graphs: &[TermId], exists: bool) -> Result<()> {
        let sizes = &mut self.directories[Directory::GraphSizes as usize];
        *sizes = resize_graphs(sizes, graphs.iter().map(|graph| (*graph, ())), |size, ()| match exists {
            true => size.or(Some(0)),
            false => size.filter(|size| *size > 0),
        })?;
        Ok(())
    }

    /// Inserts or removes `quads`, and leaves in the list those that made a difference.
    pub(crate) fn set_quads(&mut self, quads: &mut Vec<Quad>, present: bool) -> Result<()> {
        quads.sort_unstable();
        quads.dedup();
        let mut effective = Vec::with_capacity(quads.len());
        let mut listings: [Vec<Change>; 3] = Default::default();
        for group in quads.chunk_by(|a, b| a.predicate == b.predicate) {
            self.set_in_table(group, present, &mut effective, &mut listings)?;
        }
        for (directory, mut changes) in self.directories.iter_mut().zip(listings) {
            changes.sort_unstable();
            *directory = directory.apply(&mut changes)?;
        }
        let mut counts = HashMap::<TermId, u64>::default();
        for quad in effective.iter().filter(|quad| !quad.graph.is_none()) {
            *counts.entry(quad.graph).or_default() += 1;
        }
        let adjust = |size: u64, count: u64| if present { size + count } else { size.saturating_sub(count) };
        let sizes = &mut self.directories[Directory::GraphSizes as usize];
        *sizes = resize_graphs(sizes, counts, |size, count| Some(adjust(size.unwrap_or(0), count)))?;
        self.quads = adjust(self.quads, effective.len() as u64);
        *quads = effective;
        Ok(())
    }

    /// `quads` are sorted and share a predicate. Adds to `listings` what the first three directories must do.
    fn set_in_table(
        &mut self,
        quads: &[Quad],
        present: bool,
        effective: &mut Vec<Quad>,
        listings: &mut [Vec<Change>; 3],
    ) -> Result<()> {
        let predicate = quads[0].predicate;
        let mut table = self.table(predicate).map_or_else(|| Table::empty(&self.pages), |table| Table::clone(table));
        let row = |quad: &Quad| Row { key: quad.subject, value: quad.object, graph: quad.graph };
        let mut forward: Vec<Change> = quads.iter().map(|quad| Change { row: row(quad), present }).collect();
        let subjects = table.halves[0].apply(&self.pages, &mut forward)?;
        if forward.is_empty() {
            return Ok(());
        }
        let mut backward: Vec<Change> =
            forward.iter().map(|change| Change { row: change.row.flipped(), present }).collect();
        backward.sort_unstable();
        let objects = table.halves[1].apply(&self.pages, &mut backward)?;

        for (listing, keys) in listings.iter_mut().zip([subjects, objects]) {
            listing.extend(keys.into_iter().map(|(key, present)| Change { row: Row::pair(key, predicate), present }));
        }
        let named = forward.iter().filter(|change| !change.row.graph.is_none());
        let mut members: Vec<(TermId, TermId)> = named.map(|change| (change.row.graph, change.row.key)).collect();
        members.sort_unstable();
        members.dedup();
        for (graph, subject) in members {
            if present || !table.by(Side::Subject).any(subject, |row| Ok(row.graph == graph))? {
                let row = Row { key: graph, value: predicate, graph: subject };
                listings[Directory::GraphContents as usize].push(Change { row, present });
            }
        }

        effective.extend(forward.iter().map(|change| Quad::of(predicate, change.row)));
        table.changed = self.version;
        if table.rows() == 0 {
            self.tables.remove_mut(&predicate);
        } else {
            self.tables.insert_mut(predicate, Arc::new(table));
        }
        Ok(())
    }
}
