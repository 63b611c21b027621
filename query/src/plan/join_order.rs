//! The order of a join whose inputs are of any sort: greedily, the one that makes the fewest rows next.
//!
//! A triple pattern brings along all that it is connected to. Such a basic graph pattern is ordered by `bgp`. A set
//! from an index goes into the basic pattern that has its variable, or else is an input like any other.

use std::sync::Arc;

use tropism_storage::Side;

use super::builder::PlanBuilder;
use super::cardinality::Estimator;
use super::physical::{Constraint, Evidence};
use super::planning::Planning;
use super::term_set::{SetPurpose, TermSet};
use crate::algebra::{LogicalNode, LogicalOp, QuadPattern, Values, Var, VarSet};
use crate::error::Result;

/// One input of a join.
#[derive(Clone, Copy)]
pub(super) enum JoinInput<'a> {
    /// It is held by value, since the distributed planner may have put a replica in its predicate's place.
    Quad(QuadPattern),
    Other(&'a LogicalNode),
}

/// Something that could be joined next, by its index among those that wait.
#[derive(Clone, Copy)]
pub(super) struct JoinCandidate {
    pub index: usize,
    /// The rows that it makes of each row so far.
    pub fanout: f64,
}

impl<'a> JoinInput<'a> {
    pub(super) fn of(node: &'a LogicalNode) -> Self {
        match node.op {
            LogicalOp::Quad(quad) => Self::Quad(quad),
            _ => Self::Other(node),
        }
    }

    pub(super) fn as_quad(&self) -> Option<&QuadPattern> {
        if let Self::Quad(quad) = self { Some(quad) } else { None }
    }

    /// The triple patterns among `inputs`, with the constants that the rows have.
    pub(super) fn resolved_quads(inputs: &[Self], builder: &PlanBuilder<'_>) -> Vec<QuadPattern> {
        inputs.iter().filter_map(Self::as_quad).map(|quad| builder.resolve(quad)).collect()
    }

    /// The variables that it may bind.
    pub(super) fn vars(&self) -> Vec<Var> {
        match self {
            Self::Quad(quad) => quad.vars().collect(),
            Self::Other(node) => node.possible.iter().collect(),
        }
    }

    /// The first of `inputs` with the least fanout.
    pub(super) fn smallest(inputs: &[Self], estimator: Estimator<'_, '_>) -> Result<Option<JoinCandidate>> {
        let mut smallest: Option<JoinCandidate> = None;
        for (index, input) in inputs.iter().enumerate() {
            let fanout = match input {
                Self::Quad(quad) => estimator.quad(quad)?,
                Self::Other(node) => estimator.node(node)?,
            };
            if smallest.is_none_or(|earlier| fanout < earlier.fanout) {
                smallest = Some(JoinCandidate { index, fanout });
            }
        }
        Ok(smallest)
    }

    /// A one-column `VALUES` as a set.
    fn as_hint(&self) -> Option<DomainHint> {
        let Self::Other(LogicalNode { op: LogicalOp::Values(Values { vars, rows }), .. }) = self else { return None };
        let &[var] = &vars[..] else { return None };
        let terms = || rows.iter().map(|row| row[0]);
        // `UNDEF` allows any term, and a value that is inlined in its id does not fit in a bitmap.
        if !terms().all(|term| term.is_in_dictionary() || term.as_local().is_some()) {
            return None;
        }
        let constraint = Constraint { set: Arc::new(terms().collect()), evidence: Evidence::Query };
        Some(DomainHint { var, constraint, is_required: false })
    }
}

/// A set that the join confines a variable to. Testing it early narrows a basic pattern.
pub(super) struct DomainHint {
    pub var: Var,
    pub constraint: Constraint,
    /// Whether no later step does the same, so that the pattern's own steps must.
    pub is_required: bool,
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
    /// Its variable is bound in every row, or in none.
    Set(TermSet<'a>),
}

/// The inputs of a join that have not been planned yet.
pub(super) struct JoinQueue<'a> {
    waiting: Vec<JoinInput<'a>>,
    sets: Vec<TermSet<'a>>,
}

impl<'a> JoinQueue<'a> {
    pub(super) fn new(waiting: Vec<JoinInput<'a>>, sets: Vec<TermSet<'a>>) -> Self {
        Self { waiting, sets }
    }

    /// The inputs that have not been planned yet.
    pub(super) fn waiting(&self) -> &[JoinInput<'a>] {
        &self.waiting
    }

    /// Has the input at `index` go first among equals.
    pub(super) fn prefer(&mut self, index: usize) {
        self.waiting[..=index].rotate_right(1);
    }

    /// Takes what should follow the steps of `builder`, if anything is left.
    pub(super) fn take_next(
        &mut self,
        planning: &Planning<'_>,
        builder: &mut PlanBuilder<'a>,
    ) -> Result<Option<NextJoin<'a>>> {
        if let Some(set) = self.take_bound_set(builder) {
            return Ok(Some(NextJoin::Set(set)));
        } else if self.waiting.is_empty() {
            return Ok(self.sets.pop().map(NextJoin::Set));
        }
        planning.context.check()?;
        if let [input] = self.waiting[..]
            && self.sets.is_empty()
            && is_scanned_by_object(&input, planning, builder)
        {
            return Ok(self.waiting.pop().map(NextJoin::Input));
        }
        let edges: Vec<_> = self.waiting.iter().map(|input| as_edge(input, planning, builder)).collect();
        // Among edges alone there is nothing to choose here, since `bgp` orders them.
        let has_choice = !self.sets.is_empty() || (self.waiting.len() > 1 && edges.iter().any(Option::is_none));
        let estimator = Estimator::new(planning.context.snapshot, builder);
        let smallest = if has_choice { JoinInput::smallest(&self.waiting, estimator)? } else { None };
        let mut first = smallest.map_or(0, |smallest| smallest.index);
        if let Some((index, set)) = self.sets.iter().enumerate().min_by_key(|(_, set)| set.constraint.set.len())
            && smallest.is_some_and(|smallest| set.fanout() <= smallest.fanout)
        {
            // A basic pattern intersects the set with its own, which beats listing it first.
            let has_var = |edge: &Option<QuadPattern>| edge.is_some_and(|quad| quad.vars().any(|var| var == set.var));
            match edges.iter().position(has_var) {
                Some(edge) => first = edge,
                None => return Ok(Some(NextJoin::Set(self.sets.remove(index)))),
            }
        }
        Ok(Some(match edges[first] {
            Some(_) => NextJoin::Pattern(self.take_connected(first, edges, builder)),
            None => NextJoin::Input(self.waiting.remove(first)),
        }))
    }

    /// Takes a set whose variable has been bound, and that can still drop rows. No other such set stays.
    fn take_bound_set(&mut self, builder: &PlanBuilder<'a>) -> Option<TermSet<'a>> {
        while let Some(index) = self.sets.iter().position(|set| builder.possible.contains(set.var)) {
            let set = self.sets.remove(index);
            let is_certain = builder.certain.contains(set.var);
            match &set.purpose {
                SetPurpose::Path(_) if is_certain => return Some(set),
                // A row that leaves the variable unbound must be extended, which only the path's own step does.
                SetPurpose::Path(node) => self.waiting.push(JoinInput::Other(node)),
                SetPurpose::Candidates { tested } => {
                    if is_certain && !tested.iter().all(|var| builder.certain.contains(*var)) {
                        return Some(set);
                    }
                }
            }
        }
        None
    }

    /// Takes the edge at `first`, all `edges` that shared variables lead to from it, and the sets of their variables.
    fn take_connected(
        &mut self,
        first: usize,
        mut edges: Vec<Option<QuadPattern>>,
        builder: &mut PlanBuilder<'a>,
    ) -> BasicPattern {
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
        let mut hints: Vec<DomainHint> = self.waiting.iter().filter_map(JoinInput::as_hint).collect();
        for set in self.sets.extract_if(.., |set| vars.contains(set.var)) {
            set.narrow(builder);
            let is_required = matches!(set.purpose, SetPurpose::Path(_));
            hints.push(DomainHint { var: set.var, constraint: set.constraint, is_required });
        }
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

/// Whether only the objects of a whole table are read, and some are inline. No bitmap has those, so a basic pattern
/// would go through every subject, where [`super::physical::Op::Match`] gives each object once, with its count.
fn is_scanned_by_object(input: &JoinInput<'_>, planning: &Planning<'_>, builder: &PlanBuilder<'_>) -> bool {
    let JoinInput::Quad(QuadPattern { ends: [subject, object], predicate, .. }) = *input else { return false };
    let table = predicate.term().and_then(|predicate| planning.context.snapshot.table(predicate));
    let has_inline_objects = table.is_some_and(|table| !table.is_fully_indexed(Side::Object));
    has_inline_objects && planning.is_unread(subject) && !builder.may_be_bound(subject) && !builder.may_be_bound(object)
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
