//! Lowers property paths.

use spargebra::algebra::PropertyPathExpression as SparqlPath;
use tropism_storage::Side;

use super::{Lowering, operands};
use crate::algebra::{LogicalNode, LogicalOp, Path, PathPattern, VarOrTerm};
use crate::error::Result;

impl Lowering<'_> {
    /// The path as it is walked from the side `from`, which pushes each inverse down to the predicates.
    pub(super) fn path(&self, path: &SparqlPath, from: Side) -> Result<Path> {
        let each =
            |parts: Vec<&SparqlPath>| parts.into_iter().map(|part| self.path(part, from)).collect::<Result<Vec<_>>>();
        let repeat = |path, zero, many| Ok(Path::Repeat { path: Box::new(self.path(path, from)?), zero, many });
        match path {
            SparqlPath::NamedNode(node) => Ok(Path::Predicate(self.term(node)?, from)),
            SparqlPath::NegatedPropertySet(nodes) => {
                Ok(Path::AnyBut(nodes.iter().map(|node| self.term(node)).collect::<Result<_>>()?, from))
            }
            SparqlPath::Reverse(path) => self.path(path, from.other()),
            SparqlPath::Sequence(..) => {
                let mut parts = each(operands(path, |path| match path {
                    SparqlPath::Sequence(first, second) => Some((first, second)),
                    _ => None,
                }))?;
                if from == Side::Object {
                    parts.reverse();
                }
                Ok(Path::Sequence(parts))
            }
            SparqlPath::Alternative(..) => Ok(Path::Alternative(each(operands(path, |path| match path {
                SparqlPath::Alternative(one, other) => Some((one, other)),
                _ => None,
            }))?)),
            SparqlPath::ZeroOrMore(path) => repeat(path, true, true),
            SparqlPath::OneOrMore(path) => repeat(path, false, true),
            SparqlPath::ZeroOrOne(path) => repeat(path, true, false),
        }
    }

    /// Only repetition and negation need a search. The rest are quads, joins and unions, which the planner can reorder.
    pub(super) fn path_pattern(&mut self, ends: [VarOrTerm; 2], path: Path) -> Result<LogicalNode> {
        match path {
            Path::Predicate(predicate, from) => {
                self.quad([ends[from as usize], ends[from.other() as usize]], VarOrTerm::Term(predicate))
            }
            Path::Sequence(parts) => {
                // A hidden variable stands between each two steps.
                let mut stops = vec![ends[0]];
                stops.extend((1..parts.len()).map(|_| VarOrTerm::Var(self.hidden())).chain([ends[1]]));
                let steps =
                    parts.into_iter().zip(stops.array_windows()).map(|(part, ends)| self.path_pattern(*ends, part));
                Ok(LogicalNode::join(steps.collect::<Result<Vec<_>>>()?))
            }
            Path::Alternative(parts) => {
                let branches = parts.into_iter().map(|part| self.path_pattern(ends, part));
                Ok(LogicalNode::new(LogicalOp::Union(branches.collect::<Result<_>>()?)))
            }
            Path::AnyBut(..) | Path::Repeat { .. } => {
                self.count_pattern()?;
                Ok(LogicalNode::new(LogicalOp::Path(PathPattern { ends, path, graph: self.graph })))
            }
        }
    }
}
