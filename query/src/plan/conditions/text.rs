//! The pieces of text that a term must have for a function of it to match.

use spargebra::algebra::Function;

use super::demand::{TermDemand, TermTest};
use super::operand::Operand;
use super::regex::regex_condition;
use crate::algebra::{Expr, Var};
use crate::derived::{Needle, TextCondition};
use crate::value::Value;

/// A string that is a variable's lexical form or a piece of it, in whatever case.
struct TextSource {
    var: Var,
    /// Whether it starts and ends where the lexical form does.
    is_whole: bool,
}

impl TextSource {
    fn of(mut operand: Operand<'_>) -> Option<Self> {
        let mut is_whole = true;
        while let Expr::Call(function, arguments) = operand.expr {
            match function {
                Function::Str | Function::LCase | Function::UCase => {}
                Function::SubStr | Function::StrBefore | Function::StrAfter => is_whole = false,
                _ => return None,
            }
            operand = operand.part(arguments.first()?);
        }
        Some(Self { var: operand.variable()?, is_whole })
    }

    /// The test that the variable passes if this string meets `condition`.
    fn test(self, condition: TextCondition) -> Option<TermTest> {
        let condition = if self.is_whole { condition } else { unanchored(condition) };
        (condition != TextCondition::ANY_TEXT)
            .then_some(TermTest { var: self.var, demand: TermDemand::Text(condition) })
    }
}

fn unanchored(condition: TextCondition) -> TextCondition {
    match condition {
        TextCondition::Has(Needle { text, .. }) => TextCondition::has(Needle { text, ..Needle::default() }),
        TextCondition::All(conditions) => TextCondition::all(conditions.into_iter().map(unanchored).collect()),
        TextCondition::Any(conditions) => TextCondition::any(conditions.into_iter().map(unanchored).collect()),
    }
}

/// For `operand = constant`.
pub(super) fn equality_test(operand: Operand<'_>, constant: &Value<'_>) -> Option<TermTest> {
    let Value::Text(text, _) = constant else { return None };
    TextSource::of(operand)?.test(TextCondition::is(text))
}

/// For `call`, which is `CONTAINS`, `STRSTARTS`, `STRENDS` or `REGEX`.
pub(super) fn function_test<'t>(function: &Function, call: Operand<'t>, arguments: &'t [Expr]) -> Option<TermTest> {
    let source = TextSource::of(call.part(arguments.first()?))?;
    let Value::Text(text, _) = call.part(arguments.get(1)?).constant()? else { return None };
    if *function == Function::Regex {
        let flags = match arguments.get(2) {
            Some(flags) => call.part(flags).constant()?,
            None => Value::string(""),
        };
        return source.test(regex_condition(&text, flags.as_simple()?)?);
    }
    let is_at_start = *function == Function::StrStarts;
    let is_at_end = *function == Function::StrEnds;
    source.test(TextCondition::has(Needle { text: text.into_owned(), is_at_start, is_at_end }))
}
