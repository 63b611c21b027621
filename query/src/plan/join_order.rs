//! The order of a join whose inputs are of any sort: greedily, the one that makes the fewest rows next.
//!
//! A triple pattern brings along all that it is connected to. Such a basic graph pattern is ordered by `bgp`.

use std::sync::Arc;

use tropism_storage::IdSet;

use super::builder::PlanBuilder;
use super::cardinality::Estimator;
use super::planning::Planning;
use crate::algebra::{LogicalNode, LogicalOp, QuadPattern, Values, Var, VarSet};
use crate::error::Result;

/// One input of a join.
#[derive(Clone, Copy)]
pub(super) enum JoinInput<'a> {
    /// It is held by value, since the distributed planner may have put a replica in its predicate's place.
    Quad(QuadPattern),
    Other(&'a LogicalNode),
}

impl<'a> JoinInput<'a> {
    pub(super) fn of(node: &'a LogicalNode) -> Self {
        match node.op {
            LogicalOp::Quad(quad) => Self::Quad(quad),
            _ => Self::Other(node),
        }
    }

    /// A one-column `VALUES` as a set.
    fn as_hint(&self) -> Option<DomainHint> {
        let Self::Other(LogicalNode { op: LogicalOp::Values(Values { vars, rows }), .. }) = self else { return None };
        let &[var] = &vars[..] else { return None };
        let terms = || rows.iter().map(|row| row[0]);
        // `UNDEF` allows any term, and a value that is inlined in its id does not fit in a bitmap.
        let fits = terms().all(|term| term.is_in_dictionary() || term.as_local().is_some());
        fits.then(|| DomainHint { var, terms: Arc::new(terms().collect()) })
    }
}

/// A set that a later step will confine a variable to. Testing it early narrows a basic pattern.
pub(super) struct DomainHint {
    pub var: Var,
    pub terms: Arc<IdSet>,
}

/// Connected triple patterns with constant predicates.
pub(super) struct BasicPattern {
    pub quads: Vec<QuadPattern>,
    pub vars: VarSet,
    pub hints: Vec<DomainHint>,
}

/// What to join the rows so far with.
pub(super) enum NextJoin<'a> {
    Input(JoinInput<'a>),
    Pattern(BasicPattern),
}

/// The inputs of a join that have not been planned yet.
pub(super) struct JoinQueue<'a> {
    waiting: Vec<JoinInput<'a>>,
}

impl<'a> JoinQueue<'a> {
    pub(super) fn new(waiting: Vec<JoinInput<'a>>) -> Self {
        Self { waiting }
    }

    /// Takes what should follow the steps of `builder`, if anything is left.
    pub(super) fn take_next(
        &mut self,
        planning: &Planning<'_>,
        builder: &PlanBuilder<'_>,
    ) -> Result<Option<NextJoin<'a>>> {
        if self.waiting.is_empty() {
            return Ok(None);
        }
        planning.context.check()?;
        let edges: Vec<_> = self.waiting.iter().map(|input| as_edge(input, planning, builder)).collect();
        // Among edges alone there is nothing to choose here, since `bgp` orders them.
        let has_choice = self.waiting.len() > 1 && edges.iter().any(Option::is_none);
        let first = if has_choice { self.smallest(Estimator::new(planning.context.snapshot, builder))? } else { 0 };
        Ok(Some(match edges[first] {
            Some(_) => NextJoin::Pattern(self.take_connected(first, edges)),
            None => NextJoin::Input(self.waiting.remove(first)),
        }))
    }

    /// The index of the first input with the least fanout.
    fn smallest(&self, estimator: Estimator<'_, '_>) -> Result<usize> {
        let mut smallest = 0;
        let mut least = f64::INFINITY;
        for (index, input) in self.waiting.iter().enumerate() {
            let rows = match input {
                JoinInput::Quad(quad) => estimator.quad(quad)?,
                JoinInput::Other(node) => estimator.node(node)?,
            };
            if rows < least {
                smallest = index;
                least = rows;
            }
        }
        Ok(smallest)
    }

    /// Takes the edge at `first`, and all `edges` that shared variables lead to from it.
    fn take_connected(&mut self, first: usize, mut edges: Vec<Option<QuadPattern>>) -> BasicPattern {
        let mut vars = VarSet::default();
        let mut quads = Vec::new();
        let mut is_taken = vec![false; edges.len()];
        let mut next = Some(first);
        while let Some(index) = next
            && let Some(quad) = edges[index].take()
        {
            is_taken[index] = true;
            vars.extend(quad.vars());
            quads.push(quad);
            let is_connected = |quad: &QuadPattern| quad.vars().any(|var| vars.contains(var));
            next = edges.iter().position(|edge| edge.as_ref().is_some_and(is_connected));
        }
        let mut is_taken = is_taken.into_iter();
        self.waiting.retain(|_| is_taken.next() == Some(false));
        // A `VALUES` stays in the queue though it is a hint, since it may have repeats.
        let hints = self.waiting.iter().filter_map(JoinInput::as_hint).collect();
        BasicPattern { quads, vars, hints }
    }
}

/// The triple pattern, if it is one table's rows between two different positions whose bindings are known now.
fn as_edge(input: &JoinInput<'_>, planning: &Planning<'_>, builder: &PlanBuilder<'_>) -> Option<QuadPattern> {
    let JoinInput::Quad(quad) = input else { return None };
    let quad = builder.resolve(quad);
    let is_one_table = quad.predicate.term().is_some() && quad.graph.is_none_or(|graph| graph.term().is_some());
    let is_loop = quad.ends[0] == quad.ends[1] && quad.ends[0].var().is_some();
    let is_same_in_all_rows = |var: Var| builder.certain.contains(var) || !builder.possible.contains(var);
    // With neither end read, only the number of matches is wanted, which `Op::Match` finds without listing them.
    let is_only_counted = quad.ends.iter().all(|end| planning.is_unread(*end));
    let is_edge = is_one_table && !is_loop && quad.vars().all(is_same_in_all_rows) && !is_only_counted;
    is_edge.then_some(quad)
}

#[cfg(test)]
mod tests {
    use crate::plan::testing::{people, steps};

    #[test]
    fn the_input_with_the_fewest_rows_goes_first_wherever_it_is_written() {
        let store = people();
        for query in
            ["SELECT * { ?a :knows ?b VALUES ?a { :p1 :p2 } }", "SELECT * { VALUES ?a { :p1 :p2 } ?a :knows ?b }"]
        {
            assert_eq!(steps(&store, query)[0], "Values ?a", "{query}");
        }
        assert_eq!(steps(&store, "SELECT * { ?a :knows+ ?b . ?a :wrote :book0 }"), ["Seed ?a", "Path ?a :knows+ ?b"]);
    }

    #[test]
    fn a_service_goes_last() {
        let plan = steps(&people(), "SELECT * { SERVICE :far { ?a :p ?b } ?a ?p ?c }");
        assert_eq!(plan, ["Match ?a ?p ?c", "Service :far"]);
    }

    #[test]
    fn a_pattern_that_is_no_edge_is_matched_row_by_row() {
        let store = people();
        assert_eq!(steps(&store, "SELECT * { ?a :knows ?a }"), ["Match ?a :knows ?a"]);
        assert_eq!(steps(&store, "ASK { ?a :knows ?b }"), ["Match ?a :knows ?b"]);
    }
}
