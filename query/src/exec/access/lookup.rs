//! An index lookup: the values of a key in one table, as the graphs in scope show them.

use tropism_storage::{RunCursor, TermId};

use crate::algebra::VarOrTerm;
use crate::error::Result;
use crate::plan::Probe;
use crate::rows::flow::{Flow, into_result};
use crate::scope::Scope;

pub(crate) struct Lookup<'a> {
    pub key: VarOrTerm,
    cursor: RunCursor,
    scope: Option<&'a Scope>,
    scratch: Vec<TermId>,
}

impl<'a> Lookup<'a> {
    pub(crate) fn new(probe: &'a Probe) -> Self {
        let cursor = probe.table.by(probe.access.side).cursor();
        Self { key: probe.key, cursor, scope: probe.scope.as_ref(), scratch: Vec::new() }
    }

    /// Passes the distinct values in increasing order, a block's worth at a time.
    #[inline]
    pub(crate) fn values(&mut self, key: TermId, mut visit: impl FnMut(&[TermId]) -> Flow) -> Flow {
        let mut previous = TermId::NONE;
        for index in self.cursor.blocks_of(key) {
            let block = self.cursor.block(index)?;
            let rows = block.rows_of(key);
            match self.scope {
                // The table has just one graph, so the block's own values are distinct and need no copy.
                None => visit(&block.values()[rows])?,
                Some(scope) => {
                    // A triple that is in several graphs has adjacent rows, perhaps across blocks, and counts once.
                    let in_scope =
                        rows.filter(|row| scope.contains(block.graphs().at(*row))).map(|row| block.values()[row]);
                    self.scratch.clear();
                    self.scratch.extend(in_scope.filter(|value| std::mem::replace(&mut previous, *value) != *value));
                    visit(&self.scratch)?;
                }
            }
        }
        Ok(())
    }

    /// At least the number of values, and found without reading them.
    #[inline]
    pub(crate) fn bound(&mut self, key: TermId) -> Result<u64> {
        Ok(self.cursor.count(key)?)
    }

    #[inline]
    pub(crate) fn count(&mut self, key: TermId) -> Result<u64> {
        if self.scope.is_none() {
            return self.bound(key);
        }
        let mut count = 0;
        into_result(self.values(key, |values| {
            count += values.len() as u64;
            Ok(())
        }))?;
        Ok(count)
    }

    #[inline]
    pub(crate) fn contains(&mut self, key: TermId, value: TermId) -> Result<bool> {
        Ok(self.cursor.contains(key, value, |graph| self.scope.is_none_or(|scope| scope.contains(graph)))?)
    }
}
