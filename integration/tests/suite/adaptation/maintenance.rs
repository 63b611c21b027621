//! Tables under writes, restarts and damage.

use std::time::Duration;

use super::*;

#[test]
fn the_first_query_after_a_write_patches_its_tables_and_an_older_one_passes_them_over() {
    let mut fixture = people();
    let old = fixture.store.snapshot();
    let adaptation = fixture.adapt(ROOMY, ALL);
    [JOIN, STAR].iter().for_each(|query| fixture.repeat(&adaptation, query, 3));
    fixture.update("INSERT DATA { :p14 :job :cook, :smith } ; DELETE DATA { :p0 :mail 'a0' . :p20 :job :job20 }");
    for (query, names, rows) in [(JOIN, "knows job", 500), (STAR, "city job mail knows", 100)] {
        assert_eq!(fixture.plan(query).used.len(), 1);
        assert_eq!(fixture.rows(query), plain(&mut fixture, query));
        assert_eq!(table(&adaptation, names).unwrap().rows, rows);
        let query = tropism_query::Query::parse(&format!("PREFIX : <urn:> {query}"), None).unwrap();
        assert_eq!(query.plan(&old, &fixture.options).unwrap().used, [0; 0]);
    }
    assert!(history(&adaptation).iter().any(|line| line.starts_with("built")));
    assert!(history(&adaptation).iter().all(|line| !line.starts_with("rebuilt")));
}

#[test]
fn a_bulk_load_leaves_a_table_to_the_advisor() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, ALL);
    fixture.repeat(&adaptation, STAR, 3);
    let person = |n| {
        ["city> <urn:c0>", "job> <urn:j>", "mail> \"m\"", "knows> <urn:p1>"]
            .map(|rest| format!("<urn:q{n}> <urn:{rest} .\n"))
            .concat()
    };
    fixture.load_bytes("more.nt", (0..9000).map(person).collect::<String>().as_bytes()).unwrap();
    assert_eq!(fixture.plan(STAR).used, [0; 0]);
    adaptation.advise(Duration::ZERO).unwrap();
    assert_eq!((fixture.plan(STAR).used, adaptation.table(1).unwrap().table.rows), (vec![1], 9100));
    assert_eq!(fixture.rows(STAR), plain(&mut fixture, STAR));
}

#[test]
fn a_table_that_grows_past_the_budget_goes() {
    let mut fixture = people();
    let adaptation = fixture.adapt(8 << 10, "groups");
    fixture.repeat(&adaptation, STAR, 3);
    fixture.update("INSERT { ?a :job ?b ; :mail ?b } WHERE { ?a :knows/:knows/:knows ?b }");
    assert_eq!(adaptation.totals().tables, 1);
    (0..2).for_each(|_| adaptation.advise(Duration::ZERO).unwrap());
    assert_eq!(
        (adaptation.totals().bytes, history(&adaptation).pop().unwrap()),
        (0, "evicted: it has outgrown the budget".into())
    );
}

#[test]
fn tables_heat_and_history_survive_a_restart() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, ALL);
    [JOIN, STAR, STAR].iter().for_each(|query| fixture.repeat(&adaptation, query, 3));
    fixture.update("INSERT DATA { :p14 :job :cook }");
    let before = history(&adaptation);
    fixture.stop(adaptation);

    let mut fixture = fixture.reopen();
    let adaptation = fixture.adapt(ROOMY, ALL);
    let group = table(&adaptation, "city job mail knows").unwrap();
    assert_eq!((group.is_ready, group.rows, group.hits, fixture.plan(STAR).used), (true, 101, 3, vec![group.id]));
    assert_eq!(
        adaptation.workload().unwrap().iter().map(|shape| shape.queries.round()).collect::<Vec<_>>(),
        [6.0, 3.0]
    );
    assert_eq!(history(&adaptation), before);
}

#[test]
fn a_table_that_missed_a_write_is_built_again() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, "groups");
    fixture.repeat(&adaptation, STAR, 3);
    fixture.stop(adaptation);
    fixture.update("INSERT DATA { :p14 :job :cook }");
    let adaptation = fixture.adapt(ROOMY, "groups");
    assert_eq!((adaptation.table(1).unwrap().table.is_ready, fixture.plan(STAR).used), (false, vec![]));
    adaptation.advise(Duration::ZERO).unwrap();
    assert_eq!((adaptation.table(1).unwrap().table.rows, fixture.plan(STAR).used), (101, vec![1]));
}

#[test]
fn a_damaged_table_costs_no_answer_and_is_built_again() {
    let mut fixture = people().reopen();
    let expected = fixture.rows(STAR);
    let adaptation = fixture.adapt(ROOMY, "groups");
    fixture.repeat(&adaptation, STAR, 3);
    fixture.stop(adaptation);
    // A second save leaves the table in one volume, and the root that leads to it in another.
    let volume = fixture.volumes().pop().unwrap();
    let adaptation = fixture.adapt(ROOMY, "groups");
    fixture.repeat(&adaptation, STAR, 1);
    fixture.stop(adaptation);
    let mut fixture = fixture.reopen_after(|| std::fs::remove_file(volume).unwrap());
    let adaptation = fixture.adapt(ROOMY, "groups");
    assert_eq!(fixture.rows(STAR), expected);
    adaptation.advise(Duration::ZERO).unwrap();
    assert!(history(&adaptation).pop().unwrap().starts_with("rebuilt: the store is damaged: page"));
    assert_eq!((fixture.plan(STAR).used, fixture.rows(STAR)), (vec![1], expected));
}
