//! The operators of SPARQL as steps of a pipeline.

mod modifiers;

use crate::algebra::{
    ExistsTest, Expr, Expression, LogicalNode, LogicalOp, PathPattern, QuadPattern, Values, Var, VarSet, Variables,
};
use crate::context::Context;
use crate::derived::QueryReport;
use crate::error::Result;
use crate::plan::bgp::JoinOptimizer;
use crate::plan::builder::PlanBuilder;
use crate::plan::cardinality::Estimator;
use crate::plan::conditions::{Clause, ConstantBinding, implied_clauses};
use crate::plan::distributed::{DistributedPlanner, DistributedQuery, FragmentSpec, SemiJoinSpec};
use crate::plan::fold::add_folds;
use crate::plan::indexes::{add_candidate_sets, closure_of, estimate_indexed_inputs, path_set};
use crate::plan::join_order::{JoinInput, JoinQueue, NextJoin};
use crate::plan::join_orders::JoinOrders;
use crate::plan::liveness::prune_columns;
use crate::plan::local_planner::LocalPlanner;
use crate::plan::physical::{BuildInput, HashJoin, KeyedJoin, Op, Plan, Step, StoredPart, Top};
use crate::plan::planning::Planning;
use crate::plan::rules::subquery_keys::{KEYED_ROW, keyed_start, most_rows};
use crate::plan::rules::{equality_join, semi_join};
use crate::plan::scans::add_scanned_sets;

/// Plans one query, or one task of another node's.
pub(crate) struct Planner<'a> {
    planning: Planning<'a>,
    /// Set if other nodes may be given parts of the query.
    pub distributed: Option<DistributedQuery<'a>>,
    /// Set if whoever runs the plan takes all of its solutions.
    pub is_all_wanted: bool,
}

/// A subquery's plan that starts from some terms of its `keys`.
struct KeyedPlan<'a> {
    keys: Vec<Var>,
    plan: Plan<'a>,
}

impl<'a> Planner<'a> {
    pub(crate) fn new(context: &'a Context<'a>, variables: Variables) -> Self {
        Self { planning: Planning::new(context, variables), distributed: None, is_all_wanted: false }
    }

    /// A plan for the variables `wanted` of the solutions of `node`. With `as_set`, repeats may be left out.
    pub(crate) fn plan(&mut self, node: &'a LogicalNode, wanted: VarSet, as_set: bool) -> Result<Plan<'a>> {
        // Whoever wants neither all solutions nor their repeats asks only whether there is one.
        let limit = (as_set && !self.is_all_wanted).then_some(1);
        let mut builder = PlanBuilder { limit, ..PlanBuilder::start(as_set) };
        self.join(node, &mut builder)?;
        Ok(self.finish(builder.plan, wanted))
    }

    /// A plan for this node's share of another node's query.
    pub(crate) fn plan_fragment(&mut self, fragment: FragmentSpec<'a>, wanted: VarSet) -> Result<Plan<'a>> {
        let builder = DistributedPlanner::new(self).fragment(fragment)?;
        Ok(self.finish(builder.plan, wanted))
    }

    /// A plan for the keys that another node's [`Op::Exchange`] has sent.
    pub(crate) fn plan_semi_join(&mut self, semi_join: SemiJoinSpec<'_>, wanted: VarSet) -> Result<Plan<'a>> {
        let plan = DistributedPlanner::new(self).semi_join(semi_join)?;
        Ok(self.finish(plan, wanted))
    }

    /// Has it reuse and add to the join orders of the query's template.
    pub(crate) fn reuse_join_orders(&mut self, orders: &'a JoinOrders) {
        self.planning.join_orders = Some(orders);
    }

    /// Has it begin no long scan, for a query that is given up unless it is small.
    pub(crate) fn expect_small(&mut self) {
        self.planning.must_be_small = true;
    }

    /// Whether it has left out such a scan.
    pub(crate) fn is_large(&self) -> bool {
        self.planning.is_large
    }

    /// Has it read the solutions of some subtrees from views.
    pub(crate) fn read_stored(&mut self, parts: Vec<StoredPart<'a>>) {
        self.planning.stored = parts;
    }

    /// The ids of the derived tables that it has weighed.
    pub(crate) fn offered(&self) -> Vec<u64> {
        self.planning.offered.borrow().clone()
    }

    /// Those of them that the plan reads.
    pub(crate) fn used(&self) -> &[u64] {
        &self.planning.report.used
    }

    /// The query's variables, and those that its plan has added.
    pub(crate) fn variables(&self) -> &Variables {
        &self.planning.variables
    }

    /// The joins and searches that were planned, and the derived tables that `plan` reads.
    pub(crate) fn into_report(self, plan: &Plan<'_>) -> QueryReport {
        self.planning.into_report(plan)
    }

    fn finish(&self, mut plan: Plan<'a>, wanted: VarSet) -> Plan<'a> {
        prune_columns(&mut plan, wanted);
        // Folds go where columns have been dropped, so this comes second.
        add_folds(&mut plan, self.is_all_wanted);
        plan
    }

    fn estimator<'e>(&'e self, builder: &'e PlanBuilder<'a>) -> Estimator<'e, 'a> {
        Estimator::new(self.planning.context.snapshot, builder)
    }

    /// Has the nodes of a cluster share the work of `part`, and returns whether they can.
    fn try_gather(&mut self, part: &'a LogicalNode, top: Top<'a>, builder: &mut PlanBuilder<'a>) -> Result<bool> {
        match self.distributed {
            Some(query) => DistributedPlanner::new(self).try_gather(query, part, top, builder),
            None => Ok(false),
        }
    }

    /// Adds the steps of the operator at the root of `node`, which the rows so far can be fed to.
    fn operator(&mut self, node: &'a LogicalNode, builder: &mut PlanBuilder<'a>) -> Result<()> {
        match &node.op {
            LogicalOp::Quad(_) => self.inner_join(std::slice::from_ref(node), builder)?,
            LogicalOp::Join(inputs) => self.inner_join(inputs, builder)?,
            LogicalOp::Path(pattern) => self.path(node, pattern, builder)?,
            LogicalOp::NamedGraph(graph) => builder.push(Op::NamedGraph(*graph)),
            LogicalOp::Values(values) => self.values(node, values, builder)?,
            LogicalOp::Service(service) => builder.push(Op::Service(service)),
            LogicalOp::Union(branches) => self.union(branches, builder)?,
            LogicalOp::Optional { left, right, conditions } => self.optional(left, right, conditions, builder)?,
            LogicalOp::Minus { left, right } => self.minus(left, right, builder)?,
            LogicalOp::Filter { inner, conditions } => self.filter(inner, conditions, &inner.possible, builder)?,
            LogicalOp::Bind { inner, var, expression } => self.bind(inner, *var, expression, builder)?,
            LogicalOp::Graph { inner, name, active } => self.graph(inner, *name, *active, builder)?,
            LogicalOp::Modified { .. } => {
                builder.ensure_graph_is_bound();
                // A modifier works on its own input's whole sequence, so it cannot be fed other rows.
                if builder.at_start {
                    self.modified(node, Top::default(), builder)?;
                } else {
                    self.hash_join(node, builder, None)?;
                }
            }
        }
        Ok(())
    }

    fn inner_join(&mut self, inputs: &'a [LogicalNode], builder: &mut PlanBuilder<'a>) -> Result<()> {
        match self.planning.context.options.peers {
            Some(_) => DistributedPlanner::new(self).join_by_stars(inputs, builder),
            None => self.join_locally(inputs.iter().map(JoinInput::of).collect(), builder),
        }
    }

    fn path(&mut self, node: &'a LogicalNode, pattern: &'a PathPattern, builder: &mut PlanBuilder<'a>) -> Result<()> {
        builder.ensure_graph_is_bound();
        if let Some(set) = path_set(node, &mut self.planning, builder)? {
            set.add_step(&mut self.planning, builder);
            return Ok(());
        }
        builder.rows *= self.estimator(builder).node(node)?;
        let given = pattern.ends.map(|end| end.var().is_none_or(|var| builder.fixed.contains(var)));
        let closure = closure_of(node, &mut self.planning);
        self.planning.report.used.extend(closure.as_ref().map(|closure| closure.table.id));
        builder.push(Op::Path { pattern, given, closure });
        Ok(())
    }

    /// A pattern that `bgp` cannot take, such as one whose predicate is a variable.
    fn any_quad(&mut self, quad: QuadPattern, builder: &mut PlanBuilder<'a>) -> Result<()> {
        builder.rows *= self.estimator(builder).quad(&quad)?;
        let unread_ends = quad.ends.iter().all(|end| self.planning.is_unread(*end));
        let unread_predicate = self.planning.is_unread(quad.predicate);
        builder.push(Op::Match { pattern: quad, unread_ends, unread_predicate });
        builder.bind(quad.vars());
        self.apply_ready_filters(builder)
    }

    fn values(&mut self, node: &'a LogicalNode, values: &'a Values, builder: &mut PlanBuilder<'a>) -> Result<()> {
        builder.rows *= self.estimator(builder).node(node)?;
        // One row makes constants of its variables, whose matches later patterns can count exactly.
        if let [row] = &values.rows[..] {
            let bindings = values.vars.iter().zip(row).map(|(&var, &term)| ConstantBinding { var, term });
            builder.constants.extend(bindings.filter(|binding| !binding.term.is_none()));
        }
        builder.push(Op::HashJoin(hash_join_with(node, BuildInput::Values(values), builder)));
        Ok(())
    }

    /// Computes `node` apart from the rows so far. See [`HashJoin::minus`] for `minus`.
    fn hash_join(
        &mut self,
        node: &'a LogicalNode,
        builder: &mut PlanBuilder<'a>,
        minus: Option<Vec<Var>>,
    ) -> Result<()> {
        builder.ensure_graph_is_bound();
        // The build side sees no binding of the rows, other than those that stand for constants.
        let parameters = &(&builder.fixed & &builder.possible) & &node.mentioned;
        let mut build = PlanBuilder {
            certain: &parameters & &builder.certain,
            possible: parameters.clone(),
            fixed: parameters.clone(),
            ..PlanBuilder::start(builder.as_set || minus.is_some())
        };
        self.join(node, &mut build)?;
        let whole_rows = build.plan.estimated_rows();
        let keyed = if minus.is_none() { self.keyed_subquery(node, whole_rows, builder)? } else { None };
        let plain = hash_join_with(node, BuildInput::Plan(build.plan), builder);
        let join = HashJoin { parameters: parameters.iter().collect(), minus, ..plain };
        if join.minus.is_none() {
            // With a key, each row is taken to have one match. Without one, this is a cross product.
            if join.keys.is_empty() {
                builder.rows *= build.rows;
            }
            builder.bind_as(node);
        }
        let Some(KeyedPlan { keys, plan }) = keyed else {
            builder.push(Op::HashJoin(join));
            return Ok(());
        };
        let shared = join.shared.clone();
        let whole = Plan { steps: vec![Step::new(Op::HashJoin(join), builder.rows, builder.operator)] };
        let most_rows = most_rows(node, whole_rows);
        builder.push(Op::KeyedJoin(Box::new(KeyedJoin { keys, shared, most_rows, plans: [plan, whole] })));
        Ok(())
    }

    /// The subquery at `node` for the keys of the `rows`, if that costs less than the `whole_rows` of all of it.
    fn keyed_subquery(
        &mut self,
        node: &'a LogicalNode,
        whole_rows: f64,
        rows: &PlanBuilder<'a>,
    ) -> Result<Option<KeyedPlan<'a>>> {
        let Some(mut keyed) = keyed_start(node, whole_rows, &mut self.planning, rows) else { return Ok(None) };
        let keys = keyed.certain.iter().collect();
        let mark = self.planning.mark();
        self.modified(node, Top::default(), &mut keyed)?;
        if keyed.plan.estimated_rows() * KEYED_ROW >= whole_rows {
            self.planning.forget_since(mark);
            return Ok(None);
        }
        self.planning.forget_patterns_since(mark);
        Ok(Some(KeyedPlan { keys, plan: keyed.plan }))
    }

    fn union(&mut self, branches: &'a [LogicalNode], builder: &mut PlanBuilder<'a>) -> Result<()> {
        let mut plans = Vec::new();
        let mut rows = 0.0;
        for node in branches {
            // Each branch's rows will meet the filters that this pipeline's do.
            let implied = builder.implied.clone();
            let mut branch =
                PlanBuilder { at_start: builder.at_start, implied, limit: builder.limit, ..builder.branch() };
            self.join(node, &mut branch)?;
            branch.ensure_graph_is_bound();
            rows += branch.rows;
            builder.narrowed |= &branch.narrowed;
            plans.push(branch.plan);
        }
        builder.rows = rows;
        builder.push(Op::Union(plans));
        // Every branch has bound the graph.
        builder.bind(builder.graph);
        Ok(())
    }

    fn optional(
        &mut self,
        left: &'a LogicalNode,
        right: &'a LogicalNode,
        conditions: &'a [Expression],
        builder: &mut PlanBuilder<'a>,
    ) -> Result<()> {
        self.join(left, builder)?;
        builder.ensure_graph_is_bound();
        // The conditions see both sides, and drop only matches of the right one.
        let mut branch = builder.branch();
        self.filter(right, conditions, &(&left.possible | &right.possible), &mut branch)?;
        builder.rows = builder.rows.max(branch.rows);
        builder.push(Op::Optional { branch: branch.plan, tag: self.planning.variables.add(None) });
        Ok(())
    }

    fn minus(&mut self, left: &'a LogicalNode, right: &'a LogicalNode, builder: &mut PlanBuilder<'a>) -> Result<()> {
        self.join(left, builder)?;
        builder.ensure_graph_is_bound();
        // A variable that stands for a constant does not count as shared.
        let constants = &builder.fixed & &builder.certain;
        let shared = &(&left.possible & &right.possible) - &constants;
        let mut branch = PlanBuilder { as_set: true, ..builder.branch() };
        // When every pair of rows shares a variable, `MINUS` is `NOT EXISTS`. When none can, it removes nothing.
        if shared.intersects(&(&left.certain & &right.certain)) && branch.can_feed(right) {
            self.join(right, &mut branch)?;
            let correlated = correlated(right, &branch.plan, builder);
            let tag = self.planning.variables.add(None);
            builder.push(Op::Exists { branch: branch.plan, tag, flag: None, correlated });
        } else if !shared.is_empty() {
            self.hash_join(right, builder, Some(shared.iter().collect()))?;
        }
        Ok(())
    }

    /// Joins with `inner`, and applies each condition as soon as those of its variables that are `visible` are certain.
    fn filter(
        &mut self,
        inner: &'a LogicalNode,
        conditions: &'a [Expression],
        visible: &VarSet,
        builder: &mut PlanBuilder<'a>,
    ) -> Result<()> {
        // A volatile condition must be evaluated once for each solution, so it is not pushed down.
        let (volatile, stable): (Vec<_>, Vec<_>) = conditions.iter().partition(|condition| condition.volatile);
        for condition in stable {
            builder.pending.add(condition, visible, builder.operator);
        }
        let outer_clauses = builder.implied.len();
        let constants = Vec::from_iter(builder.constants.iter().copied().filter(|known| visible.contains(known.var)));
        let clauses = implied_clauses(conditions, inner, &builder.possible, &constants, self.planning.context);
        let operator = builder.operator;
        builder.implied.extend(clauses.into_iter().map(|clause| Clause { operator, ..clause }));
        self.join_keeping_repeats(!volatile.is_empty(), inner, builder)?;
        builder.implied.truncate(outer_clauses);
        for condition in builder.pending.take_remaining(conditions).into_iter().chain(volatile) {
            self.exists_tests(condition, builder)?;
            builder.push_filter(builder.operator, condition);
        }
        Ok(())
    }

    fn bind(
        &mut self,
        inner: &'a LogicalNode,
        var: Var,
        expression: &'a Expression,
        builder: &mut PlanBuilder<'a>,
    ) -> Result<()> {
        // A variable that nothing else mentions need not be computed.
        if self.planning.variables.is_used_once(var) {
            return self.join(inner, builder);
        }
        self.join_keeping_repeats(expression.volatile, inner, builder)?;
        self.exists_tests(expression, builder)?;
        if let Expr::Constant(term, _) = expression.tree {
            builder.constants.push(ConstantBinding { var, term });
        }
        builder.push(Op::Bind { var, expression, is_summed: false });
        Ok(())
    }

    /// If `keeps`, repeated rows are kept even where the result is a set: a volatile expression can tell them apart.
    fn join_keeping_repeats(
        &mut self,
        keeps: bool,
        node: &'a LogicalNode,
        builder: &mut PlanBuilder<'a>,
    ) -> Result<()> {
        let as_set = builder.as_set;
        builder.as_set &= !keeps;
        self.join(node, builder)?;
        builder.as_set = as_set;
        Ok(())
    }

    /// Adds the steps that leave the outcome of each `EXISTS` in its variable.
    fn exists_tests(&mut self, expression: &'a Expression, builder: &mut PlanBuilder<'a>) -> Result<()> {
        for ExistsTest { flag, node } in &expression.exists {
            builder.ensure_graph_is_bound();
            // SPARQL substitutes the row's terms into the pattern, so there its variables stand for constants.
            let mut branch =
                PlanBuilder { fixed: &builder.fixed | &builder.possible, as_set: true, ..builder.branch() };
            self.join(node, &mut branch)?;
            let correlated = correlated(node, &branch.plan, builder);
            let tag = self.planning.variables.add(None);
            builder.push(Op::Exists { branch: branch.plan, tag, flag: Some(*flag), correlated });
        }
        Ok(())
    }

    /// `GRAPH ?name`, inside which the graph is the variable `active`.
    fn graph(&mut self, inner: &'a LogicalNode, name: Var, active: Var, builder: &mut PlanBuilder<'a>) -> Result<()> {
        let outer = builder.graph.replace(active);
        builder.fixed.insert(active);
        // A row that names its graph already is matched in that one alone.
        if builder.possible.contains(name) {
            builder.push(Op::Copy { from: name, to: active });
            builder.ensure_graph_is_bound();
        }
        self.join(inner, builder)?;
        builder.ensure_graph_is_bound();
        builder.push(Op::Copy { from: active, to: name });
        builder.graph = outer;
        Ok(())
    }
}

impl<'a> LocalPlanner<'a> for Planner<'a> {
    fn planning(&mut self) -> &mut Planning<'a> {
        &mut self.planning
    }

    fn join(&mut self, node: &'a LogicalNode, builder: &mut PlanBuilder<'a>) -> Result<()> {
        self.planning.context.check()?;
        // A modifier is offered to the cluster by `modified`, which knows how much of it is wanted.
        let is_modifier = matches!(node.op, LogicalOp::Modified { .. });
        if self.planning.try_stored(node, builder) {
            // A view has done all the work.
        } else if !builder.can_feed(node) {
            self.hash_join(node, builder, None)?;
        } else if is_modifier || !self.try_gather(node, Top::default(), builder)? {
            let parent = builder.operator.replace(node);
            self.operator(node, builder)?;
            builder.operator = parent;
            builder.bind_as(node);
        }
        self.apply_ready_filters(builder)
    }

    fn join_locally(&mut self, inputs: Vec<JoinInput<'a>>, builder: &mut PlanBuilder<'a>) -> Result<()> {
        // A path whose terms are stored is joined as a set of them.
        let mut sets = Vec::new();
        let mut waiting = Vec::new();
        for input in inputs {
            let set =
                if let JoinInput::Other(node) = input { path_set(node, &mut self.planning, builder)? } else { None };
            match set {
                Some(set) => sets.push(set),
                None => waiting.push(input),
            }
        }
        estimate_indexed_inputs(&waiting, &self.planning, builder)?;
        add_candidate_sets(&waiting, &mut sets, &mut self.planning, builder)?;
        add_scanned_sets(&waiting, &mut sets, &mut self.planning, builder)?;
        semi_join::add_sets(&waiting, &mut sets, &self.planning, builder)?;
        let mut queue = JoinQueue::new(waiting, sets);
        loop {
            equality_join::try_add(&mut queue, &self.planning, builder)?;
            let Some(next) = queue.take_next(&self.planning, builder)? else { return Ok(()) };
            match next {
                NextJoin::Input(JoinInput::Quad(quad)) => self.any_quad(quad, builder)?,
                NextJoin::Input(JoinInput::Other(node)) => self.join(node, builder)?,
                NextJoin::Set(set) => {
                    set.add_step(&mut self.planning, builder);
                    self.apply_ready_filters(builder)?;
                }
                NextJoin::Pattern(pattern) => {
                    JoinOptimizer::new(&mut self.planning, &pattern).add_steps(builder)?;
                    builder.bind(pattern.vars.iter());
                    self.apply_ready_filters(builder)?;
                }
            }
        }
    }

    fn apply_ready_filters(&mut self, builder: &mut PlanBuilder<'a>) -> Result<()> {
        builder.apply_pin();
        let current = builder.operator;
        for filter in builder.pending.take_ready(&builder.certain) {
            // The time of a condition is its own operator's, however far down it has been pushed.
            builder.operator = filter.operator;
            self.exists_tests(filter.condition, builder)?;
            builder.push_filter(filter.operator, filter.condition);
        }
        builder.operator = current;
        Ok(())
    }
}

/// The variables of the `rows` that decide whether `node` has a match, if the outcomes of its `plan` are worth keeping.
fn correlated(node: &LogicalNode, plan: &Plan<'_>, rows: &PlanBuilder<'_>) -> Option<Vec<Var>> {
    let vars = &node.mentioned & &rows.possible;
    // A test by bitmaps and single lookups costs no more than finding its outcome again would.
    let is_cheap = plan.steps.iter().all(|step| matches!(step.op, Op::Member { .. } | Op::Check { .. }));
    (vars.is_empty() || !(node.volatile || is_cheap)).then(|| vars.iter().collect())
}

/// An inner join of the rows of `probe` with the solutions of `node`, which `build` computes with no parameters.
fn hash_join_with<'a>(node: &LogicalNode, build: BuildInput<'a>, probe: &PlanBuilder<'_>) -> HashJoin<'a> {
    let shared = &node.possible & &probe.possible;
    let keys = (&shared & &node.certain).iter().collect();
    HashJoin {
        build,
        parameters: Vec::new(),
        shared: shared.iter().collect(),
        keys,
        vars: node.possible.clone(),
        minus: None,
    }
}

#[cfg(test)]
mod tests {
    use crate::plan::testing::{people, steps};

    #[test]
    fn a_limit_makes_a_top_k_of_a_sort_even_through_distinct() {
        let plan = steps(&people(), "SELECT DISTINCT ?a { ?a ?p ?o } ORDER BY ?o OFFSET 2 LIMIT 3");
        assert_eq!(plan, ["Match ?a ?p ?o", "Top 5 by ?o", "Distinct ?a", "Slice offset 2 limit 3"]);
    }

    #[test]
    fn minus_is_an_anti_join_only_if_every_pair_of_rows_shares_a_variable() {
        let store = people();
        let second =
            |right: &str| steps(&store, &format!("SELECT * {{ ?a ?p ?o MINUS {{ {right} }} }}")).into_iter().nth(1);
        assert_eq!(second("?a :age ?n").unwrap(), "NotExists");
        assert_eq!(second("?b :age ?n OPTIONAL { ?b :knows ?a }").unwrap(), "HashMinus on ?a");
        assert_eq!(second("?b :age ?n"), None);
    }

    #[test]
    fn a_pattern_whose_meaning_outer_bindings_would_change_is_hash_joined() {
        let plan = steps(&people(), "SELECT * { VALUES ?b { :p1 } { ?a :age ?n OPTIONAL { ?a :knows ?b } } }");
        assert_eq!(plan[..2], ["Values ?b", "HashJoin on ?b"]);
    }
}
