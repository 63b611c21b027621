//! The solution modifiers as steps of a pipeline.

use std::borrow::Cow;

use super::Planner;
use crate::algebra::{AggregateKind, GroupBy, LogicalNode, LogicalOp, Modifier, VarSet};
use crate::error::Result;
use crate::plan::builder::PlanBuilder;
use crate::plan::distributed::partial_aggregation::merging_grouping;
use crate::plan::indexes::try_walk;
use crate::plan::local_planner::LocalPlanner;
use crate::plan::physical::{Op, Order, Top};
use crate::plan::rules::subquery_keys::passing_through;

impl<'a> Planner<'a> {
    /// Marks the `BIND`s whose results only the sums and averages of `group` read.
    fn mark_summands(&self, group: &GroupBy, builder: &mut PlanBuilder<'a>) {
        let variables = &self.planning.variables;
        for step in &mut builder.plan.steps {
            let Op::Bind { var, is_summed, .. } = &mut step.op else { continue };
            let reader = group.aggregates.iter().find(|aggregate| aggregate.argument == Some(*var));
            let is_sum = reader.is_some_and(|aggregate| {
                aggregate.distinct.is_none() && matches!(aggregate.kind, AggregateKind::Sum | AggregateKind::Average)
            });
            // A hidden variable is made for one aggregate's argument. A named one is used here and in its `BIND`.
            *is_summed |= is_sum && (variables.is_hidden(*var) || variables.is_used_only(*var, 2));
        }
    }

    /// A stack of modifiers, whose input is just the seed row or some keys. `top` is how much of this node's sequence is wanted.
    pub(super) fn modified(
        &mut self,
        node: &'a LogicalNode,
        top: Top<'a>,
        builder: &mut PlanBuilder<'a>,
    ) -> Result<()> {
        let LogicalOp::Modified { inner, modifier } = &node.op else {
            builder.limit = top.rows;
            return self.join(node, builder);
        };
        if self.planning.try_stored(node, builder) {
            return Ok(());
        }
        let seed_certain = builder.certain.clone();
        let seed_possible = builder.possible.clone();
        // No filter from outside may reach below a modifier, where it would change what a `LIMIT` keeps. What it implies
        // about the keys of a grouping still holds there.
        let outer_pending = std::mem::take(&mut builder.pending);
        let outer_implied = std::mem::take(&mut builder.implied);
        for clause in &outer_implied {
            let tested: VarSet = clause.tests.iter().map(|test| test.var).collect();
            if tested.is_subset(&passing_through(modifier, &tested)) {
                builder.implied.push(clause.clone());
            }
        }
        let outer_limit = builder.limit.take();
        let outer_feeds_aggregation = std::mem::take(&mut builder.feeds_aggregation);
        let outer_as_set = builder.as_set;
        let outer_operator = builder.operator.replace(node);

        let mut op = match modifier {
            Modifier::Slice { offset, limit } => {
                builder.as_set = false;
                Op::Slice { offset: *offset, limit: *limit }
            }
            Modifier::Distinct(vars) => {
                builder.as_set = true;
                builder.feeds_aggregation = self.is_all_wanted && top.rows.is_none();
                Op::Distinct(vars)
            }
            Modifier::Order(keys) => Op::Order(Order { keys, top }),
            Modifier::Group(group) => {
                builder.as_set = group.ignores_repeats();
                builder.feeds_aggregation = group.ignores_order();
                Op::Group(Cow::Borrowed(group))
            }
        };
        if self.try_gather(node, top, builder)? {
            // The nodes have each aggregated their own rows.
            if let Op::Group(group) = &mut op {
                *group = Cow::Owned(merging_grouping(group));
            }
        } else if !try_walk(self, node, top, builder)? {
            self.modified(inner, push_limit_down(modifier, top), builder)?;
            if let Modifier::Group(group) = modifier
                && self.planning.context.options.peers.is_none()
            {
                self.mark_summands(group, builder);
            }
        }
        match &op {
            Op::Slice { limit: Some(limit), .. } => builder.rows = builder.rows.min(*limit as f64),
            Op::Group(group) => {
                // Nothing is known of the number of groups, so the estimate is halfway between the extremes.
                builder.rows = if group.keys.is_empty() { 1.0 } else { builder.rows.sqrt() };
                // The input's variables do not come out of a grouping.
                builder.certain = seed_certain;
                builder.possible = seed_possible;
                builder.constants.clear();
            }
            _ => {}
        }
        builder.push(op);
        builder.bind_as(node);

        builder.pending = outer_pending;
        builder.implied = outer_implied;
        builder.limit = outer_limit;
        builder.feeds_aggregation = outer_feeds_aggregation;
        builder.as_set = outer_as_set;
        builder.operator = outer_operator;
        Ok(())
    }
}

/// How much of a modifier's input is wanted, if `top` of its output is. This is what makes a top-k of a sort.
fn push_limit_down<'a>(modifier: &'a Modifier, top: Top<'a>) -> Top<'a> {
    match modifier {
        Modifier::Slice { offset, limit } => {
            Top { rows: limit.map(|limit| limit.saturating_add(*offset)), distinct: None }
        }
        // A limit can pass through one `DISTINCT`, and then counts distinct rows.
        Modifier::Distinct(vars) if top.distinct.is_none() => Top { distinct: Some(vars), ..top },
        Modifier::Distinct(_) | Modifier::Order(_) | Modifier::Group(_) => Top::default(),
    }
}
