//! Evaluates one subtree of a query by itself, with the evaluator that queries use. Views are filled and maintained so.

use std::sync::Arc;

use tropism_storage::{Snapshot, TermId};

use crate::algebra::{Aggregate, AggregateKind, LogicalNode, LogicalOp, Modifier, Values, Var, Variables};
use crate::context::Context;
use crate::dataset::Dataset;
use crate::derived::{Lineage, StoredRows, SubqueryKey, SubquerySource};
use crate::error::Result;
use crate::exec;
use crate::options::Options;
use crate::plan::{DistributedQuery, Planner, SubtreeForm};
use crate::plan_cache::PlanCache;
use crate::query::{Lowered, Query};
use crate::reuse::{lineage_of, stable_variables, stacked_input};
use crate::rows::flow::Halt;
use crate::syntax::lift::PLACEHOLDER;

/// A subtree of a query, with its constants.
#[derive(Clone)]
pub struct Subquery {
    query: Query,
    dataset: Option<Dataset>,
    union_default_graph: bool,
    position: usize,
}

/// The input rows of a subquery that have one of some terms for one variable.
#[derive(Clone, Copy)]
pub struct Partition<'a> {
    /// Its number in the form. It is one of [`Lineage::partitions`] or [`Lineage::anchors`].
    pub variable: usize,
    /// They are distinct.
    pub terms: &'a [TermId],
}

/// What to evaluate of a subquery.
#[derive(Clone, Copy)]
pub struct Evaluation<'a> {
    /// The form that it must have. It gets another when a predicate or a graph that it names comes or goes.
    pub form: &'a [u8],
    /// With `None`, all of it.
    pub partition: Option<Partition<'a>>,
    /// Whether a grouping gets a last column that counts each group's rows. See [`Lineage::aggregates`].
    pub counts_rows: bool,
    /// It is given up when its rows take more bytes than this.
    pub most_bytes: usize,
}

/// The outcome of an [`Evaluation`].
pub struct Evaluated {
    /// The subquery's key.
    pub key: SubqueryKey,
    /// `None` if there are too many.
    pub rows: Option<StoredRows>,
    /// How many rows its steps have made.
    pub work: u64,
}

impl Subquery {
    /// Parses its query.
    pub fn of(source: &SubquerySource, cache: &PlanCache) -> Result<Self> {
        let parsed = cache.query(&source.query.text, source.query.base.as_deref())?;
        Ok(Self {
            // The text is let go, since a view keeps one of these for each key.
            query: Query::of(parsed.prepared, parsed.constants, None),
            dataset: source.query.dataset.clone(),
            union_default_graph: source.query.union_default_graph,
            position: source.position,
        })
    }

    /// About the memory that it shares with no other.
    pub fn bytes(&self) -> usize {
        let own_algebra = if self.query.constants.is_empty() { 10 * self.query.prepared.text.len() } else { 0 };
        size_of::<Self>()
            + own_algebra
            + self.dataset.as_ref().map_or(0, Dataset::bytes)
            + self.query.constants.iter().map(|term| term.len() + 32).sum::<usize>()
    }

    /// The same with one encoded term in the place of another, if that is one of its template's parameters.
    pub fn replacing(&self, old: &str, new: &str) -> Option<Self> {
        let mut constants = self.query.constants.clone();
        let replaced = constants.iter_mut().find(|constant| *constant == old).filter(|_| !new.contains(PLACEHOLDER))?;
        new.clone_into(replaced);
        Some(Self { query: Query::of(Arc::clone(&self.query.prepared), constants, None), ..self.clone() })
    }

    /// Does `work` on the lowered query, unless the subquery does not have `form` at this snapshot.
    fn with_form<T>(
        &self,
        snapshot: &Snapshot,
        options: &Options,
        form: &[u8],
        work: impl FnOnce(&Context<'_>, Box<Lowered>, SubtreeForm) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let dataset = self.dataset.clone();
        let options = Options { dataset, union_default_graph: self.union_default_graph, ..options.clone() };
        self.query.in_context(snapshot, &options, |context| {
            // The form has the addresses of operators, so the tree must stay where it is.
            let lowered = Box::new(self.query.lower(context)?);
            let Some(node) = lowered.node.walk().nth(self.position) else { return Ok(None) };
            match self.query.walk(&lowered, context).form_of(node)? {
                Some(own) if own.bytes == form => work(context, lowered, own),
                _ => Ok(None),
            }
        })
    }

    /// How its solutions depend on the data, unless it does not have `form`.
    pub fn lineage(&self, snapshot: &Snapshot, options: &Options, form: &[u8]) -> Result<Option<Lineage>> {
        self.with_form(snapshot, options, form, |context, lowered, form| {
            Ok(lowered.node.walk().nth(self.position).map(|node| lineage_of(node, &form, context)))
        })
    }

    /// Its solutions, unless it does not have the form. It runs on the calling thread alone.
    pub fn evaluate(
        &self,
        snapshot: &Snapshot,
        options: &Options,
        wanted: Evaluation<'_>,
    ) -> Result<Option<Evaluated>> {
        self.with_form(snapshot, options, wanted.form, |context, lowered, mut form| {
            let Lowered { node: root, mut variables, .. } = *lowered;
            if wanted.partition.is_none() && !wanted.counts_rows {
                // As it is, the other nodes of a cluster can find it in the text and share the work.
                let Some(node) = root.walk().nth(self.position) else { return Ok(None) };
                let text = options.peers.as_ref().map(|_| self.query.text());
                let base = self.query.prepared.base.as_deref();
                let distributed =
                    text.as_deref().map(|text| DistributedQuery { text, base, root: &root, is_small: false });
                let mut planner = Planner::new(context, variables);
                planner.distributed = distributed;
                return self.run(context, planner, node, form, wanted).map(Some);
            }
            let Some(mut node) = root.into_subtree(self.position) else { return Ok(None) };
            if let Some(Partition { variable, terms }) = wanted.partition {
                // The rows that an `OFFSET` skips may be in any partition.
                let skips = matches!(node.modifier(), Some(Modifier::Slice { offset: 1.., .. }));
                let Some(var) = form.variables.get(variable).filter(|_| !skips) else { return Ok(None) };
                node = confined(node, variables.note_use(*var), terms);
            }
            if wanted.counts_rows {
                node = with_row_count(node, &mut variables, &mut form.columns);
            }
            self.run(context, Planner::new(context, variables), &node, form, wanted).map(Some)
        })
    }

    fn run<'a>(
        &'a self,
        context: &'a Context<'a>,
        mut planner: Planner<'a>,
        node: &'a LogicalNode,
        SubtreeForm { key, columns, .. }: SubtreeForm,
        wanted: Evaluation<'_>,
    ) -> Result<Evaluated> {
        planner.is_all_wanted = true;
        planner.reuse_join_orders(&self.query.prepared.join_orders);
        let plan = planner.plan(node, columns.iter().copied().collect(), false)?;
        let stable = stable_variables(node);
        let mut reader = context.reader();
        let mut rows = StoredRows::new(columns.len());
        let mut cells = Vec::new();
        let mut is_too_large = false;
        exec::run(&plan, context, &mut |batch| {
            for row in 0..batch.len() {
                batch.read_row(&columns, row, &mut cells);
                for (cell, var) in cells.iter_mut().zip(&columns) {
                    if cell.as_local().is_some() || cell.is_in_dictionary() && !stable.contains(*var) {
                        *cell = rows.cell_for(reader.get(*cell)?);
                    }
                }
                rows.push(&cells, batch.weight(row));
            }
            is_too_large = rows.bytes() > wanted.most_bytes;
            if is_too_large { Err(Halt::Enough) } else { Ok(()) }
        })?;
        // An expression that has passed a limit leaves its variable unbound, and fails the next check.
        context.check()?;
        rows.shrink();
        Ok(Evaluated { key, rows: (!is_too_large).then_some(rows), work: plan.actual_rows() })
    }
}

/// The same stack of modifiers, over just the input rows that have one of `terms` for `var`.
fn confined(node: LogicalNode, var: Var, terms: &[TermId]) -> LogicalNode {
    if stacked_input(&node).is_none() {
        let rows = terms.iter().map(|term| vec![*term]).collect();
        return LogicalNode::join([LogicalNode::new(LogicalOp::Values(Values { vars: vec![var], rows })), node]);
    }
    let confine = |inner: Box<LogicalNode>| Box::new(confined(*inner, var, terms));
    LogicalNode::new(match node.op {
        LogicalOp::Modified { inner, modifier } => LogicalOp::Modified { inner: confine(inner), modifier },
        LogicalOp::Filter { inner, conditions } => LogicalOp::Filter { inner: confine(inner), conditions },
        LogicalOp::Bind { inner, var, expression } => LogicalOp::Bind { inner: confine(inner), var, expression },
        other => other,
    })
}

/// The same grouping with a `COUNT(*)`, whose variable is added to `columns`.
fn with_row_count(mut node: LogicalNode, variables: &mut Variables, columns: &mut Vec<Var>) -> LogicalNode {
    if let LogicalOp::Modified { modifier: Modifier::Group(group), .. } = &mut node.op {
        let target = variables.add_hidden();
        group.aggregates.push(Aggregate {
            kind: AggregateKind::Count,
            argument: None,
            distinct: None,
            target,
            tally: None,
        });
        columns.push(target);
    }
    LogicalNode::new(node.op)
}
