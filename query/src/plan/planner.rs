//! The operators of SPARQL as steps of a pipeline.

use std::borrow::Cow;
use std::sync::Arc;

use tropism_storage::IdSet;

use super::spread::Origin;
use super::state::{PendingFilter, State};
use super::{HashJoin, Op, Order, Plan, Right, Top};
use crate::algebra::{
    ExistsTest, Expr, Expression, LogicalNode, LogicalOp, Modifier, QuadPattern, Values, Var, VarOrTerm, VarSet,
    Variables,
};
use crate::context::Context;
use crate::{Report, Result};

/// The share of rows that a filter is taken to keep.
pub(super) const FILTER_SELECTIVITY: f64 = 0.3;

pub(crate) struct Planner<'a> {
    pub(super) context: &'a Context<'a>,
    pub variables: Variables,
    pub report: Report,
    /// Set if other nodes may be given parts of the query.
    pub origin: Option<Origin<'a>>,
    /// Set if whoever runs the plan takes all of its solutions.
    pub is_all_wanted: bool,
}

/// One side of a join.
#[derive(Clone, Copy)]
pub(super) enum Member<'a> {
    Quad(QuadPattern),
    Other(&'a LogicalNode),
}

impl<'a> Planner<'a> {
    pub(crate) fn new(context: &'a Context<'a>, variables: Variables) -> Self {
        Self { context, variables, report: Report::default(), origin: None, is_all_wanted: false }
    }

    /// A plan for the variables `wanted` of the solutions of `node`. With `as_set`, repeats may be left out.
    pub(crate) fn plan(&mut self, node: &'a LogicalNode, wanted: VarSet, as_set: bool) -> Result<Plan<'a>> {
        let mut state = State::start(as_set);
        self.join(node, &mut state)?;
        Ok(self.finish(state.plan, wanted))
    }

    pub(crate) fn finish(&mut self, mut plan: Plan<'a>, wanted: VarSet) -> Plan<'a> {
        plan.keep_only(wanted);
        plan.add_folds(self.is_all_wanted);
        self.report.used.sort_unstable();
        self.report.used.dedup();
        plan
    }

    /// Adds the steps that join the rows so far with the solutions of `node`.
    pub(super) fn join(&mut self, node: &'a LogicalNode, state: &mut State<'a>) -> Result<()> {
        self.context.check()?;
        if !state.can_feed(node) {
            self.hash_join(node, state, None)?;
            return self.apply_ready(state, true);
        } else if !matches!(node.op, LogicalOp::Modified { .. }) && self.scatter(node, Top::default(), state)? {
            return self.apply_ready(state, true);
        }
        let parent = state.operator.replace(node);
        match &node.op {
            LogicalOp::Quad(_) => self.all_of(std::slice::from_ref(node), state)?,
            LogicalOp::Join(members) => self.all_of(members, state)?,
            LogicalOp::Path(pattern) => {
                state.settle_graph();
                state.rows *= self.estimate(node, state)?;
                let given = pattern.ends.map(|end| end.var().is_none_or(|var| state.fixed.contains(var)));
                state.push(Op::Path { pattern, given });
            }
            LogicalOp::NamedGraph(graph) => state.push(Op::NamedGraph(*graph)),
            LogicalOp::Values(values) => self.values(node, values, state)?,
            LogicalOp::Service(service) => state.push(Op::Service(service)),
            LogicalOp::Union(branches) => self.union(branches, state)?,
            LogicalOp::Optional { left, right, conditions } => self.optional(left, right, conditions, state)?,
            LogicalOp::Minus { left, right } => self.minus(left, right, state)?,
            LogicalOp::Filter { inner, conditions } => self.filter(inner, conditions, state)?,
            LogicalOp::Bind { inner, var, expression } => {
                self.counting_repeats(expression.volatile, state, |planner, state| planner.join(inner, state))?;
                self.tests(expression, state)?;
                if let Expr::Constant(term, _) = expression.tree {
                    state.known.push((*var, term));
                }
                state.push(Op::Bind { var: *var, expression });
            }
            LogicalOp::Graph { inner, name, active } => self.graph(inner, *name, *active, state)?,
            LogicalOp::Modified { .. } => {
                state.settle_graph();
                match state.at_start {
                    true => self.modified(node, Top::default(), state)?,
                    false => self.hash_join(node, state, None)?,
                }
            }
        }
        state.operator = parent;
        state.learn(node);
        self.apply_ready(state, true)
    }

    /// Runs `plan`, in a state that keeps repeated rows if `counted`.
    fn counting_repeats(
        &mut self,
        counted: bool,
        state: &mut State<'a>,
        plan: impl FnOnce(&mut Self, &mut State<'a>) -> Result<()>,
    ) -> Result<()> {
        let as_set = state.as_set;
        state.as_set &= !counted;
        plan(self, state)?;
        state.as_set = as_set;
        Ok(())
    }

    fn all_of(&mut self, members: &'a [LogicalNode], state: &mut State<'a>) -> Result<()> {
        let member = |node: &'a LogicalNode| {
            if let LogicalOp::Quad(quad) = node.op { Member::Quad(quad) } else { Member::Other(node) }
        };
        match self.context.options.peers {
            Some(_) => self.spread(members, state),
            None => self.members(members.iter().map(member).collect(), state),
        }
    }

    /// Takes the member that makes the fewest rows next. A triple pattern brings those that it is connected to.
    pub(super) fn members(&mut self, mut waiting: Vec<Member<'a>>, state: &mut State<'a>) -> Result<()> {
        while !waiting.is_empty() {
            self.context.check()?;
            let mut edges: Vec<Option<QuadPattern>> = waiting.iter().map(|node| self.as_edge(node, state)).collect();
            let mut best = (0, f64::INFINITY);
            if waiting.len() > 1 && edges.iter().any(Option::is_none) {
                for (index, member) in waiting.iter().enumerate() {
                    let rows = match member {
                        Member::Quad(quad) => self.estimate_quad(quad, state)?,
                        Member::Other(node) => self.estimate(node, state)?,
                    };
                    best = Some((index, rows)).filter(|new| new.1 < best.1).unwrap_or(best);
                }
            }
            if edges[best.0].is_none() {
                match waiting.remove(best.0) {
                    Member::Quad(quad) => self.any_quad(&quad, state)?,
                    Member::Other(node) => self.join(node, state)?,
                }
                continue;
            }
            let mut reached = VarSet::default();
            let mut group = Vec::new();
            let mut next = Some(best.0);
            while let Some(quad) = next.and_then(|index| edges[index].take()) {
                reached.extend(quad.vars());
                group.push(quad);
                let is_near = |quad: &QuadPattern| quad.vars().any(|var| reached.contains(var));
                next = edges.iter().position(|edge| edge.as_ref().is_some_and(is_near));
            }
            let mut taken = edges.iter().map(Option::is_none);
            waiting.retain(|node| !(taken.next() == Some(true) && self.as_edge(node, state).is_some()));
            let hints: Vec<_> = waiting.iter().filter_map(listed_terms).collect();
            self.basic_pattern(&group, &hints, state)?;
            state.bind(reached.iter());
            self.apply_ready(state, true)?;
        }
        Ok(())
    }

    /// The triple pattern, if it is one table's rows between two different positions whose bindings are known now.
    fn as_edge(&self, member: &Member<'_>, state: &State<'a>) -> Option<QuadPattern> {
        let Member::Quad(quad) = member else { return None };
        let quad = state.resolve(quad);
        let is_settled = |var: Var| state.certain.contains(var) || !state.possible.contains(var);
        let is_edge = quad.predicate.term().is_some()
            && quad.graph.is_none_or(|graph| graph.term().is_some())
            && (quad.ends[0] != quad.ends[1] || quad.ends[0].term().is_some())
            && quad.vars().all(is_settled)
            && !quad.ends.iter().all(|end| self.is_used_once(*end));
        is_edge.then_some(quad)
    }

    pub(super) fn is_used_once(&self, item: VarOrTerm) -> bool {
        item.var().is_some_and(|var| self.variables.is_used_once(var))
    }

    fn any_quad(&mut self, quad: &QuadPattern, state: &mut State<'a>) -> Result<()> {
        state.rows *= self.estimate_quad(quad, state)?;
        let lonely_ends = quad.ends.iter().all(|end| self.is_used_once(*end));
        let lonely_predicate = self.is_used_once(quad.predicate);
        state.push(Op::Match { pattern: *quad, lonely_ends, lonely_predicate });
        state.bind(quad.vars());
        self.apply_ready(state, true)
    }

    fn values(&mut self, node: &'a LogicalNode, values: &'a Values, state: &mut State<'a>) -> Result<()> {
        state.rows *= self.estimate(node, state)?;
        if let [row] = &values.rows[..] {
            state
                .known
                .extend(values.vars.iter().copied().zip(row.iter().copied()).filter(|(_, term)| !term.is_none()));
        }
        state.push(Op::HashJoin(joining(node, Right::Values(values), Vec::new(), state, None)));
        Ok(())
    }

    fn hash_join(&mut self, node: &'a LogicalNode, state: &mut State<'a>, minus: Option<Vec<Var>>) -> Result<()> {
        state.settle_graph();
        let seeds = &(&state.fixed & &state.possible) & &node.mentioned;
        let mut inner = State {
            certain: &seeds & &state.certain,
            possible: seeds.clone(),
            fixed: seeds.clone(),
            rows: 1.0,
            at_start: true,
            as_set: state.as_set || minus.is_some(),
            ..State::default()
        };
        self.join(node, &mut inner)?;
        let join = joining(node, Right::Plan(inner.plan), seeds.iter().collect(), state, minus);
        if join.minus.is_none() {
            state.rows *= if join.keys.is_empty() { inner.rows } else { 1.0 };
            state.learn(node);
        }
        state.push(Op::HashJoin(join));
        Ok(())
    }

    fn union(&mut self, branches: &'a [LogicalNode], state: &mut State<'a>) -> Result<()> {
        let mut plans = Vec::new();
        let mut rows = 0.0;
        for node in branches {
            let mut branch = State { at_start: state.at_start, ..state.branch() };
            self.join(node, &mut branch)?;
            branch.settle_graph();
            rows += branch.rows;
            plans.push(branch.plan);
        }
        state.rows = rows;
        state.push(Op::Union(plans));
        state.bind(state.graph);
        Ok(())
    }

    fn optional(
        &mut self,
        left: &'a LogicalNode,
        right: &'a LogicalNode,
        conditions: &'a [Expression],
        state: &mut State<'a>,
    ) -> Result<()> {
        self.join(left, state)?;
        state.settle_graph();
        let mut branch = state.branch();
        let visible = &left.possible | &right.possible;
        self.with_conditions(conditions, &visible, &mut branch, |planner, branch| planner.join(right, branch))?;
        state.rows = state.rows.max(branch.rows);
        state.push(Op::Optional { branch: branch.plan, tag: self.variables.add(None) });
        Ok(())
    }

    fn minus(&mut self, left: &'a LogicalNode, right: &'a LogicalNode, state: &mut State<'a>) -> Result<()> {
        self.join(left, state)?;
        state.settle_graph();
        let constants = &state.fixed & &state.certain;
        let shared = &(&left.possible & &right.possible) - &constants;
        let mut branch = State { as_set: true, ..state.branch() };
        // When every pair of rows shares a variable, MINUS is NOT EXISTS.
        if shared.intersects(&(&left.certain & &right.certain)) && branch.can_feed(right) {
            self.join(right, &mut branch)?;
            state.push(Op::Exists { branch: branch.plan, tag: self.variables.add(None), flag: None, correlated: true });
        } else if !shared.is_empty() {
            self.hash_join(right, state, Some(shared.iter().collect()))?;
        }
        Ok(())
    }

    fn filter(&mut self, inner: &'a LogicalNode, conditions: &'a [Expression], state: &mut State<'a>) -> Result<()> {
        self.with_conditions(conditions, &inner.possible, state, |planner, state| planner.join(inner, state))
    }

    /// Runs `plan`, and applies each condition as soon as those of its variables that are `visible` are certain.
    fn with_conditions(
        &mut self,
        conditions: &'a [Expression],
        visible: &VarSet,
        state: &mut State<'a>,
        plan: impl FnOnce(&mut Self, &mut State<'a>) -> Result<()>,
    ) -> Result<()> {
        let (late, early): (Vec<_>, Vec<_>) = conditions.iter().partition(|condition| condition.volatile);
        for condition in early {
            state.pending.push(PendingFilter {
                condition,
                needs: &condition.mentioned & visible,
                operator: state.operator,
            });
        }
        self.counting_repeats(!late.is_empty(), state, plan)?;
        let is_own =
            |filter: &mut PendingFilter<'_>| conditions.as_ptr_range().contains(&std::ptr::from_ref(filter.condition));
        let waiting: Vec<_> = state.pending.extract_if(.., is_own).map(|filter| filter.condition).collect();
        waiting.into_iter().chain(late).try_for_each(|condition| self.condition(condition, state))
    }

    /// `EXISTS` is dear, so it waits for the end of a basic pattern.
    pub(super) fn apply_ready(&mut self, state: &mut State<'a>, with_exists: bool) -> Result<()> {
        state.apply_pin();
        let certain = &state.certain;
        let is_ready = |PendingFilter { condition, needs, .. }: &mut PendingFilter<'_>| {
            needs.is_subset(certain) && (with_exists || condition.exists.is_empty())
        };
        let ready: Vec<_> = state.pending.extract_if(.., is_ready).collect();
        let current = state.operator;
        for filter in ready {
            state.operator = filter.operator;
            self.condition(filter.condition, state)?;
        }
        state.operator = current;
        Ok(())
    }

    fn condition(&mut self, condition: &'a Expression, state: &mut State<'a>) -> Result<()> {
        self.tests(condition, state)?;
        state.rows *= FILTER_SELECTIVITY;
        state.push(Op::Filter(condition));
        Ok(())
    }

    /// Adds the steps that leave the outcome of each `EXISTS` in its variable.
    fn tests(&mut self, expression: &'a Expression, state: &mut State<'a>) -> Result<()> {
        for ExistsTest { flag, node } in &expression.exists {
            state.settle_graph();
            let mut branch = State { fixed: &state.fixed | &state.possible, as_set: true, ..state.branch() };
            self.join(node, &mut branch)?;
            let correlated = node.mentioned.intersects(&state.possible);
            state.push(Op::Exists {
                branch: branch.plan,
                tag: self.variables.add(None),
                flag: Some(*flag),
                correlated,
            });
        }
        Ok(())
    }

    fn graph(&mut self, inner: &'a LogicalNode, name: Var, active: Var, state: &mut State<'a>) -> Result<()> {
        let outer = state.graph.replace(active);
        state.fixed.insert(active);
        if state.possible.contains(name) {
            state.push(Op::Copy { from: name, to: active });
            state.settle_graph();
        }
        self.join(inner, state)?;
        state.settle_graph();
        state.push(Op::Copy { from: active, to: name });
        state.graph = outer;
        Ok(())
    }

    /// The input is just the seed row. `top` is how much of this node's sequence is wanted.
    fn modified(&mut self, node: &'a LogicalNode, top: Top<'a>, state: &mut State<'a>) -> Result<()> {
        let LogicalOp::Modified { inner, modifier } = &node.op else { return self.join(node, state) };
        let parent = state.operator.replace(node);
        let seeds = (state.certain.clone(), state.possible.clone());
        let outer = (std::mem::take(&mut state.pending), state.as_set, std::mem::take(&mut state.is_summed_up));
        let (mut op, inner_top) = match modifier {
            Modifier::Slice { offset, limit } => {
                state.as_set = false;
                let rows = limit.map(|limit| limit.saturating_add(*offset));
                (Op::Slice { offset: *offset, limit: *limit }, Top { rows, distinct: None })
            }
            Modifier::Distinct(vars) => {
                state.as_set = true;
                state.is_summed_up = self.is_all_wanted && top.rows.is_none();
                (
                    Op::Distinct(vars),
                    if top.distinct.is_some() { Top::default() } else { Top { distinct: Some(vars), ..top } },
                )
            }
            Modifier::Order(keys) => (Op::Order(Order { keys, top }), Top::default()),
            Modifier::Group(group) => {
                state.as_set = group.ignores_repeats();
                state.is_summed_up = group.ignores_order();
                (Op::Group(Cow::Borrowed(group)), Top::default())
            }
        };
        if !self.scatter(node, top, state)? {
            self.modified(inner, inner_top, state)?;
        } else if let Op::Group(group) = &mut op {
            *group = Cow::Owned(group.merging());
        }
        match &op {
            Op::Slice { limit: Some(limit), .. } => state.rows = state.rows.min(*limit as f64),
            Op::Group(group) => {
                state.rows = if group.keys.is_empty() { 1.0 } else { state.rows.sqrt() };
                (state.certain, state.possible) = seeds;
                state.known.clear();
            }
            _ => {}
        }
        state.push(op);
        state.learn(node);
        (state.pending, state.as_set, state.is_summed_up) = outer;
        state.operator = parent;
        Ok(())
    }
}

fn joining<'a>(
    node: &LogicalNode,
    right: Right<'a>,
    seeds: Vec<Var>,
    state: &State<'_>,
    minus: Option<Vec<Var>>,
) -> HashJoin<'a> {
    let shared = &node.possible & &state.possible;
    let keys = (&shared & &node.certain).iter().collect();
    HashJoin { right, seeds, shared: shared.iter().collect(), keys, vars: node.possible.clone(), minus }
}

/// A one-column `VALUES` as a set, which can narrow a basic pattern before the join with it.
fn listed_terms(member: &Member<'_>) -> Option<(Var, Arc<IdSet>)> {
    let Member::Other(LogicalNode { op: LogicalOp::Values(Values { vars, rows }), .. }) = member else {
        return None;
    };
    let &[var] = &vars[..] else { return None };
    let terms = || rows.iter().map(|row| row[0]);
    let fits = terms().all(|term| term.is_in_dictionary() || term.as_local().is_some());
    fits.then(|| (var, Arc::new(terms().collect())))
}
