//! From an expression's tree to kernels.

use memchr::memmem::Finder;
use spargebra::algebra::Function;
use tropism_storage::TermKind;

use super::scalar::{Scalar, UnaryOp};
use super::text::{LetterCase, TextFunction, TextKernel, TextPart};
use super::tree::Kernel;
use crate::algebra::Expr;
use crate::context::Context;
use crate::expr::regexes::try_compile;
use crate::value::compare::Comparison;
use crate::value::number::Number;

/// A larger tree is left to the interpreter. Each kernel holds a column, and none looks at the deadline.
const MAX_KERNELS: usize = 128;

/// The kernels for `expr`, if it has no operation that lacks one. Its constants should have been folded.
pub(in crate::expr) fn compile(expr: &Expr, as_condition: bool, context: &Context<'_>) -> Option<Kernel> {
    let wanted = if as_condition { Wanted::Meaning } else { Wanted::Spelling };
    KernelCompiler { context, kernels_left: MAX_KERNELS }.kernel(expr, wanted)
}

/// What is needed of a variable or a constant. `1.50` means 1.5, and must come back as `1.50`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    Meaning,
    Spelling,
}

struct KernelCompiler<'c> {
    context: &'c Context<'c>,
    kernels_left: usize,
}

impl KernelCompiler<'_> {
    fn kernel(&mut self, expr: &Expr, wanted: Wanted) -> Option<Kernel> {
        self.kernels_left = self.kernels_left.checked_sub(1)?;
        if let Some(kernel) = self.text_kernel(expr) {
            return Some(Kernel::Text(Box::new(kernel)));
        }
        Some(match expr {
            Expr::Constant(id, _) if wanted == Wanted::Spelling => Kernel::Constant(Scalar::Term(*id)),
            Expr::Constant(..) => Kernel::Constant(self.constant(expr)?),
            Expr::Var(var) if wanted == Wanted::Spelling => Kernel::Term(*var),
            Expr::Var(var) => Kernel::Value(*var),
            Expr::Bound(var) => Kernel::Bound(*var),
            Expr::And(list) => Kernel::Connect(false, self.each(list, Wanted::Meaning)?),
            Expr::Or(list) => Kernel::Connect(true, self.each(list, Wanted::Meaning)?),
            Expr::Not(operand) => self.unary(UnaryOp::Not, operand)?,
            Expr::SameTerm(pair) if pair.iter().all(|side| matches!(side, Expr::Var(_) | Expr::Constant(..))) => {
                Kernel::SameTerm(self.pair(pair, Wanted::Spelling)?)
            }
            Expr::Compare(comparison, pair) => Kernel::Compare(*comparison, self.pair(pair, Wanted::Meaning)?),
            Expr::Arithmetic(operator, pair) => Kernel::Arithmetic(*operator, self.pair(pair, Wanted::Meaning)?),
            Expr::In(needle, list) if !list.is_empty() => self.membership(needle, list)?,
            Expr::Sign { negative: true, operand } => self.unary(UnaryOp::Numeric(Number::negate), operand)?,
            Expr::If(parts) => {
                let [condition, then, otherwise] = &**parts;
                let condition = self.kernel(condition, Wanted::Meaning)?;
                Kernel::If(Box::new([condition, self.kernel(then, wanted)?, self.kernel(otherwise, wanted)?]))
            }
            Expr::Coalesce(list) => Kernel::Coalesce(self.each(list, wanted)?),
            Expr::Cast(cast, operand) => self.unary(UnaryOp::Convert(Number::conversion(cast.name())?), operand)?,
            Expr::Call(function, arguments) => self.call(function, arguments.first()?)?,
            Expr::SameTerm(_) | Expr::In(..) | Expr::Sign { .. } => return None,
        })
    }

    fn constant(&self, expr: &Expr) -> Option<Scalar> {
        let Expr::Constant(id, _) = expr else { return None };
        // A read that fails here fails again where it can be reported.
        let scalar = Scalar::of(*id, &mut self.context.reader()).ok()?;
        (!matches!(scalar, Scalar::Undecided)).then_some(scalar)
    }

    fn each(&mut self, list: &[Expr], wanted: Wanted) -> Option<Vec<Kernel>> {
        list.iter().map(|expr| self.kernel(expr, wanted)).collect()
    }

    fn pair(&mut self, [left, right]: &[Expr; 2], wanted: Wanted) -> Option<Box<[Kernel; 2]>> {
        Some(Box::new([self.kernel(left, wanted)?, self.kernel(right, wanted)?]))
    }

    fn unary(&mut self, operation: UnaryOp, operand: &Expr) -> Option<Kernel> {
        Some(Kernel::Unary(operation, Box::new(self.kernel(operand, Wanted::Meaning)?)))
    }

    fn membership(&mut self, needle: &Expr, list: &[Expr]) -> Option<Kernel> {
        let mut opaque = Vec::new();
        let mut others = Vec::new();
        for member in list {
            match self.constant(member)? {
                Scalar::Opaque(id, _) => opaque.push(id),
                other => others.push(other),
            }
        }
        opaque.sort_unstable();
        // The others are compared one by one.
        self.kernels_left = self.kernels_left.checked_sub(others.len())?;
        Some(Kernel::In { needle: Box::new(self.kernel(needle, Wanted::Meaning)?), opaque, others })
    }

    /// A function of one argument.
    fn call(&mut self, function: &Function, argument: &Expr) -> Option<Kernel> {
        if let (Some(kinds), Expr::Var(var)) = (kinds_tested_by(function), argument) {
            return Some(Kernel::IsKind(*var, kinds));
        }
        let operation = match function {
            Function::Abs => UnaryOp::Numeric(Number::abs),
            Function::Ceil => UnaryOp::Numeric(Number::ceil),
            Function::Floor => UnaryOp::Numeric(Number::floor),
            Function::Round => UnaryOp::Numeric(Number::round),
            Function::Year => UnaryOp::Field(0),
            Function::Month => UnaryOp::Field(1),
            Function::Day => UnaryOp::Field(2),
            Function::Hours => UnaryOp::Field(3),
            Function::Minutes => UnaryOp::Field(4),
            Function::IsNumeric => UnaryOp::IsNumeric,
            Function::Str => UnaryOp::Str,
            _ => return None,
        };
        self.unary(operation, argument)
    }

    /// For a function of one variable's string, whose other arguments are constants.
    fn text_kernel(&self, expr: &Expr) -> Option<TextKernel> {
        match expr {
            Expr::Compare(comparison, pair) => {
                let [left, right] = &**pair;
                let (comparison, operand, other) = match simple_string(right) {
                    Some(other) => (*comparison, left, other),
                    None => (comparison.mirrored(), right, simple_string(left)?),
                };
                // The ids tell whether a variable's own term is equal.
                if comparison == Comparison::Equal && matches!(operand, Expr::Var(_)) {
                    return None;
                }
                reading(operand, || Some(TextFunction::Compare(comparison, other.to_owned())))
            }
            Expr::Call(function, arguments) => {
                let (operand, rest) = arguments.split_first()?;
                reading(operand, || self.text_function(function, rest))
            }
            _ => None,
        }
    }

    fn text_function(&self, function: &Function, arguments: &[Expr]) -> Option<TextFunction> {
        let constants: Vec<&str> = arguments.iter().map(simple_string).collect::<Option<_>>()?;
        Some(match (function, &constants[..]) {
            (Function::StrLen, []) => TextFunction::Length,
            (Function::Contains, [piece]) => TextFunction::Contains(Box::new(Finder::new(piece).into_owned())),
            (Function::StrStarts, [start]) => TextFunction::StartsWith(start.to_string()),
            (Function::StrEnds, [end]) => TextFunction::EndsWith(end.to_string()),
            (Function::LangMatches, [range]) => TextFunction::IsInLanguageRange(range.to_string()),
            (Function::Regex, [pattern, flags @ ..]) => {
                let flags = flags.first().copied().unwrap_or_default();
                TextFunction::Matches(try_compile(pattern, flags, self.context).ok()??)
            }
            _ => return None,
        })
    }
}

fn simple_string(expr: &Expr) -> Option<&str> {
    if let Expr::Constant(_, value) = expr { value.as_simple() } else { None }
}

/// The kernel that applies a function to `operand`, if that is a variable's string in some case.
fn reading(mut operand: &Expr, function: impl FnOnce() -> Option<TextFunction>) -> Option<TextKernel> {
    let mut case = None;
    if let Expr::Call(change @ (Function::LCase | Function::UCase), arguments) = operand {
        case = Some(if *change == Function::LCase { LetterCase::Lower } else { LetterCase::Upper });
        operand = arguments.first()?;
    }
    let mut part = TextPart::Itself;
    if let Expr::Call(read @ (Function::Str | Function::Lang), arguments) = operand {
        part = if *read == Function::Str { TextPart::Lexical } else { TextPart::Language };
        operand = arguments.first()?;
    }
    let Expr::Var(var) = *operand else { return None };
    Some(TextKernel { var, part, case, function: function()?, buffer: String::new(), unchecked: 0 })
}

/// The kinds of term for which a function is true, if it tests only that.
pub(crate) fn kinds_tested_by(function: &Function) -> Option<&'static [TermKind]> {
    Some(match function {
        Function::IsIri => &[TermKind::Iri],
        Function::IsBlank => &[TermKind::Blank],
        Function::IsTriple => &[TermKind::Triple],
        Function::IsLiteral => &[TermKind::String, TermKind::Tagged, TermKind::Typed],
        _ => return None,
    })
}
