//! A condition as a conjunction of disjunctions of tests on single terms.

use spargebra::algebra::Function;

use super::demand::TermTest;
use super::identity::{identity_test, kind_test};
use super::operand::{ConstantBinding, Operand, Tracer};
use super::ranges::range_test;
use super::text::{equality_test, function_test};
use crate::algebra::{Expr, Expression, LogicalNode, VarSet};
use crate::context::Context;
use crate::value::Value;
use crate::value::compare::Comparison;

/// A disjunction over more variables, or a conjunction of more clauses, is cut short or left to the filter.
const MAX_TESTS: usize = 8;
const MAX_CLAUSES: usize = 32;

/// Tests of which every row that passes a filter passes at least one.
#[derive(Clone)]
pub(in crate::plan) struct Clause<'a> {
    pub tests: Vec<TermTest>,
    /// The logical operator that has the filter.
    pub operator: Option<&'a LogicalNode>,
}

impl Clause<'_> {
    pub(in crate::plan) fn sole_test(&self) -> Option<&TermTest> {
        if let [test] = &self.tests[..] { Some(test) } else { None }
    }
}

/// What `conditions` imply about the solutions of `pattern`.
///
/// The rows may bind `outer` before they reach the pattern, and the conditions see the `constants` among those.
pub(in crate::plan) fn implied_clauses<'a>(
    conditions: &[Expression],
    pattern: &LogicalNode,
    outer: &VarSet,
    constants: &[ConstantBinding],
    context: &Context<'_>,
) -> Vec<Clause<'a>> {
    let tracer = Tracer::new(context, pattern, outer, constants);
    let stable = conditions.iter().filter(|condition| !condition.volatile);
    merge_clauses(stable.flat_map(|condition| implied(Operand::new(&condition.tree, tracer.pattern, &tracer), true)))
}

/// The same conjunction, with the tests of each variable joined into one.
pub(in crate::plan) fn merge_clauses<'a>(clauses: impl IntoIterator<Item = Clause<'a>>) -> Vec<Clause<'a>> {
    let mut merged: Vec<Clause<'a>> = Vec::new();
    for clause in clauses {
        let joined = merged.iter().enumerate().find_map(|(index, earlier)| {
            let test = earlier.sole_test()?.and(clause.sole_test()?)?;
            Some((index, test))
        });
        match joined {
            Some((index, test)) => merged[index].tests = vec![test],
            None if merged.len() < MAX_CLAUSES => merged.push(clause),
            None => {}
        }
    }
    merged
}

fn clause_of<'a>(test: Option<TermTest>) -> Vec<Clause<'a>> {
    Vec::from_iter(test.map(|test| Clause { tests: vec![test], operator: None }))
}

/// What must hold for `operand` to have the truth value `outcome`, and so to be no error.
fn implied<'a>(operand: Operand<'_>, outcome: bool) -> Vec<Clause<'a>> {
    if operand.tracer.spend(1).is_none() {
        return Vec::new();
    }
    match operand.expr {
        Expr::Not(inner) => implied(operand.part(inner), !outcome),
        Expr::And(list) | Expr::Or(list) => {
            if operand.tracer.spend(list.len()).is_none() {
                return Vec::new();
            }
            let each = list.iter().map(|part| implied(operand.part(part), outcome));
            // By De Morgan's laws, which SPARQL's three truth values keep, a false `||` is a true `&&` of negations.
            let needs_all = matches!(operand.expr, Expr::And(_)) == outcome;
            if needs_all { merge_clauses(each.flatten()) } else { any_of(each.collect()) }
        }
        Expr::Compare(comparison, pair) => {
            clause_of(comparison_test(*comparison, pair.each_ref().map(|part| operand.part(part)), outcome))
        }
        // The same term has the same text.
        Expr::SameTerm(pair) if outcome => {
            let [left, right] = pair.each_ref().map(|part| operand.part(part));
            let test = |side, other: Operand<'_>| {
                let constant = other.constant()?;
                identity_test(side, &constant).or_else(|| equality_test(side, &constant))
            };
            clause_of(test(left, right).or_else(|| test(right, left)))
        }
        Expr::In(needle, list) if outcome && operand.tracer.spend(list.len()).is_some() => {
            let needle = operand.part(needle);
            let equal = |other| clause_of(comparison_test(Comparison::Equal, [needle, operand.part(other)], true));
            any_of(list.iter().map(equal).collect())
        }
        Expr::Call(
            function @ (Function::Contains | Function::StrStarts | Function::StrEnds | Function::Regex),
            arguments,
        ) if outcome => clause_of(function_test(function, operand, arguments)),
        Expr::Call(function, arguments) => {
            clause_of(arguments.first().and_then(|argument| kind_test(function, operand.part(argument), outcome)))
        }
        _ => Vec::new(),
    }
}

fn comparison_test(comparison: Comparison, [left, right]: [Operand<'_>; 2], outcome: bool) -> Option<TermTest> {
    // The constant is put on the right.
    let (comparison, operand, constant) = match right.constant() {
        Some(constant) => (comparison, left, constant),
        None => (comparison.mirrored(), right, left.constant()?),
    };
    match (comparison, &constant) {
        (Comparison::Equal, _) if !outcome => None,
        (Comparison::Equal, Value::Text(..) | Value::Iri(_)) => {
            identity_test(operand, &constant).or_else(|| equality_test(operand, &constant))
        }
        _ => range_test(operand, comparison, constant, outcome),
    }
}

/// What follows if just one of several conjunctions is known to hold.
fn any_of(alternatives: Vec<Vec<Clause<'_>>>) -> Vec<Clause<'_>> {
    // A variable that every alternative tests passes one of those tests.
    let mut clauses = Vec::new();
    for test in alternatives.first().into_iter().flatten().filter_map(Clause::sole_test) {
        let alike = alternatives
            .iter()
            .map(|own| own.iter().filter_map(Clause::sole_test).find(|other| other.is_like(test)))
            .collect::<Option<Vec<_>>>();
        clauses.extend(clause_of(alike.and_then(|alike| TermTest::any(&alike))));
    }
    if !clauses.is_empty() {
        return clauses;
    }
    // Failing that, some test of some alternative's first clause holds.
    let Some(firsts) = alternatives.iter().map(|own| own.first()).collect::<Option<Vec<_>>>() else {
        return Vec::new();
    };
    let tests: Vec<TermTest> = firsts.into_iter().flat_map(|clause| clause.tests.clone()).collect();
    if (1..=MAX_TESTS).contains(&tests.len()) { vec![Clause { tests, operator: None }] } else { Vec::new() }
}
