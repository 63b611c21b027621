//! Tells adaptation of the parts of a query that join across nodes, which replicas could make local.

use super::patterns::{MAX_PATTERNS, all_quads};
use crate::algebra::{LogicalNode, QuadPattern, VarOrTerm};
use crate::derived::{JoinPattern, PatternTerm, TriplePattern, Usage};
use crate::plan::planning::Planning;

/// Reports `part`, which starts with a join of the patterns `first_join`, if it has several subjects.
pub(super) fn report_part(planning: &mut Planning<'_>, part: &LogicalNode, first_join: &[QuadPattern]) {
    if !planning.is_adapting() {
        return;
    }
    let mut quads = all_quads(part);
    // A replica holds the rows of one stored predicate.
    quads.retain(|quad| quad.predicate.term().is_some_and(|predicate| predicate.is_in_dictionary()));
    if quads.len() > MAX_PATTERNS || quads.iter().all(|quad| quad.ends[0] == quads[0].ends[0]) {
        return;
    }
    let pattern = join_pattern(&quads, first_join);
    if !planning.report.spread.contains(&pattern) {
        planning.report.spread.push(pattern);
    }
}

fn join_pattern(quads: &[QuadPattern], first_join: &[QuadPattern]) -> JoinPattern {
    // A constant that is a subject is a vertex too, since it decides the shard of its rows.
    let mut vertices: Vec<VarOrTerm> = Vec::new();
    let mut pattern_term = |item: VarOrTerm| match item {
        VarOrTerm::Term(term) if quads.iter().all(|quad| quad.ends[0] != item) => PatternTerm::Constant(term),
        _ => {
            let index = vertices.iter().position(|seen| *seen == item).unwrap_or(vertices.len());
            if index == vertices.len() {
                vertices.push(item);
            }
            PatternTerm::Variable(index as u32)
        }
    };
    let triple = |quad: &QuadPattern| TriplePattern {
        predicate: quad.predicate.term().unwrap_or_default(),
        ends: quad.ends.map(&mut pattern_term),
    };
    let triples = quads.iter().map(triple).collect();
    let usage = |item: &VarOrTerm| match item {
        // A solution need not bind it, so it cannot be a pin.
        _ if first_join.iter().all(|quad| !quad.ends.contains(item)) => Usage::Private,
        VarOrTerm::Term(_) => Usage::Given,
        VarOrTerm::Var(_) => Usage::Read,
    };
    JoinPattern { triples, variables: vertices.iter().map(usage).collect(), graphs: None }
}
