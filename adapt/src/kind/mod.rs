//! The seam: what a kind of derived table must say about itself.
//!
//! A kind is one folder that implements [`Kind`], and one line in `kinds.rs`. The budget, the trials, the maintenance,
//! the persistence and the operator's commands are written once, against the type-erased [`Definition`] and
//! [`Content`]. The other modules here are what a kind works with: the `inputs` that it is computed from, the `effort`
//! that bounds its work, the `lookup` of its tables while a query is planned, and the `describer` that names terms.
//! A resident table also has the `room` that it may take, and turns of `growth`.

mod describer;
mod effort;
mod erased;
mod fetch;
mod growth;
mod inputs;
mod lookup;
mod proposal;
mod room;
mod sampling;

use std::hash::Hash;

pub(crate) use describer::{Describer, RowVisitor, variable_name};
pub(crate) use effort::{BuildError, Effort, PATCH_EFFORT};
pub(crate) use erased::{Content, Definition, RegisteredKind};
pub(crate) use fetch::{fetch_table, reachable};
pub(crate) use growth::Growth;
pub(crate) use inputs::{Advance, Delta, Inputs};
pub(crate) use lookup::{Anchor, ReadyContent, TableLookup, Tables};
pub(crate) use proposal::{Coverage, Estimate, Hotspot, Proposal};
pub(crate) use room::MemoryRoom;
pub(crate) use sampling::sample_rows;
use tropism_query::{JoinPattern, PlanPart, Rewrite, TermNamer, Usage};
use tropism_storage::{Derived, Result, Snapshot, Table, TermId, Version, WireFormat};

use crate::cluster::ReadView;
use crate::options::Technique;

/// A table after a patch.
pub(crate) struct Patched<T> {
    pub table: T,
    /// How many rows the patch added or removed in memory.
    pub changed_rows: u64,
}

impl<T> Patched<T> {
    pub(crate) fn map<U>(self, wrap: impl FnOnce(T) -> U) -> Patched<U> {
        Patched { table: wrap(self.table), changed_rows: self.changed_rows }
    }
}

/// How a table is listed.
pub(crate) struct Outline {
    /// A word for its layout, such as `bitmap`.
    pub form: &'static str,
    pub rows: u64,
    /// How many rows it was chosen from, for its selectivity.
    pub out_of: Option<u64>,
}

/// A kind of derived table.
///
/// The type that implements this is the kind's *definition*: it says what one table is a table of, and two equal
/// definitions are the same table. It is saved through [`WireFormat`], so its layout must stay readable.
pub(crate) trait Kind: WireFormat + Eq + Hash + Send + Sync + 'static {
    /// The word for it in listings and on disk.
    const NAME: &'static str;
    /// The words of `adapt-techniques` that allow it.
    const TECHNIQUES: &'static [Technique];
    /// Whether a plan that reads a table makes no row in vain, so that statistics could not prune it further.
    const LEAVES_NOTHING_TO_PRUNE: bool = false;
    /// Whether its tables live in memory, and stand in for whole queries or subqueries. Such a table starts empty and
    /// grows, so it costs nothing to build, and comes before the others.
    const IS_RESIDENT: bool = false;

    /// The contents of one table, at one version. It is never changed: a patch makes another that shares its blocks.
    type Table: Send + Sync + 'static;

    // 1. Which candidates does the workload suggest, and what would each save and cost?

    /// The tables that would speed `hotspot` up, by those of [`Self::TECHNIQUES`] that are `allowed`.
    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], snapshot: &Snapshot) -> Option<Proposal<Self>>;

    /// What the table would come to, going by a sample.
    fn estimate(&self, snapshot: &Snapshot, inputs: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError>;

    // 2. How is a table built?

    /// The predicate of each pattern in the definition, the principal one first.
    fn predicates(&self) -> Vec<TermId>;

    /// The predicates and aliases whose tables on this node it is computed from. A commit that changes none of them
    /// leaves it right.
    fn inputs(&self) -> Vec<TermId> {
        self.predicates()
    }

    /// Whether the table takes rows from other nodes. If so it is not saved, since nothing on this node's disk could
    /// show that it is still right.
    fn reads_peers(&self) -> bool {
        false
    }

    /// Writes the table as a stream, within [`Effort::memory`]. It must [`Effort::spend`] as it goes, which is also
    /// where it is cancelled.
    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<Self::Table, BuildError>;

    /// Whether a resident table wants a turn of [`Self::grow`].
    fn has_growth(_table: &Self::Table) -> bool {
        false
    }

    /// The same table with more in it.
    fn grow(&self, _table: &Self::Table, _growth: &Growth<'_>) -> Option<Self::Table> {
        None
    }

    // 3. How does it follow later commits?

    /// The table for a later version, with the difference held in memory. On [`BuildError::TooMuchWork`] it is built
    /// again.
    fn patch(
        &self,
        table: &Self::Table,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<Self::Table>, BuildError>;

    /// Whether a table that is right for `version` is right for `snapshot`, given that their inputs are the same.
    fn is_right_for(_table: &Self::Table, _version: Version, _snapshot: &Snapshot) -> bool {
        true
    }

    // 4. Which part of a plan can it answer?

    /// The key under which [`Tables`] finds it.
    fn anchor(&self) -> Option<Anchor>;

    /// Adds the ways in which the kind's `tables` can serve `part`. The planner weighs them by cost.
    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>);

    /// The predicate that the table stands in for, if plans and other definitions read it through an alias.
    fn stands_in_for(&self) -> Option<TermId> {
        None
    }

    /// What that alias reads.
    fn aliased_table(_table: &Self::Table) -> Option<std::sync::Arc<Table>> {
        None
    }

    // 5. How is it stored, and how is it described to a person?

    /// Everything that the table has on disk. Its size and its check for damage follow from this.
    fn stored(table: &Self::Table) -> Derived;

    /// What a resident table has in memory. It takes those bytes from the [`MemoryRoom`].
    fn resident_bytes(_table: &Self::Table) -> u64 {
        0
    }

    /// The reverse of [`Self::stored`], after a restart. With `None` the table is dropped.
    fn restore(&self, stored: Derived) -> Option<Self::Table>;

    /// The same table with its patches written to disk.
    fn written(table: &Self::Table, snapshot: &Snapshot) -> Result<Self::Table>;

    /// The definition as a query. Its `Usage::Read` variables are the table's columns.
    fn pattern(&self) -> JoinPattern;

    /// The definition as an operator reads it, where [`Self::pattern`] does not say all.
    fn sparql(&self, describer: &mut Describer<'_>) -> Result<String> {
        describer.sparql(&self.pattern())
    }

    /// Its form and its rows.
    fn outline(&self, table: &Self::Table, snapshot: &Snapshot) -> Outline;

    /// Whether each row has a count of matches after its columns.
    const COUNTS_MATCHES: bool = false;

    /// The headings of its columns, which name the variables of its SPARQL.
    fn headings(&self) -> Vec<String> {
        let read = (0..).zip(self.pattern().variables).filter(|(_, usage)| *usage == Usage::Read);
        let matches = Self::COUNTS_MATCHES.then(|| "matches".into());
        read.map(|(variable, _)| variable_name(variable)).chain(matches).collect()
    }

    /// Visits its rows in order, until the visitor has had enough.
    fn visit_rows(&self, table: &Self::Table, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()>;

    /// The sides on which its two patterns meet, such as `OS`, if it is a semi-join.
    fn correlation(&self) -> Option<&'static str> {
        None
    }

    /// Its name in `explain`.
    fn label(&self, id: u64, _term: TermNamer<'_>) -> String {
        format!("{} {id}", Self::NAME)
    }
}
