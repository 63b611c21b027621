//! The quads that the latest commits changed, on all shards. Adaptation's replicas follow the writes from these.

use std::collections::{BTreeMap, VecDeque};

use tropism_storage::{ChangeCounts, Operation, Quad, Row, RowChange, TermId, Version, WireFormat};

use crate::metadata::command::{CommitBody, CommitCommand};

/// The oldest commits are forgotten beyond this many quads, with each commit counted as one more.
const MAX_QUADS: usize = 1 << 16;

/// A quad that a commit inserted or removed.
struct QuadChange {
    quad: Quad,
    is_inserted: bool,
}

/// An unbroken sequence of commits.
#[derive(Default)]
pub(crate) struct RecentChanges {
    /// The version before the first.
    start: u64,
    commits: VecDeque<Vec<QuadChange>>,
    /// What counts toward [`MAX_QUADS`].
    quads: usize,
}

/// `None` if the log does not say which quads changed.
fn changed_quads(commit: &CommitCommand) -> Option<Vec<QuadChange>> {
    let mut changed = Vec::new();
    if commit.changes == ChangeCounts::default() {
        return Some(changed);
    }
    let CommitBody::Logged(operations) = &commit.body else { return None };
    for operation in Vec::from_wire(operations).ok()? {
        match operation {
            Operation::Insert(quads) => {
                changed.extend(quads.into_iter().map(|quad| QuadChange { quad, is_inserted: true }))
            }
            Operation::Remove(quads) => {
                changed.extend(quads.into_iter().map(|quad| QuadChange { quad, is_inserted: false }))
            }
            Operation::Intern(_) | Operation::Create(_) | Operation::Save => {}
            _ => return None,
        }
    }
    Some(changed)
}

impl RecentChanges {
    /// Adds the next commit.
    pub(crate) fn record(&mut self, commit: &CommitCommand) {
        // After a gap, as when a snapshot was installed, the sequence starts again.
        if commit.base.0 != self.start + self.commits.len() as u64 {
            *self = Self { start: commit.base.0, ..Self::default() };
        }
        let Some(changed) = changed_quads(commit) else {
            // Nobody can follow the writes across a commit whose quads are not known.
            *self = Self { start: commit.base.next().0, ..Self::default() };
            return;
        };
        self.quads += changed.len() + 1;
        self.commits.push_back(changed);
        while self.quads > MAX_QUADS
            && let Some(oldest) = self.commits.pop_front()
        {
            self.start += 1;
            self.quads = self.quads - oldest.len() - 1;
        }
    }

    /// See [`tropism_query::Peers::changes_since`].
    pub(crate) fn between(&self, old: Version, new: Version, predicate: TermId) -> Option<Vec<RowChange>> {
        if old == new {
            return Some(Vec::new());
        }
        let first = old.0.checked_sub(self.start)? as usize;
        let end = new.0.checked_sub(self.start)? as usize;
        if first > end || end > self.commits.len() {
            return None;
        }
        // Of several changes to one row, the last counts.
        let mut rows = BTreeMap::new();
        for QuadChange { quad, is_inserted } in self.commits.range(first..end).flatten() {
            if quad.predicate == predicate {
                rows.insert(Row { key: quad.subject, value: quad.object, graph: quad.graph }, *is_inserted);
            }
        }
        Some(rows.into_iter().map(|(row, present)| RowChange { row, present }).collect())
    }
}
