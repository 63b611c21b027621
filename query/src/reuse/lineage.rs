//! Reduces a subquery to its [`Lineage`]: a graph of its patterns, along which a changed triple leads to the keys and
//! the groups that it can affect.
//!
//! The graph may claim less than the query does, and never more. So it has no filters, and a variable links two
//! patterns only where every solution has one term for it in both.

use std::cmp::Reverse;

use foldhash::HashMap;
use tropism_storage::{Side, TermId};

use crate::algebra::{
    AggregateKind, Expr, Expression, GroupBy, LogicalNode, LogicalOp, Modifier, Var, VarOrTerm, VarSet,
};
use crate::context::Context;
use crate::derived::{End, GroupColumn, Lineage, Link, LinkEnd, PartitionColumn};
use crate::plan::SubtreeForm;
use crate::scope::Scope;

pub(crate) fn lineage_of(node: &LogicalNode, form: &SubtreeForm, context: &Context<'_>) -> Lineage {
    let numbers: HashMap<Var, usize> = form.variables.iter().copied().zip(0..).collect();
    let lineage = Lineage { parents: vec![None], ..Lineage::default() };
    let mut builder = LineageBuilder { form, lineage, numbers: numbers.clone(), next_number: numbers.len() };
    builder.add_top(node, 0);
    let mut lineage = builder.lineage;

    // The rows for some terms of a column can be evaluated apart only if no other modifier looks at all rows.
    lineage.is_top = matches!(node.modifier(), Some(Modifier::Slice { .. }));
    let mut input = node;
    let mut keys = &form.columns[..];
    let mut groupings = 0;
    while let Some(inner) = stacked_input(input) {
        match input.modifier() {
            Some(Modifier::Group(group)) => {
                keys = &group.keys;
                groupings += 1;
            }
            Some(Modifier::Slice { .. }) if !std::ptr::eq(input, node) => return lineage,
            Some(Modifier::Order(_)) if !lineage.is_top || groupings > 0 => return lineage,
            // A column that it does not have would stand for any of the rows that it merges.
            Some(Modifier::Distinct(_)) if groupings > 0 => return lineage,
            _ => {}
        }
        input = inner;
    }
    if input.is_collective || groupings > 1 {
        return lineage;
    }
    let stable = stable_variables(node);
    for (column, var) in form.columns.iter().enumerate() {
        if keys.contains(var) && input.certain.contains(*var) && stable.contains(*var) {
            lineage.partitions.extend(numbers.get(var).map(|&variable| PartitionColumn { column, variable }));
        }
    }
    if let Some(Modifier::Group(group)) = node.modifier()
        && stacked_input(node).is_some_and(|inner| !inner.is_collective)
        && can_read_old_tables(node, context)
    {
        lineage.aggregates = group_columns(group, &form.columns);
        lineage.anchors = input.certain.iter().filter_map(|var| numbers.get(&var).copied()).collect();
        let as_subject = |variable: &usize| {
            lineage.links.iter().filter(|link| link.scope == 0 && link.ends[0] == LinkEnd::Variable(*variable)).count()
        };
        lineage.anchors.sort_by_key(|variable| Reverse(as_subject(variable)));
    }
    lineage
}

/// The input of an operator that belongs to a stack of modifiers: one of those, or an expression on top of one.
pub(crate) fn stacked_input(node: &LogicalNode) -> Option<&LogicalNode> {
    match &node.op {
        LogicalOp::Modified { inner, .. } => Some(inner),
        LogicalOp::Filter { inner, .. } | LogicalOp::Bind { inner, .. } if inner.is_collective => Some(inner),
        _ => None,
    }
}

/// A delta is the difference of two evaluations, of which one reads the earlier tables in the later snapshot. That is
/// right only for patterns that read nothing but this node's tables: paths and named graphs also read its directories.
fn can_read_old_tables(node: &LogicalNode, context: &Context<'_>) -> bool {
    let is_whole = matches!(context.default_graph, Scope::All | Scope::One(TermId::NONE));
    is_whole && context.options.peers.is_none() && has_only_triple_patterns(node)
}

fn has_only_triple_patterns(node: &LogicalNode) -> bool {
    node.walk().all(|node| {
        let mut tests = node.op.expressions().iter().flat_map(|expression| &expression.exists);
        match &node.op {
            LogicalOp::Quad(quad) => quad.graph.is_none(),
            LogicalOp::Path(_) => false,
            _ => tests.all(|test| has_only_triple_patterns(&test.node)),
        }
    })
}

/// What each column is, and then the count of rows. `None` if an aggregate cannot take deltas.
fn group_columns(group: &GroupBy, columns: &[Var]) -> Option<Vec<GroupColumn>> {
    let column = |var: &Var| {
        let Some(aggregate) = group.aggregates.iter().find(|aggregate| aggregate.target == *var) else {
            return Some(GroupColumn::Key);
        };
        match aggregate.kind {
            AggregateKind::Count | AggregateKind::Sum if aggregate.distinct.is_none() => Some(GroupColumn::Sum),
            AggregateKind::Min => Some(GroupColumn::Least),
            AggregateKind::Max => Some(GroupColumn::Greatest),
            _ => None,
        }
    };
    columns.iter().map(column).chain([Some(GroupColumn::Sum)]).collect()
}

/// The variables whose terms come from the data or the key. The store keeps those for as long as a solution has them.
/// A computed term may have an id just because some other quad has it too, and lose that id with that quad.
pub(crate) fn stable_variables(subtree: &LogicalNode) -> VarSet {
    let mut computed = VarSet::default();
    // Backward, each operator comes after those below it.
    for node in Vec::from_iter(subtree.walk()).into_iter().rev() {
        match &node.op {
            LogicalOp::Bind { var, expression, .. } => match expression.tree {
                Expr::Var(original) if !computed.contains(original) => {}
                _ => computed.insert(*var),
            },
            LogicalOp::Modified { modifier: Modifier::Group(group), .. } => {
                for aggregate in &group.aggregates {
                    let picks =
                        matches!(aggregate.kind, AggregateKind::Min | AggregateKind::Max | AggregateKind::Sample);
                    if !picks || aggregate.argument.is_none_or(|argument| computed.contains(argument)) {
                        computed.insert(aggregate.target);
                    }
                }
            }
            _ => {}
        }
    }
    &subtree.possible - &computed
}

struct LineageBuilder<'f> {
    form: &'f SubtreeForm,
    lineage: Lineage,
    /// The number that each variable has in the present scope.
    numbers: HashMap<Var, usize>,
    next_number: usize,
}

impl LineageBuilder<'_> {
    /// Adds a stack of modifiers and what is below it. Where the input is as it was, so is the output.
    fn add_top(&mut self, node: &LogicalNode, scope: usize) {
        match &node.op {
            LogicalOp::Modified { inner, .. } | LogicalOp::Filter { inner, .. } | LogicalOp::Bind { inner, .. } => {
                self.add_top(inner, scope);
                self.add_tests(node.op.expressions(), &inner.certain, scope);
            }
            _ => self.add(node, scope),
        }
    }

    fn add(&mut self, node: &LogicalNode, scope: usize) {
        match &node.op {
            LogicalOp::Quad(quad) => {
                let steps = quad.predicate.term().map(|predicate| End { predicate, side: Side::Subject });
                let ends = self.ends(node, quad.ends);
                self.lineage.links.push(Link { ends, steps: Vec::from_iter(steps), is_path: false, scope });
            }
            LogicalOp::Path(pattern) => {
                let mut steps = Vec::new();
                pattern
                    .path
                    .each_step(&mut |predicate, side| steps.extend(predicate.map(|predicate| End { predicate, side })));
                let ends = self.ends(node, pattern.ends);
                self.lineage.links.push(Link { ends, steps, is_path: true, scope });
            }
            LogicalOp::Values(values) => {
                // One row makes constants of its variables.
                let [row] = &values.rows[..] else { return };
                let first = self.first_constant(node);
                for (column, var) in values.vars.iter().enumerate().filter(|(column, _)| !row[*column].is_none()) {
                    let ends = [self.variable(*var), LinkEnd::Constant(first + column)];
                    self.lineage.links.push(Link { ends, steps: Vec::new(), is_path: false, scope });
                }
            }
            LogicalOp::Join(inputs) => inputs.iter().for_each(|input| self.add(input, scope)),
            LogicalOp::Union(branches) => {
                for branch in branches {
                    let own = self.new_scope(Some(scope));
                    self.add(branch, own);
                }
            }
            LogicalOp::Optional { left, right, .. } | LogicalOp::Minus { left, right } => {
                self.add(left, scope);
                self.add_dependent(right, &left.certain, scope);
                self.add_tests(node.op.expressions(), &left.certain, scope);
            }
            LogicalOp::Filter { inner, .. } | LogicalOp::Bind { inner, .. } => {
                self.add(inner, scope);
                self.add_tests(node.op.expressions(), &inner.certain, scope);
            }
            // A change to one of a subquery's rows can push any other out, so nothing outside it limits the effect.
            LogicalOp::Modified { .. } => {
                let own = self.new_scope(None);
                self.with_only(&VarSet::default(), |builder| builder.add_top(node, own));
            }
            // A subquery with one of these is not stored.
            LogicalOp::NamedGraph(_) | LogicalOp::Graph { .. } | LogicalOp::Service(_) => {}
        }
    }

    fn add_tests(&mut self, expressions: &[Expression], shared: &VarSet, scope: usize) {
        for test in expressions.iter().flat_map(|expression| &expression.exists) {
            self.add_dependent(&test.node, shared, scope);
        }
    }

    /// Adds a pattern that is optional or negated, and that is matched for rows which all bind `shared`.
    fn add_dependent(&mut self, node: &LogicalNode, shared: &VarSet, scope: usize) {
        let own = self.new_scope(Some(scope));
        self.with_only(shared, |builder| builder.add(node, own));
    }

    /// During `add`, each variable but those of `shared` is a new one.
    fn with_only(&mut self, shared: &VarSet, add: impl FnOnce(&mut Self)) {
        let kept = shared.iter().map(|var| (var, self.number(var))).collect();
        let outer = std::mem::replace(&mut self.numbers, kept);
        add(self);
        self.numbers = outer;
    }

    fn new_scope(&mut self, parent: Option<usize>) -> usize {
        self.lineage.parents.push(parent);
        self.lineage.parents.len() - 1
    }

    fn number(&mut self, var: Var) -> usize {
        *self.numbers.entry(var).or_insert_with(|| {
            self.next_number += 1;
            self.next_number - 1
        })
    }

    fn variable(&mut self, var: Var) -> LinkEnd {
        LinkEnd::Variable(self.number(var))
    }

    fn first_constant(&self, node: &LogicalNode) -> usize {
        self.form.first_constants.get(&std::ptr::from_ref(node)).copied().unwrap_or_default()
    }

    fn ends(&mut self, node: &LogicalNode, ends: [VarOrTerm; 2]) -> [LinkEnd; 2] {
        let mut position = self.first_constant(node);
        ends.map(|end| match end {
            VarOrTerm::Var(var) => self.variable(var),
            VarOrTerm::Term(_) => {
                position += 1;
                LinkEnd::Constant(position - 1)
            }
        })
    }
}
