//! A breadth-first spanning tree of a shape, from one of its variables.

use std::collections::VecDeque;

use tropism_query::{End, Incidence, JoinPattern, PatternTerm, Usage};

use super::branch::Branch;

/// A branch follows at most this many patterns, since a change at its tip must be traced back along them.
const MAX_HOPS: usize = 5;

/// One way out of a variable in the tree.
pub(crate) struct TreeEdge {
    /// Where that variable is in the edge's pattern.
    pub end: End,
    pub far: PatternTerm,
    /// The ways out of the far variable, unless the tree reaches it elsewhere or goes no further.
    pub below: Option<Vec<TreeEdge>>,
}

struct SpanningTree<'a> {
    pattern: &'a JoinPattern,
    /// By variable, the triple pattern through which the tree reaches it.
    parents: Vec<Option<usize>>,
}

/// The incidences of `variable` other than in the triple pattern `entry`.
fn ways_out(pattern: &JoinPattern, variable: usize, entry: Option<usize>) -> impl Iterator<Item = Incidence> {
    pattern.incidences(variable).filter(move |incidence| Some(incidence.edge) != entry)
}

impl<'a> SpanningTree<'a> {
    fn from_root(pattern: &'a JoinPattern, root: usize, entry: Option<usize>) -> Self {
        let mut parents = vec![None; pattern.variables.len()];
        let mut queue = VecDeque::from([root]);
        while let Some(variable) = queue.pop_front() {
            for incidence in ways_out(pattern, variable, entry) {
                if let Some(next) = pattern.term(incidence.opposite()).variable()
                    && next != root
                    && parents[next].is_none()
                {
                    parents[next] = Some(incidence.edge);
                    queue.push_back(next);
                }
            }
        }
        Self { pattern, parents }
    }

    /// The edges out of `variable`, which are each the `hop`-th from the root.
    fn below(&self, variable: usize, entry: Option<usize>, hop: usize) -> Vec<TreeEdge> {
        let edge = |incidence: Incidence| {
            let far = self.pattern.term(incidence.opposite());
            // An edge that closes a cycle leads to a variable with another parent, and ends there.
            let child = far.variable().filter(|next| self.parents[*next] == Some(incidence.edge));
            let below = child.map(|next| self.below(next, Some(incidence.edge), hop + 1));
            let below = below.filter(|below| below.is_empty() || hop < MAX_HOPS);
            TreeEdge { end: self.pattern.end(incidence), far, below }
        };
        ways_out(self.pattern, variable, entry).map(edge).collect()
    }
}

impl TreeEdge {
    /// The ways out of the variable `root`, other than the triple pattern `entry`.
    pub(crate) fn all_from(pattern: &JoinPattern, root: usize, entry: Option<usize>) -> Vec<Self> {
        SpanningTree::from_root(pattern, root, entry).below(root, entry, 1)
    }

    /// The edge and all below it. A constant that varies becomes a variable.
    pub(crate) fn branch(&self) -> Branch {
        let mut beyond: Vec<Branch> = self.below.iter().flatten().map(Self::branch).collect();
        beyond.sort();
        Branch { end: self.end, constant: self.far.constant(), beyond }
    }

    /// Whether all that a query can want of it is the number of its matches.
    pub(crate) fn is_countable(&self, pattern: &JoinPattern) -> bool {
        match (self.far.variable(), &self.below) {
            (None, _) => self.far.constant().is_some(),
            (Some(far), Some(below)) => {
                pattern.variables[far] == Usage::Private && below.iter().all(|edge| edge.is_countable(pattern))
            }
            (Some(_), None) => false,
        }
    }
}
