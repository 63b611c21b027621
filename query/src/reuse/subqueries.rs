//! Finds the subtrees of a query that a view could have, looks each up, and reports those that had to be evaluated.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tropism_storage::TermId;

use super::answer::Reuse;
use crate::algebra::{Extent, LogicalNode, LogicalOp, Modifier, Reads, Var};
use crate::context::Context;
use crate::derived::{PlanPart, QuerySource, Rewrite, StoredRows, SubqueryRun, SubquerySource};
use crate::error::Result;
use crate::plan::{Op, Plan, StoredPart, SubtreeForm, seconds_within};
use crate::rows::batch::Batch;

/// A query with more operators and constants is not looked at, and nor are the further subtrees of one with more.
const LARGEST_QUERY: usize = 256;
const MAX_LOOKUPS: usize = 8;
/// Sorting more groups than this takes longer than a lookup should.
const MANY_GROUPS: u64 = 2048;

/// Tells a view that it lacked a key.
type ReportMiss = Box<dyn FnOnce(&SubqueryRun)>;

/// A subtree that no view has served.
struct Evaluated<'a> {
    node: &'a LogicalNode,
    form: SubtreeForm,
    predicates: Vec<TermId>,
    /// The index of the nearest one that it is in.
    outer: Option<usize>,
    /// Whether a view has served one within it.
    has_stored: bool,
    missed: Option<ReportMiss>,
}

#[derive(Default)]
pub(crate) struct Subqueries<'a> {
    /// Each comes before those within it.
    evaluated: Vec<Evaluated<'a>>,
    stored: Vec<StoredPart<'a>>,
    lookups: usize,
    /// Whether the subtrees are only to be listed.
    ignores_views: bool,
}

impl<'a> Subqueries<'a> {
    pub(crate) fn new(ignores_views: bool) -> Self {
        Self { ignores_views, ..Self::default() }
    }

    /// The outermost subtrees that views have. The whole pattern is one only if all its solutions are wanted.
    pub(crate) fn look_up(
        &mut self,
        root: &'a LogicalNode,
        is_all_wanted: bool,
        reuse: &mut Reuse<'_>,
    ) -> Result<Vec<StoredPart<'a>>> {
        if reuse.walked.as_ref().is_some_and(|walked| walked.size() <= LARGEST_QUERY) {
            // One triple pattern is a lookup already.
            let is_storable = root.modifier().is_some() || is_all_wanted && !matches!(root.op, LogicalOp::Quad(_));
            self.visit(root, is_storable, None, reuse)?;
        }
        Ok(std::mem::take(&mut self.stored))
    }

    fn visit(
        &mut self,
        node: &'a LogicalNode,
        is_storable: bool,
        mut outer: Option<usize>,
        reuse: &mut Reuse<'_>,
    ) -> Result<()> {
        let known = self.evaluated.len();
        if is_storable && self.try_view(node, outer, reuse)? {
            return Ok(());
        } else if self.evaluated.len() > known {
            outer = Some(known);
        }
        // Within `GRAPH ?g`, a subquery is evaluated for each graph.
        if !node.is_collective || matches!(node.op, LogicalOp::Graph { .. }) {
            return Ok(());
        }
        for child in node.op.children() {
            // Of a stack of modifiers, the top has the fewest rows, and the grouping is the cheapest to maintain.
            let is_top = child.modifier().is_some() && node.modifier().is_none();
            self.visit(child, is_top || matches!(child.modifier(), Some(Modifier::Group(_))), outer, reuse)?;
        }
        Ok(())
    }

    /// Returns whether a view has the solutions of `node`.
    fn try_view(&mut self, node: &'a LogicalNode, outer: Option<usize>, reuse: &mut Reuse<'_>) -> Result<bool> {
        let context = reuse.context;
        let (Some(rewriter), Some(walked)) = (&context.options.derived, &reuse.walked) else { return Ok(false) };
        self.lookups += 1;
        if self.lookups > MAX_LOOKUPS {
            return Ok(false);
        }
        let Reads { extent: Extent::Tables, predicates } = Reads::of(node) else { return Ok(false) };
        let Some(form) = walked.form_of(node)?.filter(|_| !predicates.is_empty()) else { return Ok(false) };
        let peers = context.options.peers.as_ref();
        let part = PlanPart::Subquery { form: &form.bytes, predicates: &predicates, key: &form.key, peers };
        let mut report_miss = None;
        let rewrites = if self.ignores_views { Vec::new() } else { rewriter.rewrites(context.snapshot, part) };
        for rewrite in rewrites {
            match rewrite {
                Rewrite::Rows { table, rows } => {
                    let rows = Arc::new(batch_of(&rows, &form.columns, context)?);
                    self.stored.push(StoredPart { node, table, columns: form.columns, rows });
                    outer.into_iter().for_each(|outer| self.evaluated[outer].has_stored = true);
                    return Ok(true);
                }
                Rewrite::NoRows { table, reason, missed } => {
                    reuse.note_unused(table, reason);
                    report_miss = Some(missed);
                }
                _ => {}
            }
        }
        self.evaluated.push(Evaluated { node, form, predicates, outer, has_stored: false, missed: report_miss });
        Ok(false)
    }

    /// What the subtrees of `root` have cost in `plan`, which has been run and which took `planning` to make.
    pub(crate) fn into_runs(
        self,
        root: &LogicalNode,
        plan: &Plan<'_>,
        planning: Duration,
        query: &QuerySource,
    ) -> Vec<SubqueryRun> {
        let mut runs: Vec<SubqueryRun> = Vec::new();
        let mut has_limit = Vec::new();
        let mut misses = Vec::new();
        for Evaluated { node, form, predicates, outer, has_stored, missed } in self.evaluated {
            let seconds = seconds_within(plan, node);
            let rows = rows_of(plan, node).unwrap_or(0);
            let is_grouping = matches!(node.modifier(), Some(Modifier::Group(_)));
            let is_outdone = is_grouping && rows > MANY_GROUPS && outer.is_some_and(|outer| has_limit[outer]);
            // Its time is its own to save, and not also that of the subtree around it.
            if let Some(outer) = outer.filter(|_| !is_outdone) {
                runs[outer].seconds -= seconds;
                runs[outer].has_subqueries = true;
            }
            let position = root.walk().position(|other| std::ptr::eq(other, node)).unwrap_or_default();
            let source = SubquerySource { query: query.clone(), position };
            runs.push(SubqueryRun {
                form: form.bytes.into(),
                key: form.key,
                source,
                predicates,
                seconds,
                rows,
                is_grouping,
                has_subqueries: has_stored,
                is_outdone,
            });
            has_limit.push(matches!(node.modifier(), Some(Modifier::Slice { limit: Some(_), .. })));
            misses.push(missed);
        }
        // Planning goes mostly into the subtree that the run goes into.
        if let Some(slowest) =
            runs.iter_mut().filter(|run| !run.is_outdone).max_by(|a, b| a.seconds.total_cmp(&b.seconds))
        {
            slowest.seconds += planning.as_secs_f64();
        }
        for (run, missed) in runs.iter().zip(misses) {
            missed.into_iter().for_each(|missed| missed(run));
        }
        runs
    }
}

/// How many rows the last step that was planned for a subtree has passed on.
fn rows_of(plan: &Plan<'_>, subtree: &LogicalNode) -> Option<u64> {
    plan.steps.iter().rev().find_map(|step| {
        let is_own = step.planned_for.is_some_and(|node| subtree.walk().any(|own| std::ptr::eq(own, node)));
        let within = || step.op.subplans().iter().find_map(|subplan| rows_of(subplan, subtree));
        // A subquery that is joined with other rows has its own steps in the build side.
        let is_joined_in = matches!(step.op, Op::HashJoin(_) | Op::KeyedJoin(_)) && subtree.modifier().is_some();
        if is_own && !is_joined_in { Some(step.rows.load(Relaxed)) } else { within() }
    })
}

/// Stored rows, with this query's ids for the terms that were kept as text.
fn batch_of(rows: &StoredRows, columns: &[Var], context: &Context<'_>) -> Result<Batch> {
    let ids = context.intern_all(&rows.texts())?;
    let mut batch = Batch::with_len(rows.rows());
    for (column, var) in columns.iter().enumerate() {
        let cells = (0..rows.rows()).map(|row| rows.row(row)[column]);
        batch.set(*var, cells.map(|cell| cell.as_local().map_or(cell, |text| ids[text])).collect());
    }
    if (0..rows.rows()).any(|row| rows.weight(row) != 1) {
        batch.set_weights((0..rows.rows()).map(|row| rows.weight(row)).collect());
    }
    Ok(batch)
}
