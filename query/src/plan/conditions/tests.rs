//! What is found in a filter. That no finding loses a solution is for the oracle tests.

use super::{TermDemand, implied_clauses};
use crate::algebra::{LogicalOp, VarSet};
use crate::derived::TextCondition;
use crate::plan::testing::store_of;
use crate::testing::parsed;
use crate::value::value_key::{ValueClass, ValueKey, ValueRange};

fn spelled_text(condition: &TextCondition) -> String {
    let list = |parts: &[TextCondition], between| {
        format!("({})", Vec::from_iter(parts.iter().map(spelled_text)).join(between))
    };
    match condition {
        TextCondition::Has(needle) => {
            [if needle.is_at_start { "^" } else { "" }, &needle.text, if needle.is_at_end { "$" } else { "" }].concat()
        }
        TextCondition::All(parts) => list(parts, " & "),
        TextCondition::Any(parts) => list(parts, " | "),
    }
}

/// Each clause, with the needles of its tests, or the integers from -20 to 20 that are in their ranges.
fn implied(pattern: &str) -> Vec<String> {
    let store = store_of(":one :value 7 . :two :value 1, 2 .");
    let context = store.context();
    let lowered = parsed(&format!("ASK {{ ?s :p ?x, ?y {pattern} }}")).lower(&context).unwrap();
    let LogicalOp::Filter { inner, conditions } = &lowered.node.op else { panic!("{pattern}") };
    let spelled_ranges = |ranges: &[ValueRange]| {
        let is_inside = |number: &i32| {
            let key = ValueKey::of_double(ValueClass::Number, (*number).into());
            ranges.iter().any(|range| (&range.low..=&range.high).contains(&&key))
        };
        let inside = Vec::from_iter((-20..=20).filter(is_inside));
        let runs = inside.chunk_by(|a, b| a + 1 == *b).map(|run| format!("{}..{}", run[0], run[run.len() - 1]));
        Vec::from_iter(runs).join(",")
    };
    let spelled = |demand: &TermDemand| match demand {
        TermDemand::Text(condition) => spelled_text(condition),
        TermDemand::Ranges(ranges) => spelled_ranges(ranges),
        TermDemand::Terms { ids: terms, .. } => format!("is one of {}", terms.len()),
        TermDemand::Kinds(kinds) => format!("{kinds:?}"),
    };
    let clauses = implied_clauses(conditions, inner, &VarSet::default(), &[], &context);
    let of_clause = |clause: &super::Clause<'_>| {
        let tests =
            clause.tests.iter().map(|test| format!("{} {}", lowered.variables.name(test.var), spelled(&test.demand)));
        Vec::from_iter(tests).join(" or ")
    };
    clauses.iter().map(of_clause).collect()
}

#[test]
fn arithmetic_on_one_variable_is_undone() {
    for (condition, expected) in [
        ("3 <= ?x && ?x <= 2 * 4", "?x 3..8"),
        ("!(?x < 15 && ?x > -15)", "?x -20..-15,15..20"),
        ("10 - ?x * 2 >= 14", "?x -20..-2"),
        ("ABS(?x + 5) <= 2", "?x -7..-3"),
        ("ABS(?x) >= 19", "?x -20..-19,19..20"),
        ("?x IN (1, 3.0, 4e0)", "?x 1..1,3..4"),
        ("?x > 5 && ?x < 2", "?x "),
    ] {
        assert_eq!(implied(&format!("FILTER({condition})")), [expected], "{condition}");
    }
}

#[test]
fn a_regular_expression_gives_the_text_that_every_match_has() {
    for (pattern, expected) in [
        ("^colou?r$", "(^colour$ | ^color$)"),
        ("(ab|cd)e.*fg+", "((abe | cde) & g & f)"),
        (r"\\bword[0-9]*s$", "(word & s$)"),
        ("(?!no)yes", "yes"),
    ] {
        assert_eq!(implied(&format!("FILTER REGEX(?x, '{pattern}')")), [format!("?x {expected}")], "{pattern}");
    }
}

#[test]
fn alternatives_keep_what_each_says_of_a_variable_or_else_make_one_clause() {
    let boxes = "FILTER((?x = 1 && ?y = 2) || (?y = 5 && ?x = 6))";
    assert_eq!(implied(boxes), ["?x 1..1,6..6", "?y 2..2,5..5"]);
    assert_eq!(implied("FILTER(STRSTARTS(?x, 'a') || STRENDS(SUBSTR(?y, 2), 'b'))"), ["?x ^a or ?y b"]);
}

#[test]
fn a_variable_with_one_possible_term_is_a_constant() {
    assert_eq!(implied("BIND(UCASE('a') AS ?q) FILTER CONTAINS(?x, CONCAT(?q, 'b'))"), ["?x Ab"]);
    assert_eq!(implied(". :one :value ?v FILTER(?x >= ?v)"), ["?x 7..20"]);
    assert_eq!(implied("VALUES ?c { :one } ?c :value ?v FILTER(?x >= ?v)"), ["?x 7..20"]);
    assert_eq!(implied(". ?c :value 7, ?v FILTER(?x >= ?v)"), ["?x 7..20"]);
}

#[test]
fn nothing_is_implied_where_a_row_could_pass_in_another_way() {
    for pattern in [
        "FILTER(?x > 1 || BOUND(?y))",
        "FILTER(?x != 1)",
        "FILTER(!CONTAINS(?x, 'a'))",
        "FILTER(?x > RAND())",
        "FILTER(?x * 0 = 0)",
        "FILTER REGEX(?x, 'a|')",
        "FILTER REGEX(?x, '(ab)*')",
        "FILTER CONTAINS('abc', ?x)",
        "FILTER CONTAINS(REPLACE(?x, 'a', 'b'), 'b')",
        ". :two :value ?v FILTER(?x >= ?v)",
        "OPTIONAL { :one :value ?v } FILTER(?x >= COALESCE(?v, 0))",
    ] {
        assert_eq!(implied(pattern), [""; 0], "{pattern}");
    }
    // If the `BIND` fails, the last pattern binds `?z`, and then `?x` may be anything.
    assert_eq!(implied("BIND(?x + 1 AS ?z) ?s :q ?z FILTER(?z = 3)"), ["?z 3..3"]);
}

#[test]
fn a_filter_that_would_expand_without_bound_is_left_alone() {
    let list = Vec::from_iter((0..1500).map(|number| number.to_string())).join(",");
    assert_eq!(implied(&format!("BIND(?x IN ({}) AS ?b) FILTER(?b || ?b)", &list[..19])), ["?x 0..9"]);
    assert_eq!(implied(&format!("BIND(?x IN ({list}) AS ?b) FILTER(?b || ?b || ?b)")), [""; 0]);
    let doubling = String::from_iter((0..60).map(|level| format!("BIND(?b{level} || ?b{level} AS ?b{}) ", level + 1)));
    assert_eq!(implied(&format!("BIND(?x = 1 AS ?b0) {doubling} FILTER(?b60)")), [""; 0]);
}
