//! A table's contents together with the data that they are right for.

use std::sync::Arc;

use tropism_query::Peers;
use tropism_storage::{Error, Result, Run, Side, Snapshot, TermId, Version};

use crate::cluster::ReadView;
use crate::kind::{Advance, BuildError, Content, Definition, Effort, Estimate, Inputs};

impl Definition {
    /// The aliases among its inputs: the derived tables that it is built on.
    pub(crate) fn aliases(&self) -> Vec<TermId> {
        self.inputs().into_iter().filter(|input| input.as_alias().is_some()).collect()
    }

    /// Whether `snapshot` has those tables. One that is left out is not thereby empty.
    pub(crate) fn is_grounded_in(&self, snapshot: &Snapshot) -> bool {
        self.aliases().into_iter().all(|alias| snapshot.aliases.has(alias))
    }

    /// Whether it takes nothing from other nodes, and so can be checked against the store after a restart.
    pub(crate) fn is_local(&self) -> bool {
        !self.reads_peers() && self.aliases().is_empty()
    }

    fn inputs_in(&self, snapshot: &Snapshot) -> Result<Inputs> {
        if !self.is_grounded_in(snapshot) {
            return Err(Error::unavailable("a table that it is built on is behind"));
        }
        Ok(Inputs::of(snapshot, self.inputs()))
    }

    pub(crate) fn estimate(&self, snapshot: &Snapshot, effort: &mut Effort) -> Result<Estimate, BuildError> {
        self.estimate_from(snapshot, &self.inputs_in(snapshot)?, effort)
    }
}

/// A table as it is for one version of its inputs.
#[derive(Clone)]
pub(crate) struct TableVersion {
    pub content: Content,
    pub inputs: Inputs,
    /// A version of the store that has those inputs.
    pub version: Version,
    /// How many rows it has gained or lost in memory since it was written.
    pub patched_rows: u64,
}

/// The size on disk of a table that is written.
pub(super) fn stored_bytes(content: &Content) -> u64 {
    let stored = content.stored();
    let tables = stored.tables.iter().map(|table| table.stored_bytes());
    let sets = stored.sets.iter().map(|set| set.stored_bytes());
    let runs = stored.runs.iter().map(|run| run.stored_bytes());
    let wide_tables = stored.wide_tables.iter().map(|table| table.bytes());
    tables.chain(sets).chain(runs).chain(wide_tables).sum()
}

fn read_run(run: &Run) -> Result<()> {
    (0..run.blocks()).try_for_each(|index| run.block(index).map(drop))
}

impl TableVersion {
    pub(crate) fn build(definition: &Definition, view: &ReadView, effort: &mut Effort) -> Result<Self, BuildError> {
        let inputs = definition.inputs_in(&view.snapshot)?;
        let content = definition.build(view, &inputs, effort)?;
        Ok(Self { content, inputs, version: view.snapshot.version(), patched_rows: 0 })
    }

    pub(crate) fn bytes(&self) -> u64 {
        stored_bytes(&self.content)
    }

    pub(crate) fn is_right_for(&self, snapshot: &Snapshot) -> bool {
        self.inputs.are_in(snapshot) && self.content.is_right_for(self.version, snapshot)
    }

    /// The same table for a later version.
    pub(super) fn patch(
        &self,
        snapshot: &Snapshot,
        peers: Option<&Arc<dyn Peers>>,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        let inputs = self.content.definition().inputs_in(snapshot)?;
        let advance = Advance { from_version: self.version, from_inputs: &self.inputs, to: snapshot, peers };
        let patched = self.content.patch(&advance, effort)?;
        let patched_rows = self.patched_rows + patched.changed_rows;
        Ok(Self { content: patched.table, inputs, version: snapshot.version(), patched_rows })
    }

    /// The same table with nothing left in memory.
    pub(crate) fn written(&self, snapshot: &Snapshot) -> Result<Self> {
        Ok(Self { content: self.content.written(snapshot)?, patched_rows: 0, ..self.clone() })
    }

    /// Reads all of it into the cache, which also verifies its checksums.
    pub(crate) fn read(&self) -> Result<()> {
        let stored = self.content.stored();
        for set in &stored.sets {
            set.get()?;
        }
        for table in &stored.tables {
            for side in Side::BOTH {
                table.terms(side)?;
                read_run(table.by(side))?;
            }
        }
        for table in &stored.wide_tables {
            (0..table.blocks()).try_for_each(|index| table.block(index).map(drop))?;
        }
        stored.runs.iter().try_for_each(|run| read_run(run))
    }
}
