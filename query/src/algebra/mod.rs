//! The logical plan: a query with numbered variables, ids for constants, and flat joins and unions.
//!
//! Each [`LogicalNode`] knows which variables it binds. From that the planner can tell when a pattern may be evaluated
//! with the rows found so far as its input, which is the fast way, and when SPARQL's bottom-up semantics forbid it.

mod expr;
mod modifiers;
mod node;
mod patterns;
mod reads;
mod vars;

pub(crate) use expr::{Expr, ListedTerms};
pub(crate) use modifiers::{Aggregate, AggregateKind, GroupBy, Modifier, OrderKey};
pub(crate) use node::{ExistsTest, Expression, LogicalNode, LogicalOp};
pub(crate) use patterns::{
    ConstructedTerm, FirstStep, Path, PathPattern, QuadPattern, ServicePattern, ServiceVar, Values, VarOrTerm,
};
pub(crate) use reads::{Extent, Reads};
pub(crate) use vars::{Var, VarSet, Variables};
