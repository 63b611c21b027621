//! The kernels against the row interpreter, on every pair of some awkward terms.

use tropism_storage::TermId;

use super::{Scalar, compile};
use crate::algebra::{LogicalOp, Var};
use crate::expr::constant::evaluate_constant;
use crate::rows::batch::Batch;
use crate::testing::{TestStore, parsed};
use crate::value::Value;

const TERMS: &str = "0 7 -3 '07'^^xsd:integer '7'^^xsd:int 'x'^^xsd:integer 576460752303423487 99999999999999999999
    7.0 1.50 -2.5 2.5 -0.01 0.0000000000000001 7e0 -0e0 '0.1'^^xsd:float 'NaN'^^xsd:double true false '1'^^xsd:boolean
    '' 'ab' 'Ab' 'ΟΔΟΣ' 'İß' 'ab'@en 'ab'@en-gb 'en' 'ab'^^:type :ab <<( :a :b 7 )>> '2024-02-29'^^xsd:date
    '2023-02-29'^^xsd:date '2024-02-29Z'^^xsd:date '2024-03-01+14:00'^^xsd:date '2024-02-29.000'^^xsd:date
    '2024-02-29T24:00:00'^^xsd:dateTime '2024-03-01T00:00:00'^^xsd:dateTime '2024-03-01T00:00:00.001Z'^^xsd:dateTime
    '2024-03-01T01:00:00.001+01:00'^^xsd:dateTime '1900-12-31T23:59:59-15:00'^^xsd:dateTime
    '1900-03-01T10:00:00Z'^^xsd:dateTime 'P1D'^^xsd:dayTimeDuration";

const EXPRESSIONS: &str =
    "?a = ?b; ?a != ?b; ?a < ?b; ?a >= ?b; sameTerm(?a, ?b); ?a + ?b; ?a - ?b; ?a * ?b; ?a / ?b; -?a;
    ?a && ?b; ?a || ?b; !?a; IF(?a, ?b, 1.50); IF(?a < 1, ?b, 2) + 1; COALESCE(?a + 1, ?b); COALESCE(?a + 1, ?b) = 7;
    ?a IN (7, 'ab', :ab, true, '2024-02-29'^^xsd:date); ABS(?a); CEIL(?a); FLOOR(?a); ROUND(?a); xsd:double(?a);
    xsd:float(?a); xsd:integer(?a); xsd:decimal(?a); YEAR(?a); MONTH(?a); DAY(?a); HOURS(?a); MINUTES(?a); STR(?a);
    STR(?a) = ?b; isIRI(?a); isBlank(?a); isLiteral(?a); isTriple(?a); isNumeric(?a); BOUND(?a); STRLEN(?a);
    STRLEN(UCASE(?a)); CONTAINS(?a, 'b'); CONTAINS(STR(?a), '7'); STRSTARTS(LCASE(?a), 'a'); STRENDS(LCASE(?a), 'ς');
    STRENDS(UCASE(STR(?a)), 'SS'); ?a < 'ab'; 'ab' <= ?a; LCASE(?a) = 'ab'; STR(?a) = 'ab'; LANG(?a) = 'en';
    LANGMATCHES(LANG(?a), 'en'); LANGMATCHES(?a, '*'); REGEX(?a, '^a', 'i'); REGEX(STR(?a), 'b$')";

#[test]
fn a_kernel_that_decides_a_row_agrees_with_the_interpreter() {
    let store = TestStore::new();
    let context = store.context();
    for text in EXPRESSIONS.split(';') {
        let query = format!("SELECT ?a ?b {{ VALUES ?a {{ UNDEF {TERMS} }} BIND ({text} AS ?c) }}");
        let lowered = parsed(&query).lower(&context).unwrap();
        let LogicalOp::Bind { inner, expression, .. } = &lowered.node.op else { panic!("{text}") };
        let LogicalOp::Values(values) = &inner.op else { panic!("{text}") };
        let mut terms = values.rows.concat();
        terms.push(context.intern("_blank").unwrap());
        let seconds = if text.contains("?b") { &terms[..] } else { &terms[..1] };
        let pairs = Vec::from_iter(terms.iter().flat_map(|a| seconds.iter().map(move |b| [*a, *b])));
        let mut batch = Batch::with_len(pairs.len());
        (0..2).for_each(|index| batch.set(Var(index), pairs.iter().map(|pair| pair[index]).collect()));

        let mut kernel = compile(&expression.tree, false, &context).unwrap_or_else(|| panic!("{text} has no kernel"));
        let scalars = kernel.evaluate(&batch, &mut context.reader(), &context).unwrap();
        let spelled = |id: TermId| context.reader().get(id).unwrap_or("UNDEF").to_owned();
        let mut values_given = 0;
        for (pair, scalar) in pairs.iter().zip(scalars) {
            let actual = match scalar {
                Scalar::Undecided => continue,
                Scalar::Error => None,
                Scalar::Boolean(value) => Some(Value::Boolean(value).encoded()),
                Scalar::Number(number) => Some(Value::Number(number).encoded()),
                Scalar::Instant(id) | Scalar::Opaque(id, _) | Scalar::Term(id) => Some(spelled(id)),
            };
            let bindings = Vec::from_iter((0..2).map(Var).zip(*pair).filter(|(_, id)| !id.is_none()));
            let expected = evaluate_constant(&expression.tree, &bindings, &context).unwrap();
            values_given += usize::from(actual.is_some());
            assert_eq!(actual, expected.map(|value| value.encoded()), "{text} of {:?}", pair.map(spelled));
        }
        assert!(values_given > 0, "{text}");
    }
}
