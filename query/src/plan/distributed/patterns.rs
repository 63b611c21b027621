//! Finds the triple patterns in a part of a query.

use crate::algebra::{LogicalNode, LogicalOp, QuadPattern};

/// A part with more patterns is neither reported nor searched for a core.
pub(super) const MAX_PATTERNS: usize = 32;

/// The inputs of the join that a node's plan starts with, if it starts with one. Every solution must match them.
pub(super) fn first_join(mut node: &LogicalNode) -> Option<&[LogicalNode]> {
    loop {
        node = match &node.op {
            LogicalOp::Quad(_) => return Some(std::slice::from_ref(node)),
            LogicalOp::Join(inputs) => return Some(inputs),
            LogicalOp::Optional { left: inner, .. }
            | LogicalOp::Minus { left: inner, .. }
            | LogicalOp::Filter { inner, .. }
            | LogicalOp::Bind { inner, .. } => inner,
            _ => return None,
        }
    }
}

pub(super) fn is_quad(node: &LogicalNode) -> bool {
    matches!(node.op, LogicalOp::Quad(_))
}

/// Those of a join's inputs that are triple patterns.
pub(super) fn quads_of(inputs: &[LogicalNode]) -> Vec<QuadPattern> {
    inputs.iter().filter_map(|input| if let LogicalOp::Quad(quad) = input.op { Some(quad) } else { None }).collect()
}

/// The triple patterns anywhere in a part, those of its filters' `EXISTS` tests included.
pub(super) fn all_quads(part: &LogicalNode) -> Vec<QuadPattern> {
    let mut quads = Vec::new();
    for node in part.walk() {
        match &node.op {
            LogicalOp::Quad(quad) => quads.push(*quad),
            LogicalOp::Filter { conditions, .. } => {
                let tests = conditions.iter().flat_map(|condition| &condition.exists);
                quads.extend(tests.flat_map(|test| all_quads(&test.node)));
            }
            _ => {}
        }
    }
    quads
}
