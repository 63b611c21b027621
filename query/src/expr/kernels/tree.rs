//! The kernels, and what each makes of a batch.

use tropism_storage::{TermId, TermKind};

use super::scalar::{Scalar, UnaryOp};
use super::text::TextKernel;
use crate::algebra::Var;
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;
use crate::value::compare::Comparison;
use crate::value::number::ArithmeticOp;

pub(in crate::expr) enum Kernel {
    Constant(Scalar),
    /// A variable's term as it is spelled.
    Term(Var),
    /// What a variable's term means.
    Value(Var),
    Bound(Var),
    /// Whether a variable's term is of one of some kinds.
    IsKind(Var, &'static [TermKind]),
    Text(Box<TextKernel>),
    Unary(UnaryOp, Box<Kernel>),
    /// `||` if the flag is true, and `&&` if it is false.
    Connect(bool, Vec<Kernel>),
    /// Both operands give [`Scalar::Term`]s.
    SameTerm(Box<[Kernel; 2]>),
    Compare(Comparison, Box<[Kernel; 2]>),
    Arithmetic(ArithmeticOp, Box<[Kernel; 2]>),
    /// `IN` with a list of constants.
    In {
        needle: Box<Kernel>,
        /// The ids of the [`Scalar::Opaque`] ones, in order.
        opaque: Vec<TermId>,
        others: Vec<Scalar>,
    },
    If(Box<[Kernel; 3]>),
    Coalesce(Vec<Kernel>),
}

impl Kernel {
    /// One scalar for each row.
    pub(in crate::expr) fn evaluate(
        &mut self,
        batch: &Batch,
        reader: &mut TermDecoder<'_>,
        context: &Context<'_>,
    ) -> Result<Vec<Scalar>> {
        let mut column_of = |kernel: &mut Self| kernel.evaluate(batch, reader, context);
        Ok(match self {
            Self::Constant(scalar) => vec![scalar.clone(); batch.len()],
            Self::Term(var) => each_term(batch, *var, |id| Ok(Scalar::Term(id)))?,
            Self::Value(var) => each_term(batch, *var, |id| Scalar::of(id, reader))?,
            Self::Bound(var) => (0..batch.len()).map(|row| Scalar::Boolean(!batch.get(*var, row).is_none())).collect(),
            Self::IsKind(var, kinds) => {
                each_term(batch, *var, |id| Ok(Scalar::Boolean(kinds.contains(&reader.kind(id)?))))?
            }
            Self::Text(kernel) => each_term(batch, kernel.var, |id| kernel.evaluate(id, reader, context))?,
            Self::Unary(operation, operand) => mapped(column_of(operand)?, |scalar| scalar.apply(*operation)),
            Self::Connect(decisive, operands) => {
                let mut outcomes = vec![Scalar::Boolean(!*decisive); batch.len()];
                for operand in operands {
                    outcomes = zipped(outcomes, &column_of(operand)?, |a, b| a.connect(&b.truth(), *decisive));
                }
                outcomes
            }
            Self::SameTerm(pair) => binary(pair, column_of, |a, b| match (a, b) {
                (Scalar::Term(a), Scalar::Term(b)) => Scalar::Boolean(a == b),
                _ => Scalar::Error,
            })?,
            Self::Compare(comparison, pair) => binary(pair, column_of, |a, b| a.compare(*comparison, b))?,
            Self::Arithmetic(operator, pair) => binary(pair, column_of, |a, b| a.calculate(*operator, b))?,
            Self::In { needle, opaque, others } => mapped(column_of(needle)?, |needle| match needle {
                Scalar::Error | Scalar::Undecided => needle.clone(),
                Scalar::Opaque(id, _) => Scalar::Boolean(opaque.binary_search(id).is_ok()),
                _ => others.iter().fold(Scalar::Boolean(false), |found, other| {
                    found.connect(&needle.compare(Comparison::Equal, other), true)
                }),
            }),
            Self::If(parts) => {
                let [condition, then, otherwise] = &mut **parts;
                let branches = column_of(then)?.into_iter().zip(column_of(otherwise)?);
                let choose = |(condition, (then, otherwise)): (Scalar, (Scalar, Scalar))| match condition.truth() {
                    Scalar::Boolean(true) => then,
                    Scalar::Boolean(false) => otherwise,
                    other => other,
                };
                column_of(condition)?.into_iter().zip(branches).map(choose).collect()
            }
            Self::Coalesce(operands) => {
                let mut firsts = vec![Scalar::Error; batch.len()];
                for operand in operands {
                    let first = |a: &Scalar, b: &Scalar| if let Scalar::Error = a { b.clone() } else { a.clone() };
                    firsts = zipped(firsts, &column_of(operand)?, first);
                }
                firsts
            }
        })
    }
}

/// What `map` makes of each row's term. An unbound variable is an error.
#[inline]
fn each_term(batch: &Batch, var: Var, mut map: impl FnMut(TermId) -> Result<Scalar>) -> Result<Vec<Scalar>> {
    let mut scalars: Vec<Scalar> = Vec::with_capacity(batch.len());
    let mut previous = TermId::NONE;
    for &id in batch.column(var) {
        let scalar = match scalars.last() {
            _ if id.is_none() => Scalar::Error,
            // A join repeats terms down a column, and a run of them is read once.
            Some(last) if id == previous => last.clone(),
            _ => map(id)?,
        };
        scalars.push(scalar);
        previous = id;
    }
    scalars.resize(batch.len(), Scalar::Error);
    Ok(scalars)
}

#[inline]
fn mapped(mut column: Vec<Scalar>, map: impl Fn(&Scalar) -> Scalar) -> Vec<Scalar> {
    column.iter_mut().for_each(|scalar| *scalar = map(scalar));
    column
}

#[inline]
fn zipped(mut column: Vec<Scalar>, others: &[Scalar], map: impl Fn(&Scalar, &Scalar) -> Scalar) -> Vec<Scalar> {
    column.iter_mut().zip(others).for_each(|(scalar, other)| *scalar = map(scalar, other));
    column
}

/// A constant on the right, where it usually is, is not spread over a column.
#[inline]
fn binary(
    [left, right]: &mut [Kernel; 2],
    mut column_of: impl FnMut(&mut Kernel) -> Result<Vec<Scalar>>,
    map: impl Fn(&Scalar, &Scalar) -> Scalar,
) -> Result<Vec<Scalar>> {
    let column = column_of(left)?;
    Ok(match right {
        Kernel::Constant(constant) => mapped(column, |scalar| map(scalar, constant)),
        _ => zipped(column, &column_of(right)?, map),
    })
}
