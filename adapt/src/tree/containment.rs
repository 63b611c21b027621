//! Query containment: whether a branch of a table's definition is a part of a query's join.
//!
//! A table lacks the terms that do not match its branches. So it may be read only if the join demands as much: each
//! branch must map into the join, by a homomorphism. To stand in for patterns, and not just to narrow them, it must
//! match exactly.

use tropism_query::{GraphScope, Incidence, JoinGraph, PatternTerm, Usage};

use super::branch::Branch;

/// Derived tables are looked for at this many of a variable's patterns.
pub(crate) const MAX_INCIDENCES: usize = 16;

/// Tests branches against one join.
#[derive(Clone, Copy)]
pub(crate) struct Containment<'a> {
    pub join: &'a JoinGraph,
    /// The graphs that the branches are over. `None` is all graphs, in a way that any scope is a part of.
    pub graphs: Option<GraphScope>,
}

impl Containment<'_> {
    /// Whether the branch's first pattern is the one at `incidence`.
    fn starts(self, branch: &Branch, incidence: Incidence) -> bool {
        let pattern = &self.join.pattern;
        pattern.end(incidence) == branch.end
            && (self.graphs.is_none() || self.graphs == self.join.scopes[incidence.edge])
            && branch.constant.is_none_or(|term| pattern.term(incidence.opposite()) == PatternTerm::Constant(term))
    }

    fn far_variable(self, incidence: Incidence) -> Option<usize> {
        self.join.pattern.term(incidence.opposite()).variable()
    }

    /// Whether each solution matches `branch` through `incidence`. If so, it adds the edges that show it to `touched`.
    fn implies(self, branch: &Branch, incidence: Incidence, touched: &mut Vec<usize>) -> bool {
        let before = touched.len();
        touched.push(incidence.edge);
        let is_implied =
            |next| self.far_variable(incidence).and_then(|far| self.implying(next, far, touched)).is_some();
        let holds = self.starts(branch, incidence) && branch.beyond.iter().all(is_implied);
        if !holds {
            touched.truncate(before);
        }
        holds
    }

    /// An incidence of `variable` through which each solution matches `branch`. It adds the edges that show that to
    /// `touched`.
    pub(crate) fn implying(self, branch: &Branch, variable: usize, touched: &mut Vec<usize>) -> Option<Incidence> {
        // One edge may imply several branches, but an edge of its own lets the table do more for the plan.
        for is_reused in [false, true] {
            for &incidence in &self.join.incidences[variable] {
                if touched.contains(&incidence.edge) == is_reused && self.implies(branch, incidence, touched) {
                    return Some(incidence);
                }
            }
        }
        None
    }

    /// Whether what hangs on `incidence` is just `branch`, with variables that nothing else mentions and no edge that
    /// is `taken`. If so, it takes its edges.
    pub(crate) fn equals(self, branch: &Branch, incidence: Incidence, taken: &mut Vec<usize>) -> bool {
        if taken.contains(&incidence.edge) || !self.starts(branch, incidence) {
            return false;
        }
        let before = taken.len();
        taken.push(incidence.edge);
        let holds = match self.far_variable(incidence) {
            None => branch.constant.is_some(),
            Some(far) => {
                let incidences = &self.join.incidences[far];
                let take = |next| incidences.iter().any(|onward| self.equals(next, *onward, taken));
                // Any further pattern or reader of the far variable would need the terms that the table only counts.
                self.join.pattern.variables[far] == Usage::Private
                    && incidences.len() == branch.beyond.len() + 1
                    && branch.beyond.iter().all(take)
            }
        };
        if !holds {
            taken.truncate(before);
        }
        holds
    }
}

#[cfg(test)]
mod tests {
    use tropism_storage::Side::{Object, Subject};

    use super::*;
    use crate::testing::{end, join, term};

    fn implied(text: &str, branch: &Branch) -> bool {
        Containment { join: &JoinGraph::of(join(text)), graphs: None }.implying(branch, 0, &mut Vec::new()).is_some()
    }

    fn equal(text: &str, branch: &Branch) -> bool {
        let first = Incidence { edge: 0, side: Subject };
        Containment { join: &JoinGraph::of(join(text)), graphs: None }.equals(branch, first, &mut Vec::new())
    }

    fn two_hops() -> Branch {
        Branch { beyond: vec![Branch::leaf(end(2, Subject))], ..Branch::leaf(end(1, Subject)) }
    }

    #[test]
    fn a_join_implies_a_branch_only_if_it_demands_every_pattern_of_it() {
        assert!(implied("?a 1 ?b . ?b 2 ?c . ?c 3 ?d", &two_hops()));
        assert!(!implied("?a 1 ?b . ?a 2 ?c", &two_hops()));
        assert!(!implied("?a 1 ?b . ?c 2 ?b", &two_hops()));
        assert!(!implied("?a 1 ?b", &Branch::leaf(end(1, Object))));
    }

    #[test]
    fn a_constant_implies_a_variable_and_a_variable_no_constant() {
        let with_constant = Branch { constant: Some(term(7)), ..Branch::leaf(end(1, Subject)) };
        assert!(implied("?a 1 7", &Branch::leaf(end(1, Subject))));
        assert!(implied("?a 1 7", &with_constant));
        assert!(!implied("?a 1 8", &with_constant));
        assert!(!implied("?a 1 ?b", &with_constant));
    }

    #[test]
    fn a_branch_stands_in_only_for_patterns_whose_variables_nothing_else_needs() {
        assert!(equal("?a 1 _b . _b 2 _c", &two_hops()));
        assert!(!equal("?a 1 ?b . ?b 2 _c", &two_hops()));
        assert!(!equal("?a 1 _b . _b 2 _c . _b 3 _d", &two_hops()));
    }
}
