//! Property paths with repetition or negation: for each row, searches from one end of the pattern or reads a
//! stored closure.

use tropism_storage::{RunCursor, Side, TermId};

use super::path_search::{PathSearch, Visited};
use crate::algebra::{PathPattern, VarSet};
use crate::context::Context;
use crate::derived::StoredClosure;
use crate::error::Result;
use crate::exec::operator::Operator;
use crate::rows::batch::{Batch, Sink};
use crate::rows::extension::Extension;
use crate::rows::flow::Flow;
use crate::scope::Scope;

pub(crate) struct PathExec<'a> {
    context: &'a Context<'a>,
    pattern: &'a PathPattern,
    /// For each end, whether the query names its term, so that a path of no steps matches it even outside the graph.
    given: [bool; 2],
    live: &'a VarSet,
    search: PathSearch<'a>,
    closure: Option<ClosureReader<'a>>,
}

/// Looks terms up in a stored closure.
struct ClosureReader<'a> {
    closure: &'a StoredClosure,
    /// By the side that is started from.
    cursors: [RunCursor; 2],
    /// Whether a term also reaches itself, by a path of no steps.
    is_reflexive: bool,
}

impl ClosureReader<'_> {
    fn cursor(&mut self, start: SearchStart) -> Result<(&mut RunCursor, TermId)> {
        Ok((&mut self.cursors[usize::from(start.backward)], self.closure.key_of(start.term)?))
    }

    fn reaches(&mut self, start: SearchStart, end: TermId) -> Result<bool> {
        if self.is_reflexive && start.term == end {
            return Ok(true);
        }
        let (cursor, key) = self.cursor(start)?;
        Ok(cursor.contains(key, end, |_| true)?)
    }

    /// How many terms are reached. They are not read.
    fn count(&mut self, start: SearchStart) -> Result<u64> {
        let is_reflexive = self.is_reflexive;
        let (cursor, key) = self.cursor(start)?;
        let adds_itself = is_reflexive && !cursor.contains(key, start.term, |_| true)?;
        Ok(cursor.count(key)? + u64::from(adds_itself))
    }

    /// The terms that are reached, in order.
    fn reachable(&mut self, start: SearchStart) -> Result<Vec<TermId>> {
        let (cursor, key) = self.cursor(start)?;
        let mut terms = cursor.values(key)?;
        if self.is_reflexive
            && let Err(position) = terms.binary_search(&start.term)
        {
            terms.insert(position, start.term);
        }
        Ok(terms)
    }
}

/// All that the outcome of one search depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
struct SearchStart {
    term: TermId,
    backward: bool,
    graph: TermId,
}

impl<'a> PathExec<'a> {
    pub(crate) fn new(
        context: &'a Context<'a>,
        pattern: &'a PathPattern,
        given: [bool; 2],
        closure: Option<&'a StoredClosure>,
        live: &'a VarSet,
    ) -> Self {
        let closure = closure.map(|closure| ClosureReader {
            closure,
            cursors: Side::BOTH.map(|side| closure.from(side).cursor()),
            is_reflexive: pattern.path.may_be_empty(),
        });
        Self { context, pattern, given, live, search: PathSearch::new(context), closure }
    }

    /// Searches from all of `starts` at once, for the side effect: it asks the other nodes, a frontier at a time, for
    /// the edges that the search from each will need.
    fn prefetch(&mut self, mut starts: Vec<TermId>, backward: bool, scope: &Scope) -> Result<()> {
        starts.retain(|term| !term.is_none());
        self.search.follow(&self.pattern.path, &starts, backward, scope, &mut Visited::default())
    }

    /// The terms that the path leads to, in order.
    fn reachable(&mut self, start: SearchStart, scope: &Scope) -> Result<Vec<TermId>> {
        if let Some(closure) = &mut self.closure {
            return closure.reachable(start);
        }
        let mut reached = Visited::default();
        self.search.follow(&self.pattern.path, &[start.term], start.backward, scope, &mut reached)?;
        reached.terms.sort_unstable();
        Ok(reached.terms)
    }
}

impl Operator for PathExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let PathPattern { ends: items, path, graph } = self.pattern;
        let context = self.context;
        let mut output = Extension::new(&batch, *items, self.live);
        // Consecutive rows that start from the same term share one search.
        let mut last_start = None;
        let mut reached = Vec::new();
        for row in 0..batch.len() {
            let ends = items.map(|item| batch.resolve(item, row));
            let name = graph.map_or(TermId::NONE, |graph| batch.resolve(graph, row));
            let one = Scope::One(name);
            let scope = match graph {
                None => &context.default_graph,
                Some(_) if context.named_graphs.contains(name) => &one,
                Some(_) => continue,
            };
            // The search starts from a bound end. Of two, a constant is the one that most rows share.
            let is_only_object_constant = items[1].term().is_some() && items[0].var().is_some();
            let backward = !ends[1].is_none() && (ends[0].is_none() || is_only_object_constant);
            let (from, to) = if backward { (ends[1], ends[0]) } else { (ends[0], ends[1]) };
            let is_given = (0..2).any(|end| self.given[end] && !ends[end].is_none());
            // Between two variables, a path of no steps ranges over the graph's own terms.
            if !from.is_none() && !is_given && path.may_be_empty() && !self.search.is_in_graph(from, scope)? {
                continue;
            }
            let starts = if from.is_none() { self.search.starts(path, scope)? } else { vec![from] };
            if context.options.peers.is_some() && self.closure.is_none() {
                if from.is_none() {
                    self.prefetch(starts.clone(), backward, scope)?;
                } else if row == 0 && graph.is_none() {
                    // All rows read the same graphs, so the first fetches for the whole batch.
                    let item = if backward { items[1] } else { items[0] };
                    self.prefetch((0..batch.len()).map(|row| batch.resolve(item, row)).collect(), backward, scope)?;
                }
            }
            for term in starts {
                let start = SearchStart { term, backward, graph: name };
                // With one variable at both ends, the path must come back to where it started.
                let to = if items[0] == items[1] { term } else { to };
                let oriented = |end| if backward { [end, term] } else { [term, end] };
                // A closure tells whether a term is reached, or how many are, without listing them.
                let is_far_end_read = items[usize::from(!backward)].var().is_some_and(|var| self.live.contains(var));
                if let Some(closure) = &mut self.closure
                    && !(to.is_none() && is_far_end_read)
                {
                    let matches = if to.is_none() { closure.count(start)? } else { closure.reaches(start, to)?.into() };
                    if matches > 0 {
                        output.push(row, oriented(to), matches, out)?;
                    }
                    continue;
                }
                if last_start != Some(start) {
                    reached = self.reachable(start, scope)?;
                    last_start = Some(start);
                }
                let found = if to.is_none() {
                    &reached[..]
                } else {
                    reached.binary_search(&to).map_or(&[][..], |at| &reached[at..=at])
                };
                for &end in found {
                    output.push(row, oriented(end), 1, out)?;
                }
            }
        }
        output.flush(out)
    }
}

#[cfg(test)]
mod tests {

    use std::collections::BTreeSet;

    use crate::testing::{TestStore, in_order};

    #[test]
    fn a_repeated_step_finds_the_transitive_closure_from_either_end_or_none() {
        let mut store = TestStore::new();
        let mut random = fastrand::Rng::with_seed(1);
        for graph in 0..8 {
            let edges = BTreeSet::from_iter((0..2 + 2 * graph).map(|_| (random.u8(..8), random.u8(..8))));
            store.insert(&String::from_iter(edges.iter().map(|(from, to)| format!(":n{from} :p{graph} :n{to} . "))));
            // Warshall's algorithm.
            let mut closure = edges;
            for via in 0..8 {
                for (from, to) in (0..8).flat_map(|from| (0..8).map(move |to| (from, to))) {
                    if closure.contains(&(from, via)) && closure.contains(&(via, to)) {
                        closure.insert((from, to));
                    }
                }
            }
            let check = |pattern: String, is_wanted: &dyn Fn(u8, u8) -> bool| {
                let wanted = closure.iter().filter(|(from, to)| is_wanted(*from, *to));
                let expected = Vec::from_iter(wanted.map(|(from, to)| format!("urn:n{from},urn:n{to}")));
                assert_eq!(in_order(store.select(&format!("SELECT ?a ?b {{ {pattern} }}"))), expected, "{pattern}");
            };
            check(format!("?a :p{graph}+ ?b"), &|_, _| true);
            check(format!("?b (^:p{graph})+ ?a"), &|_, _| true);
            check(format!(":n0 :p{graph}+ ?b BIND(:n0 AS ?a)"), &|from, _| from == 0);
            check(format!("?a :p{graph}+ :n1 BIND(:n1 AS ?b)"), &|_, to| to == 1);
            check(format!("?a :p{graph}+ ?a BIND(?a AS ?b)"), &|from, to| from == to);
        }
    }

    #[test]
    fn a_path_of_no_steps_matches_a_named_term_anywhere_and_a_variable_only_in_the_graph() {
        let mut store = TestStore::new();
        store.insert(":a :p :b . :b :q :c");
        assert_eq!(store.select("SELECT ?x { :elsewhere :p* ?x }"), ["urn:elsewhere"]);
        assert_eq!(in_order(store.select("SELECT ?x { ?x :p* ?x }")), ["urn:a", "urn:b", "urn:c"]);
    }
}
