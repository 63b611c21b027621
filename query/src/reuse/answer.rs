//! A query's whole answer: its stamp, the search for it, and the copy that is kept of it.

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use tropism_storage::{TermId, Version};

use crate::algebra::{Extent, Reads};
use crate::context::Context;
use crate::derived::stamp::TableStamp;
use crate::derived::{IdleTable, PlanPart, QueryReport, QuerySource, ResultKey, Rewrite, Stamp, StoreAnswer, TableRef};
use crate::error::Result;
use crate::plan::{Plan, TableNote, WalkedQuery};
use crate::results::format::Format;
use crate::shared_runs::{Leadership, RunKey, Turn};

/// A larger answer is neither stored nor shared, and nor is one that takes more than a part of the queries' memory.
const LARGEST_COPY: usize = 4 << 20;
const PARTS_OF_MEMORY: usize = 64;

/// Why a query is performed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Answer,
    /// For its answer, on a thread that may not wait for another query.
    AnswerAtOnce,
    /// For its plan.
    Plan,
}

/// One query's dealings with what is stored.
pub(crate) struct Reuse<'a> {
    pub(super) context: &'a Context<'a>,
    source: QuerySource,
    reads: Reads,
    /// It is there while adaptation is on.
    pub(super) walked: Option<WalkedQuery<'a>>,
    /// The table that has answered it.
    answered_by: Option<u64>,
    /// Who wants a copy of the answer.
    store: Option<StoreAnswer>,
    leadership: Option<Leadership<'a>>,
    notes: Vec<TableNote>,
}

impl<'a> Reuse<'a> {
    pub(crate) fn new(
        context: &'a Context<'a>,
        source: QuerySource,
        reads: Reads,
        walked: Option<WalkedQuery<'a>>,
    ) -> Self {
        Self { context, source, reads, walked, answered_by: None, store: None, leadership: None, notes: Vec::new() }
    }

    pub(crate) fn source(&self) -> &QuerySource {
        &self.source
    }

    /// The version that the query sees. A node that holds no shard knows it only from the log.
    fn version(&self) -> Version {
        self.context.options.change_log.as_ref().map_or(self.context.snapshot.version(), |log| log.read_version())
    }

    /// `None` if the answer can change with no write.
    fn stamp(&self) -> Option<Stamp> {
        let log = self.context.options.change_log.as_ref();
        // A node's own tables tell nothing of the other shards.
        if log.is_none() && self.context.options.peers.is_some() {
            return None;
        }
        let of_table = |&predicate: &TermId| {
            let Version(version) = match log {
                Some(log) => log.unchanged_since(predicate),
                None => self.context.snapshot.table(predicate)?.changed(),
            };
            Some(TableStamp { predicate, version })
        };
        let tables = match self.reads.extent {
            Extent::Tables => self.reads.predicates.iter().filter_map(of_table).collect(),
            Extent::Store => vec![TableStamp { predicate: TermId::NONE, version: self.version().0 }],
            Extent::World => return None,
        };
        Some(Stamp { tables, is_cluster_wide: log.is_some() })
    }

    /// The answer, if the query need not be run for it. It is empty if the caller does not want it.
    pub(crate) fn find_answer(&mut self, format: Format, purpose: Purpose) -> Result<Option<Arc<[u8]>>> {
        let options = self.context.options;
        let Some(stamp) = self.stamp() else { return Ok(None) };
        if purpose != Purpose::Plan && options.stamp_check.as_ref().is_some_and(|is_wanted| !is_wanted(&stamp)) {
            return Ok(Some(Arc::default()));
        }
        let (Some(rewriter), Some(walked)) = (&options.derived, &self.walked) else { return Ok(None) };
        let request = ResultKey { source: self.source.clone(), media_type: format.media_type() };
        let part = PlanPart::Query { template: walked.key, request: &request, stamp: &stamp, version: self.version() };
        for rewrite in rewriter.rewrites(self.context.snapshot, part) {
            match rewrite {
                Rewrite::Answer { table, .. } if purpose == Purpose::Plan => {
                    let reason = "it has this answer, so the plan is run only after a write to those predicates";
                    self.notes.push(TableNote { heading: "Stored in", table, reason });
                }
                Rewrite::Answer { table, bytes } => {
                    self.answered_by = Some(table.id);
                    return Ok(Some(bytes));
                }
                Rewrite::NoAnswer { table, reason, store } => {
                    self.note_unused(table, reason);
                    self.store = Some(store);
                }
                _ => {}
            }
        }
        let Some(runs) = options.shared_runs.as_ref().filter(|_| purpose == Purpose::Answer) else { return Ok(None) };
        match runs.join(RunKey { request, stamp }, &options.cancellation)? {
            Turn::Lead(leadership) => self.leadership = Some(leadership),
            Turn::Follow(answer) => return Ok(Some(answer)),
            Turn::Alone => {}
        }
        Ok(None)
    }

    pub(super) fn note_unused(&mut self, table: TableRef, reason: &'static str) {
        self.notes.push(TableNote { heading: "Not used:", table, reason });
    }

    /// Has `write` write the answer, and gives a copy to whoever wants one. The work on it began at `started`.
    pub(crate) fn write_and_keep(
        &mut self,
        out: &mut dyn Write,
        started: Instant,
        write: impl FnOnce(&mut dyn Write) -> Result<()>,
    ) -> Result<()> {
        if self.store.is_none() && self.leadership.is_none() {
            return write(out);
        }
        let most_bytes = LARGEST_COPY.min(self.context.options.memory / PARTS_OF_MEMORY);
        let mut copying = CopyingWriter { out, copy: Some(Vec::new()), most_bytes, leadership: self.leadership.take() };
        write(&mut copying)?;
        let answer = copying.copy.map(Arc::<[u8]>::from);
        // It is stored first, so that an equal query finds either the one or the other.
        if let (Some(store), Some(answer)) = (self.store.take(), &answer) {
            store(Arc::clone(answer), started.elapsed().as_secs_f64());
        }
        if let Some(leadership) = copying.leadership {
            leadership.finish(answer);
        }
        Ok(())
    }

    /// Completes the report of a query that has been answered, by running `plan` or without.
    pub(crate) fn into_report(self, mut report: QueryReport, plan: Option<&Plan<'_>>) -> QueryReport {
        let is_repeatable = self.reads.extent != Extent::World;
        report.template = self.walked.map(|walked| walked.into_template(plan, self.source.text, is_repeatable));
        report.used.extend(self.answered_by);
        report
    }

    /// For `explain`: why the plan does not read each table that is computed from just the query's predicates.
    pub(crate) fn into_notes(mut self, offered: &[u64], used: &[u64]) -> Vec<TableNote> {
        let Some(rewriter) = &self.context.options.derived else { return Vec::new() };
        for IdleTable { table, is_current } in rewriter.tables_over(&self.reads.predicates) {
            if used.contains(&table.id) || self.notes.iter().any(|note| note.table.id == table.id) {
                continue;
            }
            let reason = match (offered.contains(&table.id), is_current) {
                (true, _) => "the plan is expected to cost less without it",
                (false, false) => "it is behind the latest writes",
                (false, true) => "the plan has no step that it covers",
            };
            self.note_unused(table, reason);
        }
        self.notes
    }
}

/// Passes an answer on as it is written, and copies it.
struct CopyingWriter<'w, 'a> {
    out: &'w mut dyn Write,
    /// `None` once the answer is too large.
    copy: Option<Vec<u8>>,
    most_bytes: usize,
    leadership: Option<Leadership<'a>>,
}

impl Write for CopyingWriter<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        match &mut self.copy {
            Some(copy) if copy.len() + bytes.len() <= self.most_bytes => copy.extend_from_slice(bytes),
            _ => {
                self.copy = None;
                // Those who wait can start by themselves now.
                if let Some(leadership) = self.leadership.take() {
                    leadership.finish(None);
                }
            }
        }
        self.leadership.iter().for_each(|leadership| leadership.set_sending(true));
        let written = self.out.write_all(bytes);
        self.leadership.iter().for_each(|leadership| leadership.set_sending(false));
        written.map(|()| bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.out.flush()
    }
}
