//! The planner's part in redistribution: it reports what is spread, pins a query to a core, and reads the replicas.

use super::{Reach, State, quads_of};
use crate::algebra::{self, QuadPattern, VarOrTerm};
use crate::derived::{Hop, JoinPattern, PatternTerm, PlanPart, Rewrite, TriplePattern, Usage};
use crate::plan::Planner;

/// Larger parts are neither reported nor searched for a core.
const MOST_PATTERNS: usize = 32;

/// The triple patterns in a node, those of its `EXISTS` tests included.
fn all_quads(node: &algebra::LogicalNode) -> Vec<QuadPattern> {
    let of = |node: &algebra::LogicalNode| match &node.op {
        algebra::LogicalOp::Filter { conditions, .. } => {
            conditions.iter().flat_map(|condition| &condition.exists).flat_map(|test| all_quads(&test.node)).collect()
        }
        _ => quads_of(std::slice::from_ref(node)),
    };
    node.walk().flat_map(of).collect()
}

/// How many stars have a pattern that no route covers, and so would be asked for by exchange.
fn exchanges(quads: &[QuadPattern], routes: &[Option<Vec<Hop>>], pin: VarOrTerm) -> usize {
    let mut subjects = vec![pin];
    for (quad, _) in quads.iter().zip(routes).filter(|(_, route)| route.is_none()) {
        subjects.extend((!subjects.contains(&quad.ends[0])).then_some(quad.ends[0]));
    }
    subjects.len() - 1
}

/// What to pin a part's rows to.
pub(super) struct Core {
    pub item: VarOrTerm,
    /// Whether its first join exchanges nothing, and whether that is all the patterns it has.
    pub covers_entry: bool,
    pub covers_all: bool,
}

impl<'a> Planner<'a> {
    /// Tells adaptation of a part whose first join has the patterns `entry`.
    pub(super) fn report_spread(&mut self, part: &algebra::LogicalNode, entry: &[QuadPattern]) {
        let mut quads = if self.context.options.derived.is_some() { all_quads(part) } else { return };
        quads.retain(|quad| quad.predicate.term().is_some_and(|predicate| predicate.is_in_dictionary()));
        if quads.len() > MOST_PATTERNS || quads.iter().all(|quad| quad.ends[0] == quads[0].ends[0]) {
            return;
        }
        let mut vertices: Vec<VarOrTerm> = Vec::new();
        let mut node = |item: VarOrTerm| match item {
            VarOrTerm::Term(term) if quads.iter().all(|quad| quad.ends[0] != item) => PatternTerm::Constant(term),
            _ => PatternTerm::Variable(vertices.iter().position(|seen| *seen == item).unwrap_or_else(|| {
                vertices.push(item);
                vertices.len() - 1
            }) as u32),
        };
        let triple = |quad: &QuadPattern| TriplePattern {
            predicate: quad.predicate.term().unwrap_or_default(),
            ends: quad.ends.map(&mut node),
        };
        let triples = quads.iter().map(triple).collect();
        let usage = |item: &VarOrTerm| match item {
            _ if entry.iter().all(|quad| !quad.ends.contains(item)) => Usage::Private,
            VarOrTerm::Term(_) => Usage::Given,
            VarOrTerm::Var(_) => Usage::Read,
        };
        let pattern = JoinPattern { triples, variables: vertices.iter().map(usage).collect(), graphs: None };
        if !self.report.spread.contains(&pattern) {
            self.report.spread.push(pattern);
        }
    }

    /// The vertex whose replicas leave the fewest exchanges, if that is fewer than `ordinary` does.
    pub(super) fn core(&self, part: &algebra::LogicalNode, entry: &[QuadPattern], ordinary: VarOrTerm) -> Core {
        let tables = self.context.options.derived.as_ref().filter(|_| entry.len() <= MOST_PATTERNS);
        let is_everywhere = |route: &[Hop]| {
            let rewrites = tables.map(|tables| tables.rewrites(self.context.snapshot, PlanPart::ClusterRoute(route)));
            rewrites.into_iter().flatten().any(|rewrite| matches!(rewrite, Rewrite::Colocated))
        };
        let all = all_quads(part);
        let rate = |item: VarOrTerm| {
            let mut reach = Reach::of(item);
            let routes = reach.follow(entry, is_everywhere);
            // Without its constants, the covered part could make far more rows than the query does.
            let is_safe = entry
                .iter()
                .zip(&routes)
                .all(|(quad, route)| route.is_some() || quad.ends.iter().all(|end| end.var().is_some()));
            let is_replicated =
                || reach.clone().follow(&all, is_everywhere).iter().flatten().any(|route| !Hop::is_base(route));
            let is_fit = item == ordinary || (is_safe && is_replicated());
            is_fit.then(|| (exchanges(entry, &routes, item), exchanges(&all, &reach.follow(&all, is_everywhere), item)))
        };
        let mut best = (rate(ordinary).unwrap_or_default(), ordinary);
        let mut tried = vec![ordinary];
        for item in entry.iter().flat_map(|quad| quad.ends).filter(|_| tables.is_some()) {
            if best.0 > (0, 0) && !tried.contains(&item) {
                tried.push(item);
                best = rate(item).filter(|left| *left < best.0).map_or(best, |left| (left, item));
            }
        }
        Core { item: best.1, covers_entry: best.0.0 == 0, covers_all: best.0.1 == 0 }
    }

    /// Takes from `quads` those that this node can match alone, if that takes a replica, with aliases for predicates.
    pub(super) fn take_covered(&mut self, quads: &mut Vec<QuadPattern>, state: &mut State<'a>) -> Vec<QuadPattern> {
        let (Some(tables), snapshot) = (&self.context.options.derived, self.context.snapshot) else {
            return Vec::new();
        };
        let replica = |route: &[Hop]| {
            tables.rewrites(snapshot, PlanPart::LocalRoute(route)).into_iter().find_map(|rewrite| match rewrite {
                Rewrite::Alias { id, alias } if snapshot.aliases.has(alias) => Some((id, alias)),
                _ => None,
            })
        };
        let routes = state.reach.follow(quads, |route| replica(route).is_some());
        if routes.iter().flatten().all(|route| Hop::is_base(route)) {
            return Vec::new();
        }
        let mut covered = Vec::new();
        let mut used = Vec::new();
        for (quad, route) in quads.iter().zip(&routes).filter_map(|(quad, route)| Some((quad, route.as_ref()?))) {
            let predicate = match replica(route) {
                Some((_, alias)) => VarOrTerm::Term(alias),
                None if Hop::is_base(route) => quad.predicate,
                // It was evicted just now.
                None => return Vec::new(),
            };
            covered.push(QuadPattern { predicate, ..*quad });
            used.extend((1..=route.len()).filter_map(|hops| replica(&route[..hops])).map(|(id, _)| id));
        }
        self.report.used.extend(used);
        let mut is_left = routes.iter().map(Option::is_none);
        quads.retain(|_| is_left.next() == Some(true));
        covered
    }
}
