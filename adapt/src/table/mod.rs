//! The kinds of derived table: how each is estimated, built and patched.
//!
//! ExtVP tables and groups are defined by branches, which a `walker` matches from one term at a time. A build walks from every
//! candidate term. A patch compares the `sources` of two versions, finds the terms whose matches can have changed, and
//! walks from just those. A `replica` takes its rows from the other nodes, and its patches from the cluster's log.

mod effort;
mod extvp;
mod group;
mod replica;
mod sources;
mod walker;

use std::sync::Arc;

pub(crate) use effort::{Effort, Stop};
pub(crate) use extvp::ExtVp;
pub(crate) use replica::{Edge, Replica};
use sources::Changes;
pub(crate) use sources::Sources;
use tropism_query::{Correlation, Group, Peers, Star};
use tropism_storage::{Result, Row, Run, Side, Snapshot, Table, TermId, Version};

/// An estimate walks from this many rows, taken from at most `SAMPLED_BLOCKS` blocks.
const SAMPLED_ROWS: usize = 512;
const SAMPLED_BLOCKS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Definition {
    ExtVp(Arc<Correlation>),
    Group(Arc<Star>),
    Replica(Arc<Edge>),
}

/// What tables are made from: one version of this node's data, and in a cluster the way to the rest.
pub struct Basis {
    /// In a cluster, it also has the other nodes' terms.
    pub snapshot: Arc<Snapshot>,
    /// The other nodes, if this one lacks some shards.
    pub peers: Option<Arc<dyn Peers>>,
}

impl Basis {
    pub(crate) fn peers(&self) -> Option<&dyn Peers> {
        self.peers.as_deref()
    }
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
    Replica(Replica),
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
    /// One per pattern, with the reduced predicate, the key's or the replica's own first.
    pub(crate) fn predicates(&self) -> Vec<TermId> {
        match self {
            Self::ExtVp(join) => [vec![join.reduced.predicate], join.by.predicates()].concat(),
            Self::Group(star) => {
                let columns = star.columns.iter().flat_map(|column| column.branch.predicates());
                star.key.map(|key| key.predicate).into_iter().chain(columns).collect()
            }
            Self::Replica(edge) => edge.route().iter().rev().map(|hop| hop.end.predicate).collect(),
        }
    }

    /// The predicates and aliases whose tables on this node it is computed from.
    fn inputs(&self) -> Vec<TermId> {
        if let Self::Replica(edge) = self { Vec::from_iter(edge.parent) } else { self.predicates() }
    }

    /// The replicas that it cannot do without.
    pub(crate) fn aliases(&self) -> Vec<TermId> {
        self.inputs().into_iter().filter(|input| input.as_alias().is_some()).collect()
    }

    /// Whether `snapshot` has those replicas. One that is left out is not thereby empty.
    pub(crate) fn is_grounded_in(&self, snapshot: &Snapshot) -> bool {
        self.aliases().into_iter().all(|alias| snapshot.aliases.has(alias))
    }

    /// Whether it takes nothing from other nodes, and so can be checked against the store after a restart.
    pub(crate) fn is_local(&self) -> bool {
        !matches!(self, Self::Replica(_)) && self.aliases().is_empty()
    }

    fn sources(&self, snapshot: &Snapshot) -> Result<Sources, Stop> {
        match self.is_grounded_in(snapshot) {
            true => Ok(Sources::of(snapshot, self.inputs())),
            false => Err(tropism_storage::Error::unavailable("a replica that it reads is behind").into()),
        }
    }

    pub(crate) fn estimate(&self, snapshot: &Snapshot, effort: &mut Effort) -> Result<Estimate, Stop> {
        let sources = self.sources(snapshot)?;
        match self {
            Self::ExtVp(join) => ExtVp::estimate(join, &sources, effort),
            Self::Group(star) => group::estimate(star, &sources, effort),
            Self::Replica(edge) => edge.estimate(snapshot, &sources),
        }
    }

    pub(crate) fn build(&self, id: u64, basis: &Basis, effort: &mut Effort) -> Result<State, Stop> {
        let snapshot = &basis.snapshot;
        let sources = self.sources(&basis.snapshot)?;
        let content = match self {
            Self::ExtVp(join) => Content::ExtVp(ExtVp::build(join, snapshot, &sources, effort)?),
            Self::Group(star) => Content::Group(group::build(id, star, snapshot, &sources, effort)?),
            Self::Replica(edge) => Content::Replica(Replica::build(edge, basis, &sources, effort)?),
        };
        Ok(State { content, sources, version: snapshot.version(), patched: 0 })
    }
}

impl State {
    pub(crate) fn is_right_for(&self, snapshot: &Snapshot) -> bool {
        self.sources.are_in(snapshot)
            && !matches!(&self.content, Content::Replica(replica) if !replica.is_right_for(self.version, snapshot))
    }

    /// The same table for a later version. Only a replica needs `peers`.
    pub(crate) fn patch(
        &self,
        snapshot: &Snapshot,
        peers: Option<&dyn Peers>,
        effort: &mut Effort,
    ) -> Result<Self, Stop> {
        let sources = self.content.definition().sources(snapshot)?;
        let changes = |effort: &mut Effort| Changes::between(&self.sources, snapshot, effort);
        let (content, patched) = match &self.content {
            Content::ExtVp(table) => {
                table.patch(&changes(effort)?, snapshot, effort).map(|(table, rows)| (Content::ExtVp(table), rows))
            }
            Content::Group(table) => {
                group::patch(table, &changes(effort)?, effort).map(|(table, rows)| (Content::Group(table), rows))
            }
            Content::Replica(table) => table
                .patch(self.version, &self.sources, snapshot, peers, effort)
                .map(|(table, rows)| (Content::Replica(table), rows)),
        }?;
        Ok(Self { content, sources, version: snapshot.version(), patched: self.patched + patched })
    }

    /// The same table with nothing left in memory.
    pub(crate) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        let content = match &self.content {
            Content::ExtVp(table) => Content::ExtVp(table.written(snapshot)?),
            Content::Replica(table) => Content::Replica(table.written(snapshot)?),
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
            Self::Replica(table) => Definition::Replica(Arc::clone(&table.edge)),
        }
    }

    pub(crate) fn rows(&self) -> u64 {
        match self {
            Self::ExtVp(table) => table.rows,
            Self::Group(table) => table.rows.rows(),
            Self::Replica(replica) => replica.table.rows(),
        }
    }

    /// Its size on disk, if it is written.
    pub(crate) fn bytes(&self) -> u64 {
        match self {
            Self::ExtVp(table) => {
                table.terms.stored_bytes() + table.copy.as_ref().map_or(0, |copy| copy.stored_bytes())
            }
            Self::Group(table) => table.cells.iter().chain([&table.rows]).map(|run| run.stored_bytes()).sum(),
            Self::Replica(table) => table.bytes(),
        }
    }

    /// Reads all of it into the cache, which also checks it.
    pub(crate) fn read(&self) -> Result<()> {
        match self {
            Self::ExtVp(table) => {
                table.terms.get().and_then(|_| table.copy.iter().try_for_each(|copy| read_table(copy)))
            }
            Self::Group(table) => table.cells.iter().chain([&table.rows]).try_for_each(|run| read_run(run)),
            Self::Replica(table) => table.read(),
        }
    }
}

fn read_run(run: &Run) -> Result<()> {
    (0..run.blocks()).try_for_each(|index| run.block(index).map(drop))
}

fn read_table(table: &Table) -> Result<()> {
    Side::BOTH.into_iter().try_for_each(|side| table.terms(side).and_then(|_| read_run(table.by(side))))
}

/// Rows from all over a run, evenly spaced, or all of them if there are few.
pub(crate) fn sample(run: &Run) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    let blocks = run.blocks().min(SAMPLED_BLOCKS);
    for number in 0..blocks {
        let block = run.block((2 * number + 1) * run.blocks() / (2 * blocks))?;
        let all = block.values().len();
        let wanted = block.values().len().min(SAMPLED_ROWS / blocks);
        rows.extend((0..wanted).map(|index| block.row_at((2 * index + 1) * all / (2 * wanted))));
    }
    Ok(rows)
}
