//! A query that has run, as a [`Template`]: what adaptation is told of whole queries.
//!
//! One `walk` of the logical plan hashes what all queries of a template have in common, and lists the rest as
//! parameters. Where a hash will not do, the same walk spells a subtree out as its `form`.
//!
//! | In the key | A parameter |
//! |---|---|
//! | The query's form, its projection and its operators | Subjects, objects, graph names and endpoints |
//! | Predicates, also those of paths | The constants of expressions |
//! | Functions and aggregates | The numbers of `OFFSET` and `LIMIT` |
//! | Which positions have the same variable (see `key`) | The data of `VALUES`, which comes last |
//!
//! The dataset is in neither. The pattern of a `SERVICE` is another host's business, and is in the key as it was
//! written.
//!
//! Each step of the physical plan knows the logical operator that it was planned for, and its time goes to that
//! operator's subtree. The triple patterns of a join are planned together, so they have no subtrees of their own.

mod form;
mod key;
mod walk;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::physical::{Plan, Step};
use crate::algebra::LogicalNode;
use crate::context::Context;
use crate::derived::Template;
use crate::error::Result;
pub(crate) use form::SubtreeForm;
use key::SubtreeHasher;
pub(crate) use walk::QueryHead;
use walk::{Place, TemplateWalk};

/// A query's template, before its times are known.
pub(crate) struct WalkedQuery<'a> {
    context: &'a Context<'a>,
    walk: TemplateWalk<'a, SubtreeHasher>,
    pub key: u64,
}

impl<'a> WalkedQuery<'a> {
    /// For a query whose pattern is `root`.
    pub(crate) fn of(head: &QueryHead<'_>, root: &LogicalNode, context: &'a Context<'a>) -> Self {
        let mut walk = TemplateWalk::new(context);
        let key = walk.subtree(head.form, |walk| {
            walk.node(root);
            walk.head(head);
        });
        Self { context, walk, key }
    }

    /// How many operators and constants the query has.
    pub(crate) fn size(&self) -> usize {
        self.walk.subtrees.len() + self.walk.parameters.len()
    }

    /// The form of one of its subtrees, unless a pattern there has a constant that the store lacks.
    pub(crate) fn form_of(&self, subtree: &LogicalNode) -> Result<Option<SubtreeForm>> {
        SubtreeForm::of(subtree, &self.walk.occurrences, self.context)
    }

    /// The template, with the times of the `plan` that has been run for it, if one has.
    pub(crate) fn into_template(mut self, plan: Option<&Plan<'_>>, text: Arc<str>, is_repeatable: bool) -> Template {
        if let Some(plan) = plan {
            self.add_times(plan);
        }
        let TemplateWalk { mut subtrees, mut parameters, .. } = self.walk;
        // Each subtree comes before its inputs, so backward each is complete before it is added to its parent.
        for index in (0..subtrees.len()).rev() {
            if let Some(parent) = subtrees[index].parent {
                subtrees[parent].seconds += subtrees[index].seconds;
            }
        }
        // `VALUES` has any number of rows. With those last, every other parameter has a fixed position.
        parameters.sort_by_key(|parameter| parameter.place == Place::Data);
        let parameters = parameters.into_iter().map(|parameter| parameter.term).collect();
        Template { key: self.key, parameters, text, is_repeatable, subtrees }
    }

    /// Gives each subtree the time of the steps that were planned for its root.
    fn add_times(&mut self, plan: &Plan<'_>) {
        let nanos = |step: &Step<'_>| step.nanos.load(Relaxed);
        for step in &plan.steps {
            // A step's time includes that of its subplans, whose steps are counted for themselves.
            let nested: u64 = step.op.subplans().iter().flat_map(|subplan| &subplan.steps).map(nanos).sum();
            let index = step.planned_for.and_then(|node| self.walk.indexes.get(&std::ptr::from_ref(node)));
            self.walk.subtrees[index.copied().unwrap_or(0)].seconds += nanos(step).saturating_sub(nested) as f64 / 1e9;
            step.op.subplans().iter().for_each(|subplan| self.add_times(subplan));
        }
    }
}

#[cfg(test)]
mod tests;
