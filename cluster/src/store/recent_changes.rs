//! The quads that the latest commits changed, on all shards. Derived tables follow the writes from these, and
//! stored answers are stamped from them.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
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
    /// The version at which the sequence began, and each predicate's last change after that. No commit is forgotten
    /// in these.
    began: u64,
    last_changes: HashMap<TermId, Version>,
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
    fn beginning_at(Version(start): Version) -> Self {
        Self { start, began: start, ..Self::default() }
    }

    /// Adds the next commit.
    pub(crate) fn record(&mut self, commit: &CommitCommand) {
        // After a gap, as when a snapshot was installed, the sequence starts again.
        if commit.base.0 != self.start + self.commits.len() as u64 {
            *self = Self::beginning_at(commit.base);
        }
        let Some(changed) = changed_quads(commit) else {
            // Nobody can follow the writes across a commit whose quads are not known.
            *self = Self::beginning_at(commit.base.next());
            return;
        };
        self.last_changes.extend(changed.iter().map(|change| (change.quad.predicate, commit.base.next())));
        self.quads += changed.len() + 1;
        self.commits.push_back(changed);
        while self.quads > MAX_QUADS
            && let Some(oldest) = self.commits.pop_front()
        {
            self.start += 1;
            self.quads = self.quads - oldest.len() - 1;
        }
    }

    /// See [`tropism_query::ChangeLog::unchanged_since`], for a query that reads the version `read`.
    pub(crate) fn unchanged_since(&self, predicate: TermId, read: Version) -> Version {
        let is_covered = read.0 <= self.start + self.commits.len() as u64;
        let last = self.last_changes.get(&predicate).copied().unwrap_or(Version(self.began));
        // Of a change after that version, it is not known what came before.
        if is_covered { last.min(read) } else { read }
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
