//! Each kind of table, and the plans that read it.

use super::*;

#[test]
fn a_repeated_join_gets_a_table_that_plans_use() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, ALL);
    fixture.repeat(&adaptation, JOIN, 1);
    assert!(adaptation.tables().unwrap().is_empty());
    fixture.repeat(&adaptation, JOIN, 2);
    fixture.repeat(&adaptation, JOIN, 4);
    let found = table(&adaptation, "knows job").unwrap();
    assert_eq!(
        (found.definition.correlation, found.rows, found.selectivity, found.form, found.hits),
        (Some("OS"), 500, 0.1, "copy", 4)
    );
    assert!(
        history(&adaptation).contains(&"declined: it would keep nearly every row".into()),
        "everyone with a job is known"
    );
    assert!(fixture.explain(JOIN, false).contains("ExtVP table 1 (OS :knows by :job)"));
    assert_eq!(fixture.rows(JOIN), plain(&mut fixture, JOIN));
}

#[test]
fn a_weak_reduction_stays_a_bitmap_and_an_empty_one_answers_by_itself() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, "extvp");
    let queries = ["mail", "title"].map(|predicate| format!("SELECT * {{ ?a :knows ?b . ?b :{predicate} ?c }}"));
    queries.iter().for_each(|query| fixture.repeat(&adaptation, query, 3));
    let found =
        ["knows mail", "knows title"].map(|names| table(&adaptation, names).map(|table| (table.rows, table.form)));
    assert_eq!(found, [Some((2500, "bitmap")), Some((0, "bitmap"))]);
    assert!(fixture.explain(&queries[1], false).starts_with("Empty  [rows: estimated 0]\n  by ExtVP table"));
}

#[test]
fn a_reduction_follows_several_hops_and_a_dominant_constant() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, "hops");
    let query = "SELECT ?a { ?a :knows ?b . ?b :job ?job . ?job :risk :high }";
    fixture.repeat(&adaptation, query, 5);
    let found = table(&adaptation, "knows job risk").unwrap();
    assert!(found.rows == 100 && found.definition.sparql.contains("<urn:risk> <urn:high>"), "{found:?}");
    assert!(fixture.plan(query).used.contains(&found.id));
    fixture.update("INSERT DATA { :job10 :risk :low }");
    let other = query.replace(":high", ":low");
    assert!(!fixture.plan(&other).used.contains(&found.id));
    assert_eq!(fixture.rows(&other).len(), 100);
}

#[test]
fn a_group_holds_only_whole_rows_and_serves_whatever_it_covers() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, ALL);
    fixture.repeat(&adaptation, STAR, 3);
    let tropism_adapt::TableExcerpt { table: group, rows: sample, .. } = adaptation.table(1).unwrap();
    assert_eq!((group.definition.kind, group.form, group.rows), ("group", "wpt", 100));
    assert!(sample[0].iter().any(|cell| cell.contains("\", \"")) && sample[0].last().unwrap() == "5", "{sample:?}");
    insta::assert_snapshot!(fixture.explain(STAR, false));
    for covered in [
        "SELECT ?x ?m { ?x :knows ?k ; :mail ?m ; :job ?j ; :city :c3 }",
        "SELECT * { ?x :city :c3 ; :knows ?k ; :mail ?m ; :job :job20 ; :name ?n FILTER(?m > 'b') }",
        "SELECT ?x ?c { VALUES ?c { :c1 :c2 } OPTIONAL { ?x :city ?c ; :knows [] ; :mail [] ; :job [] } }",
    ] {
        assert_eq!(fixture.plan(covered).used, [1], "{covered}");
        assert_eq!(fixture.rows(covered), plain(&mut fixture, covered));
    }
    assert_eq!(
        fixture.plan("SELECT * { ?x :city :c3 ; :knows ?k ; :mail ?m }").used,
        [0; 0],
        "it lacks those with no job"
    );
}

#[test]
fn a_group_is_read_only_for_its_own_graphs() {
    let mut fixture = people();
    fixture.update("INSERT DATA { GRAPH :g { :p7 :job :spy ; :mail 'x' ; :knows :p1 ; :city :c0 } }");
    let adaptation = fixture.adapt(ROOMY, ALL);
    fixture.repeat(&adaptation, STAR, 3);
    let named = STAR.replace('{', "{ GRAPH :g {") + "}";
    assert_eq!((fixture.plan(&named).used, fixture.rows(&named)), (vec![], vec![":p7 :spy \"x\"".to_owned()]));
    let in_default = fixture.rows(STAR).len();
    fixture.options.union_default_graph = true;
    assert_eq!((fixture.plan(STAR).used, fixture.rows(STAR).len()), (vec![], in_default + 6));
}

#[test]
fn a_constant_is_never_answered_by_scanning_a_whole_group() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, ALL);
    let broad = "SELECT * { ?a :knows ?b ; :name ?n ; :city ?c }";
    assert_eq!(fixture.build(&adaptation, broad, "groups").tables, [1]);
    assert_eq!(fixture.plan(broad).used, [1]);
    assert_eq!(fixture.work(&broad.replace("?b", ":p9")), 5);
}

#[test]
fn the_summary_graph_proves_what_no_pair_of_predicates_shows() {
    let staff: String = (0..50)
        .map(|n| {
            format!(
                ":s{n} :teaches :t{n} . :t{n} :in :hall . :u{n} :studies :v{n} ; :grade 1 . :v{n} :in :lab ; :level 2 ."
            )
        })
        .collect();
    let mut fixture = Fixture::of(&(staff + ":hall :seats 9 . :lab :benches 3 ."));
    let adaptation = fixture.adapt(ROOMY, "summary");
    let empty = "ASK { ?s :teaches ?c . ?c :in ?r . ?r :benches ?n }";
    let narrow = "SELECT ?c { ?c :in ?r , ?q . ?r :benches ?n }";
    assert!(fixture.work(empty) > 0);
    [empty, empty, narrow].iter().for_each(|query| fixture.repeat(&adaptation, query, 3));
    assert_eq!(fixture.explain(empty, false), "Empty  [rows: estimated 0]\n  by the summary graph\n");
    assert!(fixture.explain(narrow, false).contains("in 50 terms that the summary graph allows"));
    fixture.update("INSERT DATA { :s1 :teaches :v1 }");
    assert_eq!(fixture.rows(empty), ["true"]);
    fixture.update("DELETE DATA { :s1 :teaches :v1 }");
    adaptation.advise(std::time::Duration::ZERO).unwrap();
    assert!(fixture.explain(empty, false).contains("by the summary graph"));
}

#[test]
fn patterns_count_wherever_they_are_nested() {
    let mut fixture = people();
    let adaptation = fixture.adapt(0, ALL);
    let query =
        "SELECT * { ?a :name ?n OPTIONAL { ?a :job ?j . ?j :risk ?r } FILTER EXISTS { ?a :knows ?k . ?k :mail [] }
        { ?x :city :c1 ; :mail ?m } UNION { SELECT ?y { ?y :knows ?z . ?z :job [] } } }";
    fixture.repeat(&adaptation, query, 2);
    let mut shapes: Vec<String> = adaptation.workload().unwrap().into_iter().map(|shape| shape.sparql).collect();
    assert!(shapes.iter().all(|shape| tropism_query::Query::parse(shape, None).is_ok()));
    shapes.retain(|shape| shape.contains("# given") || shape.contains("<urn:city> $1"));
    assert_eq!((adaptation.totals().shapes, shapes.len()), (4, 3));
}

#[test]
fn a_count_through_groups_folds_its_rows_as_it_does_without_them() {
    let mut fixture = people();
    let query = "SELECT (COUNT(*) AS ?n) (COUNT(DISTINCT ?mail) AS ?d) {
        ?a :city :c0 ; :knows ?b . ?b :knows ?c . ?c :knows ?e . ?e :knows ?f . ?f :mail ?mail }";
    let rows = fixture.rows(query);
    let work = fixture.work(query);
    let adaptation = fixture.adapt(ROOMY, "groups");
    fixture.repeat(&adaptation, query, 5);
    assert_eq!(adaptation.tables().unwrap().len(), 5);
    for derived in [adaptation.derived(), Some(adaptation.forced())] {
        fixture.options.derived = derived;
        assert_eq!(fixture.rows(query), rows);
        assert!(fixture.work(query) <= work, "{work} without groups\n{}", fixture.explain(query, true));
    }
    assert_eq!(fixture.plan(query).used.len(), 5);
}
