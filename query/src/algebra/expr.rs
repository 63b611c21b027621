//! The tree of an expression.

use spargebra::algebra::Function;
use tropism_storage::TermId;

use super::vars::{Var, VarSet};
use crate::value::Value;
use crate::value::cast::Cast;
use crate::value::compare::Comparison;
use crate::value::number::ArithmeticOp;

#[derive(Clone)]
pub(crate) enum Expr {
    /// A term, by its id and by its value.
    Constant(TermId, Value<'static>),
    Var(Var),
    Bound(Var),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    SameTerm(Box<[Expr; 2]>),
    Compare(Comparison, Box<[Expr; 2]>),
    In(Box<Expr>, Vec<Expr>),
    Arithmetic(ArithmeticOp, Box<[Expr; 2]>),
    Sign {
        negative: bool,
        operand: Box<Expr>,
    },
    If(Box<[Expr; 3]>),
    Coalesce(Vec<Expr>),
    Cast(Cast, Box<Expr>),
    Call(Function, Vec<Expr>),
}

/// A condition that a variable is one of some terms.
pub(crate) struct ListedTerms {
    pub var: Var,
    /// In order, without repeats.
    pub terms: Vec<TermId>,
}

impl Expr {
    /// `=`. An IRI equals only itself, so a comparison with one needs just the ids.
    pub(crate) fn equal(operands: [Self; 2]) -> Self {
        match operands.iter().any(|operand| operand.as_iri().is_some()) {
            true => Self::SameTerm(Box::new(operands)),
            false => Self::Compare(Comparison::Equal, Box::new(operands)),
        }
    }

    fn as_iri(&self) -> Option<TermId> {
        match self {
            Self::Constant(id, Value::Iri(_)) => Some(*id),
            _ => None,
        }
    }

    pub(crate) fn operands(&self) -> impl Iterator<Item = &Self> {
        let (first, rest): (Option<&Self>, &[Self]) = match self {
            Self::Constant(..) | Self::Var(_) | Self::Bound(_) => (None, &[]),
            Self::And(list) | Self::Or(list) | Self::Coalesce(list) | Self::Call(_, list) => (None, list),
            Self::Not(operand) | Self::Sign { operand, .. } | Self::Cast(_, operand) => (Some(operand), &[]),
            Self::SameTerm(pair) | Self::Compare(_, pair) | Self::Arithmetic(_, pair) => (None, &pair[..]),
            Self::In(needle, list) => (Some(needle), list),
            Self::If(parts) => (None, &parts[..]),
        };
        first.into_iter().chain(rest)
    }

    pub(crate) fn operands_mut(&mut self) -> impl Iterator<Item = &mut Self> {
        let (first, rest): (Option<&mut Self>, &mut [Self]) = match self {
            Self::Constant(..) | Self::Var(_) | Self::Bound(_) => (None, &mut []),
            Self::And(list) | Self::Or(list) | Self::Coalesce(list) | Self::Call(_, list) => (None, list),
            Self::Not(operand) | Self::Sign { operand, .. } | Self::Cast(_, operand) => (Some(operand), &mut []),
            Self::SameTerm(pair) | Self::Compare(_, pair) | Self::Arithmetic(_, pair) => (None, &mut pair[..]),
            Self::In(needle, list) => (Some(needle), list),
            Self::If(parts) => (None, &mut parts[..]),
        };
        first.into_iter().chain(rest)
    }

    /// Whether its own operation can give different results for equal operands.
    pub(crate) fn is_volatile_call(&self) -> bool {
        matches!(self, Self::Call(Function::Rand | Function::Uuid | Function::StrUuid | Function::BNode, _))
    }

    /// Visits this expression and all within it, each before its operands.
    pub(crate) fn visit(&self, visitor: &mut impl FnMut(&Self)) {
        visitor(self);
        self.operands().for_each(|operand| operand.visit(visitor));
    }

    /// The variables that it reads, `EXISTS` outcomes included.
    pub(crate) fn vars(&self) -> VarSet {
        let mut vars = VarSet::default();
        self.visit(&mut |expr| {
            if let Self::Var(var) | Self::Bound(var) = expr {
                vars.insert(*var);
            }
        });
        vars
    }

    /// Whether it is sure to have a value when the variables in `certain` are bound.
    pub(crate) fn never_fails(&self, certain: &VarSet) -> bool {
        match self {
            Self::Constant(..) | Self::Bound(_) => true,
            Self::Var(var) => certain.contains(*var),
            _ => false,
        }
    }

    /// What it says, if it is true just when one variable is one of some terms.
    pub(crate) fn listed_terms(&self) -> Option<ListedTerms> {
        let (var, mut terms) = match self {
            Self::SameTerm(pair) => match &**pair {
                [Self::Var(var), Self::Constant(term, _)] | [Self::Constant(term, _), Self::Var(var)] => {
                    (*var, vec![*term])
                }
                _ => return None,
            },
            // `IN` compares values, and only an IRI equals nothing but itself.
            Self::In(needle, list) => match **needle {
                Self::Var(var) => (var, list.iter().map(Self::as_iri).collect::<Option<_>>()?),
                _ => return None,
            },
            Self::Or(list) => {
                let lists: Vec<_> = list.iter().map(Self::listed_terms).collect::<Option<_>>()?;
                let var = lists.first()?.var;
                if lists.iter().any(|listed| listed.var != var) {
                    return None;
                }
                (var, lists.into_iter().flat_map(|listed| listed.terms).collect())
            }
            _ => return None,
        };
        terms.sort_unstable();
        terms.dedup();
        Some(ListedTerms { var, terms })
    }
}
