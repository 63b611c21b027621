//! The kinds of derived table: how each is estimated, built and patched.
//!
//! Both kinds are defined by branches, which a `walker` matches from one term at a time. A build walks from every
//! candidate term. A patch compares the `sources` of two versions, finds the terms whose matches can have changed, and
//! walks from just those.

mod effort;
mod extvp;
mod group;
mod sources;
mod walker;

use std::sync::Arc;

pub(crate) use effort::{Effort, Stop};
pub(crate) use extvp::ExtVp;
use sources::Changes;
pub(crate) use sources::Sources;
use tropism_query::{Correlation, Group, Star};
use tropism_storage::{Result, Row, Run, Snapshot, TermId, Version};

/// An estimate walks from this many rows, taken from at most `SAMPLED_BLOCKS` blocks.
const SAMPLED_ROWS: usize = 512;
const SAMPLED_BLOCKS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Definition {
    ExtVp(Arc<Correlation>),
    Group(Arc<Star>),
}

/// What a table would be, going by a sample.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Estimate {
    /// The share of the reduced predicate's rows, or of the key's, that it keeps.
    pub selectivity: f64,
    pub bytes: u64,
    /// Whether the bytes are those of a real build.
    pub is_exact: bool,
    /// The [`Effort`] of building it.
    pub effort: u64,
}

#[derive(Clone)]
pub(crate) enum Content {
    ExtVp(ExtVp),
    Group(Group),
}

/// A table as it is for one version of its predicates.
#[derive(Clone)]
pub(crate) struct State {
    pub content: Content,
    pub sources: Sources,
    /// A version that has those sources.
    pub version: Version,
    /// How many rows it has gained or lost in memory since it was written.
    pub patched: u64,
}

impl Definition {
    /// One per pattern, with the reduced predicate or the key's first.
    pub(crate) fn predicates(&self) -> Vec<TermId> {
        match self {
            Self::ExtVp(join) => [vec![join.reduced.predicate], join.by.predicates()].concat(),
            Self::Group(star) => {
                let columns = star.columns.iter().flat_map(|column| column.branch.predicates());
                star.key.map(|key| key.predicate).into_iter().chain(columns).collect()
            }
        }
    }

    pub(crate) fn estimate(&self, snapshot: &Snapshot, effort: &mut Effort) -> Result<Estimate, Stop> {
        let sources = Sources::of(snapshot, self.predicates());
        match self {
            Self::ExtVp(join) => ExtVp::estimate(join, &sources, effort),
            Self::Group(star) => group::estimate(star, &sources, effort),
        }
    }

    pub(crate) fn build(&self, id: u64, snapshot: &Snapshot, effort: &mut Effort) -> Result<State, Stop> {
        let sources = Sources::of(snapshot, self.predicates());
        let content = match self {
            Self::ExtVp(join) => Content::ExtVp(ExtVp::build(join, snapshot, &sources, effort)?),
            Self::Group(star) => Content::Group(group::build(id, star, snapshot, &sources, effort)?),
        };
        Ok(State { content, sources, version: snapshot.version(), patched: 0 })
    }
}

impl State {
    /// The same table for another version.
    pub(crate) fn patch(&self, snapshot: &Snapshot, effort: &mut Effort) -> Result<Self, Stop> {
        let changes = Changes::between(&self.sources, snapshot, effort)?;
        let (content, patched) = match &self.content {
            Content::ExtVp(table) => {
                table.patch(&changes, snapshot, effort).map(|(table, rows)| (Content::ExtVp(table), rows))
            }
            Content::Group(table) => {
                group::patch(table, &changes, effort).map(|(table, rows)| (Content::Group(table), rows))
            }
        }?;
        Ok(Self { content, sources: changes.new, version: snapshot.version(), patched: self.patched + patched })
    }

    /// The same table with nothing left in memory.
    pub(crate) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        let content = match &self.content {
            Content::ExtVp(table) => Content::ExtVp(table.written(snapshot)?),
            Content::Group(table) => {
                let cells = table.cells.iter().map(Run::written).collect::<Result<_>>()?;
                Content::Group(Group { rows: table.rows.written()?, cells, ..table.clone() })
            }
        };
        Ok(Self { content, patched: 0, ..self.clone() })
    }
}

impl Content {
    pub(crate) fn definition(&self) -> Definition {
        match self {
            Self::ExtVp(table) => Definition::ExtVp(Arc::clone(&table.correlation)),
            Self::Group(table) => Definition::Group(Arc::clone(&table.star)),
        }
    }

    pub(crate) fn rows(&self) -> u64 {
        match self {
            Self::ExtVp(table) => table.rows,
            Self::Group(table) => table.rows.rows(),
        }
    }

    /// Its size on disk, if it is written.
    pub(crate) fn bytes(&self) -> u64 {
        match self {
            Self::ExtVp(table) => {
                table.terms.stored_bytes() + table.copy.as_ref().map_or(0, |copy| copy.stored_bytes())
            }
            Self::Group(table) => table.cells.iter().chain([&table.rows]).map(|run| run.stored_bytes()).sum(),
        }
    }

    /// Reads all of it into the cache, which also checks it.
    pub(crate) fn read(&self) -> Result<()> {
        let read = |run: &Arc<Run>| (0..run.blocks()).try_for_each(|index| run.block(index).map(drop));
        match self {
            Self::ExtVp(table) => {
                table.terms.get()?;
                let sides = table.copy.iter().flat_map(|copy| tropism_storage::Side::BOTH.map(|side| (copy, side)));
                sides.into_iter().try_for_each(|(copy, side)| copy.terms(side).and_then(|_| read(copy.by(side))))
            }
            Self::Group(table) => table.cells.iter().chain([&table.rows]).try_for_each(read),
        }
    }
}

/// Rows from all over a run, evenly spaced, or all of them if there are few.
fn sample(run: &Run) -> Result<Vec<Row>> {
    let (mut rows, blocks) = (Vec::new(), run.blocks().min(SAMPLED_BLOCKS));
    for number in 0..blocks {
        let block = run.block((2 * number + 1) * run.blocks() / (2 * blocks))?;
        let (all, wanted) = (block.values().len(), block.values().len().min(SAMPLED_ROWS / blocks));
        rows.extend((0..wanted).map(|index| block.row_at((2 * index + 1) * all / (2 * wanted))));
    }
    Ok(rows)
}
