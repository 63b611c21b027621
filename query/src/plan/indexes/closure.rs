//! Property paths by their stored closures.

use std::sync::Arc;

use tropism_storage::{IdSet, Side};

use crate::algebra::{LogicalNode, LogicalOp, Path, PathPattern, VarOrTerm};
use crate::derived::{End, GraphScope, PlanPart, RepeatedStep, Rewrite, Search, StoredClosure};
use crate::error::Result;
use crate::plan::builder::PlanBuilder;
use crate::plan::physical::{Constraint, Evidence};
use crate::plan::planning::Planning;
use crate::plan::term_set::{SetPurpose, TermSet};

/// A step with more alternatives, or a sequence of more predicates, is left to the search.
const MAX_ALTERNATIVES: usize = 16;
const MAX_SEQUENCE: usize = 8;

/// The closure that the path at `node` can be read from, with its subject's side first.
pub(in crate::plan) fn closure_of<'a>(node: &'a LogicalNode, planning: &mut Planning<'a>) -> Option<StoredClosure> {
    let LogicalOp::Path(pattern) = &node.op else { return None };
    if !planning.is_adapting() {
        return None;
    }
    // A step and its reverse share a closure, which is kept for the lesser of them.
    let written = repeated_step(pattern, planning)?;
    let reversed = written.reversed();
    let is_reversed = reversed.alternatives < written.alternatives;
    let step = if is_reversed { reversed } else { written };
    let peers = planning.context.options.peers.as_ref();
    let rewrites = planning.rewrites(PlanPart::Closure { step: &step, peers });
    planning.report_search(Search::Closure(step), Some(node));
    let mut closure = rewrites.into_iter().find_map(|rewrite| match rewrite {
        Rewrite::Closure(closure) => Some(closure),
        _ => None,
    })?;
    if is_reversed {
        closure.reach.reverse();
    }
    Some(closure)
}

/// The terms at one end of the path at `node`, if it has a constant at the other and a closure.
pub(in crate::plan) fn path_set<'a>(
    node: &'a LogicalNode,
    planning: &mut Planning<'a>,
    builder: &PlanBuilder<'a>,
) -> Result<Option<TermSet<'a>>> {
    let LogicalOp::Path(pattern) = &node.op else { return Ok(None) };
    let (from, start, var) = match pattern.ends {
        [VarOrTerm::Term(start), VarOrTerm::Var(var)] => (Side::Subject, start, var),
        [VarOrTerm::Var(var), VarOrTerm::Term(start)] => (Side::Object, start, var),
        _ => return Ok(None),
    };
    // Rows that have their term already are each looked up in the closure, and need no set.
    if builder.possible.contains(var) || !start.is_in_dictionary() {
        return Ok(None);
    }
    let Some(closure) = closure_of(node, planning).filter(|closure| closure.is_fully_indexed) else { return Ok(None) };
    let mut set = closure.from(from).values_of(closure.key_of(start)?)?;
    if pattern.path.may_be_empty() {
        set = Arc::new(IdSet::union([&*set, &IdSet::from_iter([start])]));
    }
    let constraint = Constraint { set, evidence: Evidence::Indexes(vec![closure.table]) };
    Ok(Some(TermSet { var, constraint, purpose: SetPurpose::Path(node) }))
}

fn repeated_step(pattern: &PathPattern, planning: &Planning<'_>) -> Option<RepeatedStep> {
    let Path::Repeat { many: true, .. } = pattern.path else { return None };
    let graphs = match pattern.graph {
        None => planning.context.default_graph.as_graph_scope()?,
        Some(VarOrTerm::Term(graph)) if graph.is_in_dictionary() && planning.context.named_graphs.contains(graph) => {
            GraphScope::One(graph)
        }
        Some(_) => return None,
    };
    let mut alternatives = sequences(&pattern.path, true)?;
    // Whether no step at all matches is the pattern's own affair, and a predicate that the store lacks leads nowhere.
    alternatives.retain(|sequence| !sequence.is_empty() && sequence.iter().all(|end| end.predicate.is_in_dictionary()));
    alternatives.sort_unstable();
    alternatives.dedup();
    (!alternatives.is_empty()).then_some(RepeatedStep { alternatives, graphs })
}

/// The path as alternative sequences of predicates. If it `is_repeated` as a whole, so that `(p+|q)+` means `(p|q)+`,
/// it may have a repetition of its own.
fn sequences(path: &Path, is_repeated: bool) -> Option<Vec<Vec<End>>> {
    let mut all = Vec::new();
    match path {
        Path::Predicate(predicate, side) => all.push(vec![End { predicate: *predicate, side: *side }]),
        Path::Alternative(parts) => {
            for part in parts {
                all.extend(sequences(part, is_repeated)?);
            }
        }
        Path::Sequence(parts) => {
            all.push(Vec::new());
            for part in parts {
                let ends = sequences(part, false)?;
                all = all.iter().flat_map(|start| ends.iter().map(move |end| [&start[..], end].concat())).collect();
                if all.len() > MAX_ALTERNATIVES || all.iter().any(|sequence| sequence.len() > MAX_SEQUENCE) {
                    return None;
                }
            }
        }
        Path::Repeat { path, zero, many } if is_repeated || !many => {
            all = sequences(path, is_repeated)?;
            if *zero {
                all.push(Vec::new());
            }
        }
        Path::Repeat { .. } | Path::AnyBut(..) => return None,
    }
    (all.len() <= MAX_ALTERNATIVES).then_some(all)
}
