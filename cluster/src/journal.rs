//! The quads that the latest commits named, on all shards. Replicas follow the writes from these.

use std::collections::{BTreeMap, VecDeque};

use tropism_storage::{Change, Changes, Operation, Packet, Quad, Row, TermId, Version};

use crate::ledger::{Body, Commit};

/// With each commit counted as one more.
const MOST_QUADS: usize = 1 << 16;

/// An unbroken sequence of commits, each with whether its quads were inserted.
#[derive(Default)]
pub(crate) struct Journal {
    /// The version before the first.
    start: u64,
    commits: VecDeque<Vec<(Quad, bool)>>,
    quads: usize,
}

/// `None` if the log does not say which quads changed.
fn named_quads(commit: &Commit) -> Option<Vec<(Quad, bool)>> {
    let mut named = Vec::new();
    if commit.changes == Changes::default() {
        return Some(named);
    }
    let Body::Logged(operations) = &commit.body else { return None };
    for operation in Vec::from_packet(operations).ok()? {
        match operation {
            Operation::Insert(quads) => named.extend(quads.into_iter().map(|quad| (quad, true))),
            Operation::Remove(quads) => named.extend(quads.into_iter().map(|quad| (quad, false))),
            Operation::Intern(_) | Operation::Create(_) | Operation::Save => {}
            _ => return None,
        }
    }
    Some(named)
}

impl Journal {
    pub(crate) fn record(&mut self, commit: &Commit) {
        if commit.base.0 != self.start + self.commits.len() as u64 {
            *self = Self { start: commit.base.0, ..Self::default() };
        }
        let Some(named) = named_quads(commit) else {
            return *self = Self { start: commit.base.next().0, ..Self::default() };
        };
        self.quads += named.len() + 1;
        self.commits.push_back(named);
        while self.quads > MOST_QUADS
            && let Some(oldest) = self.commits.pop_front()
        {
            self.start += 1;
            self.quads = self.quads - oldest.len() - 1;
        }
    }

    /// See [`tropism_query::Peers::changes_since`].
    pub(crate) fn between(&self, old: Version, new: Version, predicate: TermId) -> Option<Vec<Change>> {
        if old == new {
            return Some(Vec::new());
        }
        let first = old.0.checked_sub(self.start)? as usize;
        let end = new.0.checked_sub(self.start)? as usize;
        let commits = (first <= end && end <= self.commits.len()).then(|| self.commits.range(first..end))?;
        let own = commits.flatten().filter(|(quad, _)| quad.predicate == predicate);
        let mut rows = BTreeMap::new();
        rows.extend(
            own.map(|(quad, present)| (Row { key: quad.subject, value: quad.object, graph: quad.graph }, *present)),
        );
        Some(rows.into_iter().map(|(row, present)| Change { row, present }).collect())
    }
}
