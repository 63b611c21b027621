use std::sync::atomic::Ordering::Relaxed;

use tropism_storage::TermId;

use super::{QueryHead, WalkedQuery};
use crate::algebra::VarSet;
use crate::derived::Template;
use crate::plan::testing::{adapting, store_of};
use crate::plan::{Op, Plan, Planner};
use crate::results::format::Format;
use crate::testing::{TestStore, parsed};

const DATA: &str = ":a :p :b, :c ; :q 1 ; :r 2 . :b :p :c ; :q 3 . :c :q 5";

fn template(store: &TestStore, query: &str) -> Template {
    let query = parsed(query);
    let format: Format = query.form().formats()[0];
    query.run(&store.snapshot, &store.options, format, &mut std::io::sink()).unwrap().template.unwrap()
}

/// With the times left out.
fn untimed(mut template: Template) -> Template {
    template.subtrees.iter_mut().for_each(|subtree| subtree.seconds = 0.0);
    template
}

#[test]
fn queries_that_differ_in_names_and_constants_have_one_key_and_one_list_of_subtrees() {
    let store = adapting(store_of(DATA));
    for [one, other] in [
        ["SELECT ?x { ?x :p :b ; :q ?y FILTER(?y > 1) }", "SELECT ?b { ?b :p :new ; :q ?a FILTER(?a > 7.5) }"],
        ["SELECT DISTINCT * { ?a :p ?b . ?b :q ?c } LIMIT 3", "SELECT DISTINCT * { ?z :p ?y . ?y :q ?x } LIMIT 9"],
        ["ASK { VALUES ?a { :a } ?a :p+ ?b }", "ASK { VALUES ?s { :b :c :new } ?s :p+ ?o }"],
        ["ASK { GRAPH :g { :a :missing ?b } }", "ASK { GRAPH :h { :new :missing ?c } }"],
        ["CONSTRUCT { ?a :new [ :q 1 ] } { ?a :p [] }", "CONSTRUCT { ?b :new [ :q 2 ] } { ?b :p [] }"],
        [
            "SELECT ?a (AVG(?b) AS ?c) { ?a :q ?b FILTER EXISTS { ?a :p :b } } GROUP BY ?a ORDER BY ?c",
            "SELECT ?c (AVG(?a) AS ?b) { ?c :q ?a FILTER EXISTS { ?c :p :c } } GROUP BY ?c ORDER BY ?b",
        ],
    ] {
        let first = untimed(template(&store, one));
        let second = untimed(template(&store, other));
        assert_eq!((first.key, first.subtrees), (second.key, second.subtrees), "{one}");
    }
}

#[test]
fn another_predicate_operator_or_join_gives_another_key() {
    let store = adapting(store_of(DATA));
    let queries = [
        "SELECT ?a { ?a :p ?b }",
        "SELECT ?b { ?a :p ?b }",
        "SELECT ?a { ?a :p ?a }",
        "SELECT ?a { ?a :p :b }",
        "SELECT ?a { ?a :q ?b }",
        "SELECT ?a { ?a :missing ?b }",
        "SELECT ?a { ?a :absent ?b }",
        "SELECT ?a { ?a ?p ?b }",
        "SELECT ?a { ?a :p+ ?b }",
        "SELECT ?a { ?a :p* ?b }",
        "SELECT ?a { ?a :q* ?b }",
        "SELECT ?a { GRAPH :g { ?a :p ?b } }",
        "SELECT DISTINCT ?a { ?a :p ?b }",
        "SELECT ?a { ?a :p ?b } LIMIT 1",
        "SELECT ?a { ?a :p ?b } OFFSET 1",
        "SELECT ?a { ?a :p ?b } ORDER BY ?b",
        "SELECT ?a { ?a :p ?b } ORDER BY DESC(?b)",
        "SELECT ?a { ?a :p ?b . ?b :q ?c }",
        "SELECT ?a { ?a :p ?b . ?a :q ?c }",
        "SELECT ?a { ?a :p ?b OPTIONAL { ?b :q ?c } }",
        "SELECT ?a { ?a :p ?b OPTIONAL { ?a :q ?c } }",
        "SELECT ?a { ?a :p ?b MINUS { ?a :q ?c } }",
        "SELECT ?a { ?a :q ?b FILTER(?b < 1) }",
        "SELECT ?a { ?a :q ?b FILTER(?b > 1) }",
        "SELECT ?a { ?a :q ?b FILTER(?a > 1) }",
        "SELECT ?a { ?a :q ?b FILTER(ABS(?b)) }",
        "SELECT ?a { ?a :q ?b FILTER(CEIL(?b)) }",
        "SELECT (MIN(?b) AS ?c) { ?a :q ?b }",
        "SELECT (MAX(?b) AS ?c) { ?a :q ?b }",
        "ASK { ?a :p ?b }",
        "DESCRIBE ?a { ?a :p ?b }",
        "CONSTRUCT { ?a :p ?b } { ?a :p ?b }",
        "CONSTRUCT { ?b :p ?a } { ?a :p ?b }",
        "CONSTRUCT { ?a :q ?b } { ?a :p ?b }",
    ];
    let mut seen = std::collections::HashMap::new();
    for query in queries {
        assert_eq!(seen.insert(template(&store, query).key, query), None, "{query}");
    }
}

#[test]
fn a_subquery_has_one_key_in_any_query() {
    let store = adapting(store_of(DATA));
    let key_of_group = |query: &str| {
        let template = template(&store, query);
        (template.key, template.subtrees.iter().find(|subtree| subtree.operator == "Group").unwrap().key)
    };
    let (alone, group) = key_of_group("SELECT ?a (COUNT(*) AS ?n) { ?a :p ?b . ?b :q ?c } GROUP BY ?a");
    let (joined, nested) =
        key_of_group("ASK { ?y :r ?x . ?x :p ?y { SELECT ?x (COUNT(*) AS ?m) { ?x :p ?y . ?y :q ?z } GROUP BY ?x } }");
    assert_ne!(alone, joined);
    assert_eq!(group, nested);
}

#[test]
fn a_template_lists_its_parameters_and_each_subtree_s_predicates() {
    let store = adapting(store_of(DATA));
    let found = template(&store, "SELECT ?a { VALUES ?n { 8 9 } ?a :q 1 ; :q ?n FILTER(?n > 2) } OFFSET 3 LIMIT 4");
    assert_eq!(found.parameters, [1, 2, 3, 4, 8, 9].map(|number| TermId::integer(number).unwrap()));
    let outline = Vec::from_iter(found.subtrees.iter().map(|one| (one.operator, one.parent, one.predicates.len())));
    let expected = [
        ("Select", None, 0),
        ("Slice", Some(0), 0),
        ("Filter", Some(1), 0),
        ("Join", Some(2), 2),
        ("Values", Some(3), 0),
    ];
    assert_eq!(outline, expected);
    assert_eq!(found.key, found.subtrees[0].key);
}

#[test]
fn a_query_has_a_template_only_with_adaptation_on() {
    let query = parsed("ASK { ?a :p ?b }");
    let store = store_of(DATA);
    assert_eq!(query.run(&store.snapshot, &store.options, Format::Json, &mut Vec::new()).unwrap().template, None);
    let store = adapting(store);
    assert!(query.plan(&store.snapshot, &store.options).unwrap().template.is_some());
}

#[test]
fn a_query_that_has_run_has_time_in_each_subtree_and_no_less_in_its_parent() {
    let store = adapting(store_of(DATA));
    let query = "SELECT ?a (COUNT(*) AS ?n) { ?a :p ?b OPTIONAL { ?b :p+ ?c } FILTER EXISTS { ?a :q [] } } GROUP BY ?a";
    let subtrees = template(&store, query).subtrees;
    assert_eq!(subtrees.len(), 8);
    for subtree in &subtrees {
        assert!(subtree.seconds > 0.0, "{subtree:?}");
        assert!(subtree.parent.is_none_or(|parent| subtrees[parent].seconds >= subtree.seconds), "{subtree:?}");
    }
}

/// Gives each filter ten seconds of its own, a path a hundred and any other step one. Returns the plan's time.
fn set_times(plan: &Plan<'_>) -> u64 {
    let mut total = 0;
    for step in &plan.steps {
        let seconds = match step.op {
            Op::Filter(_) => 10,
            Op::Path { .. } => 100,
            _ => 1,
        };
        let nanos = seconds * 1_000_000_000 + step.op.subplans().iter().map(set_times).sum::<u64>();
        step.nanos.store(nanos, Relaxed);
        total += nanos;
    }
    total
}

#[test]
fn a_step_s_time_goes_to_the_subtree_that_it_was_planned_for_and_counts_once() {
    let store = store_of(DATA);
    let context = store.context();
    // The filter is applied inside the left side of the `OPTIONAL`, and the path is in a subplan.
    let lowered = parsed("ASK { ?a ?p ?b OPTIONAL { ?b :p+ ?c } FILTER(?b > 1) } LIMIT 1").lower(&context).unwrap();
    let plan = Planner::new(&context, lowered.variables).plan(&lowered.node, VarSet::default(), false).unwrap();
    set_times(&plan);
    let head = QueryHead { form: "Ask", projection: &[], constructed: Vec::new() };
    let subtrees = WalkedQuery::of(&head, &lowered.node, &context).into_template(Some(&plan), "".into(), true).subtrees;
    let times = Vec::from_iter(subtrees.iter().map(|subtree| (subtree.operator, subtree.seconds as u64)));
    let expected = [("Ask", 113), ("Slice", 113), ("Filter", 112), ("Optional", 102), ("Pattern", 1), ("Path", 100)];
    assert_eq!(times, expected);
}
