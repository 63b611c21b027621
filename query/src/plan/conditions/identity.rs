//! The very terms, or the kinds of term, that a variable must have for a condition to hold.

use spargebra::algebra::Function;
use tropism_storage::TermKind;

use super::demand::{TermDemand, TermTest};
use super::operand::Operand;
use crate::algebra::Expr;
use crate::derived::TextCondition;
use crate::expr::kernels::kinds_tested_by;
use crate::value::Value;

/// For `operand = constant`, if just one term can make that true. A number or a date has many spellings.
pub(super) fn identity_test(operand: Operand<'_>, constant: &Value<'_>) -> Option<TermTest> {
    let (Value::Text(text, _) | Value::Iri(text)) = constant else { return None };
    let (var, term) = match (operand.expr, constant) {
        // A subject that has a text is an IRI.
        (Expr::Call(Function::Str, arguments), Value::Text(_, None)) => {
            let argument = operand.part(arguments.first()?);
            (argument.variable().filter(|_| argument.is_subject())?, operand.tracer.id_of(&Value::Iri(text.clone()))?)
        }
        _ => (operand.variable()?, operand.tracer.id_of(constant)?),
    };
    Some(TermTest { var, demand: TermDemand::Terms { ids: vec![term], text: TextCondition::is(text) } })
}

/// For a function such as `isBlank`, which has the truth value `outcome`, if that rules literals out.
pub(super) fn kind_test(function: &Function, argument: Operand<'_>, outcome: bool) -> Option<TermTest> {
    let tested = kinds_tested_by(function)?;
    let is_allowed = |kind: &TermKind| tested.contains(kind) == outcome;
    let kinds = [TermKind::Iri, TermKind::Blank, TermKind::Triple].into_iter().filter(is_allowed).collect();
    let test = TermTest { var: argument.variable()?, demand: TermDemand::Kinds(kinds) };
    (!is_allowed(&TermKind::Typed)).then_some(test)
}
