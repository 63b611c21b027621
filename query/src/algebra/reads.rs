//! What the solutions of a subtree depend on, apart from the query itself.

use spargebra::algebra::Function;
use tropism_storage::{Side, TermId};

use super::expr::Expr;
use super::node::{LogicalNode, LogicalOp};
use super::patterns::{Path, PathPattern, VarOrTerm};

/// From the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Extent {
    /// The tables of the predicates that it names.
    #[default]
    Tables,
    /// Any quad, or which graphs exist.
    Store,
    /// Chance, the clock or another host.
    World,
}

#[derive(Default)]
pub(crate) struct Reads {
    pub extent: Extent,
    /// The predicates that it names and that the store has, in order and each once.
    pub predicates: Vec<TermId>,
}

impl Path {
    /// Visits each predicate with the side that it is left from, or `None` for a negated set.
    pub(crate) fn each_step(&self, visit: &mut impl FnMut(Option<TermId>, Side)) {
        match self {
            Self::Predicate(predicate, from) => visit(Some(*predicate), *from),
            Self::AnyBut(_, from) => visit(None, *from),
            Self::Sequence(parts) | Self::Alternative(parts) => parts.iter().for_each(|part| part.each_step(visit)),
            Self::Repeat { path, .. } => path.each_step(visit),
        }
    }
}

impl Reads {
    pub(crate) fn of(node: &LogicalNode) -> Self {
        let mut reads = Self::default();
        reads.add(node, &[]);
        reads.predicates.retain(|predicate| predicate.is_in_dictionary());
        reads.predicates.sort_unstable();
        reads.predicates.dedup();
        reads
    }

    pub(crate) fn widen(&mut self, extent: Extent) {
        self.extent = self.extent.max(extent);
    }

    /// `None` is any predicate.
    fn add_predicate(&mut self, predicate: Option<TermId>) {
        match predicate {
            Some(predicate) => self.predicates.push(predicate),
            None => self.widen(Extent::Store),
        }
    }

    /// `siblings` are the inputs of the join that `node` is in.
    fn add(&mut self, node: &LogicalNode, siblings: &[LogicalNode]) {
        match &node.op {
            LogicalOp::Quad(quad) => self.add_predicate(quad.predicate.term()),
            LogicalOp::Path(pattern) => {
                pattern.path.each_step(&mut |predicate, _| self.add_predicate(predicate));
                if pattern.path.may_be_empty() && !is_tied_down(pattern, siblings) {
                    self.widen(Extent::Store);
                }
            }
            LogicalOp::NamedGraph(_) | LogicalOp::Graph { .. } => self.widen(Extent::Store),
            LogicalOp::Service(_) => self.widen(Extent::World),
            _ => {}
        }
        for expression in node.op.expressions() {
            let mut reads_world = expression.volatile;
            expression.tree.visit(&mut |expr| reads_world |= matches!(expr, Expr::Call(Function::Now, _)));
            if reads_world {
                self.widen(Extent::World);
            }
            expression.exists.iter().for_each(|test| self.add(&test.node, &[]));
        }
        let inputs = if let LogicalOp::Join(inputs) = &node.op { &inputs[..] } else { &[] };
        node.op.children().for_each(|child| self.add(child, inputs));
    }
}

/// A path of no steps matches every term of the graph, whatever its predicates. That is no matter if one end is a
/// constant, or is in the graph because a triple pattern beside it says so.
fn is_tied_down(path: &PathPattern, siblings: &[LogicalNode]) -> bool {
    let is_matched = |end: &VarOrTerm| {
        let has_it = |node: &LogicalNode| matches!(node.op, LogicalOp::Quad(quad) if quad.graph == path.graph && quad.ends.contains(end));
        siblings.iter().any(has_it)
    };
    path.ends.iter().any(|end| end.term().is_some() || is_matched(end))
}
