//! The budget, the review and the operator.

use std::time::Duration;

use super::*;

const PERIOD: Duration = Duration::from_secs(31);

fn phase(predicate: &str) -> String {
    format!("SELECT ?b {{ ?a :city :c1 ; :{predicate} ?b }}")
}

/// A store with two equally large phases, and a budget that fits one.
struct TightBudget {
    fixture: Fixture,
    budget: u64,
}

fn tight() -> TightBudget {
    let mut fixture = people();
    fixture.update("INSERT { ?a :likes ?b } WHERE { ?a :knows ?b }");
    let roomy = fixture.adapt(ROOMY, ALL);
    fixture.build(&roomy, &phase("knows"), "groups");
    let budget = roomy.totals().bytes * 3 / 2;
    fixture.stop(roomy);
    TightBudget { fixture, budget }
}

#[test]
fn with_room_for_one_phase_the_tables_follow_the_phases_and_do_not_thrash() {
    let TightBudget { mut fixture, budget } = tight();
    let adaptation = fixture.adapt(budget, "groups");
    let run = |predicates: &[&str], rounds| {
        for predicate in predicates.iter().cycle().take(rounds) {
            fixture.repeat(&adaptation, &phase(predicate), 1);
            assert!(adaptation.totals().bytes <= budget);
        }
        ["city knows", "city likes"].map(|names| table(&adaptation, names).is_some())
    };
    assert_eq!(run(&["knows"], 50), [true, false]);
    assert_eq!(run(&["likes"], 20), [false, true]);
    assert_eq!(run(&["knows"], 20), [false, true], "the evicted table is cooling down");
    adaptation.advise(Duration::from_secs(6)).unwrap();
    assert_eq!(run(&["knows"], 20), [true, false]);
    adaptation.advise(Duration::from_secs(6)).unwrap();
    assert_eq!(run(&["knows", "likes"], 40), [true, false], "an equal has no claim");
    assert_eq!(history(&adaptation).iter().filter(|line| line.starts_with("evicted")).count(), 2);
}

#[test]
fn a_pinned_table_outlasts_everything_but_a_smaller_budget() {
    let TightBudget { mut fixture, budget } = tight();
    let adaptation = fixture.adapt(budget, "groups");
    adaptation.pin(1, true).unwrap();
    (0..20).for_each(|_| fixture.repeat(&adaptation, &phase("likes"), 5));
    (0..3).for_each(|_| adaptation.advise(Duration::from_secs(7200)).unwrap());
    assert!(fixture.build(&adaptation, &phase("likes"), "groups").refusals[0].contains("the budget has no room"));
    assert!(table(&adaptation, "city knows").unwrap().is_pinned);
    fixture.stop(adaptation);
    let adaptation = fixture.adapt(0, ALL);
    assert_eq!(
        (adaptation.totals().bytes, history(&adaptation).pop().unwrap()),
        (0, "evicted: the budget is now 0 B".into())
    );
}

#[test]
fn a_dropped_table_stays_away_until_it_is_asked_for() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, "groups");
    fixture.repeat(&adaptation, STAR, 3);
    adaptation.drop_table(1).unwrap();
    fixture.repeat(&adaptation, STAR, 9);
    assert_eq!(adaptation.totals().tables, 0);
    assert!(adaptation.drop_table(1).unwrap_err().to_string().starts_with("there is no derived table 1"));
    assert_eq!(fixture.build(&adaptation, STAR, "groups").tables, [2]);
}

#[test]
fn a_table_that_no_plan_reads_or_that_has_gone_cold_is_dropped() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, "groups");
    fixture.repeat(&adaptation, STAR, 3);
    fixture.repeat(&adaptation, &phase("knows"), 3);
    fixture.repeat(&adaptation, &phase("knows"), 30);
    adaptation.advise(PERIOD).unwrap();
    assert_eq!(
        (adaptation.totals().tables, history(&adaptation).pop().unwrap()),
        (1, "dropped: no plan has read it".into())
    );
    adaptation.advise(Duration::from_secs(3600)).unwrap();
    assert_eq!(history(&adaptation).pop().unwrap(), "dropped: it has had no hit for 60 min");
}

#[test]
fn a_saving_is_shown_only_once_it_has_been_measured() {
    let mut fixture = people();
    let adaptation = fixture.adapt(ROOMY, "groups");
    fixture.repeat(&adaptation, STAR, 3);
    fixture.repeat(&adaptation, STAR, 100);
    let sample =
        tropism_adapt::SampleQuery { text: format!("{}{STAR}", crate::support::PREFIXES), ..Default::default() };
    adaptation.observe(fixture.plan(STAR), sample);
    let saved = || adaptation.table(1).unwrap().table.saved_seconds;
    adaptation.advise(Duration::from_secs(3)).unwrap();
    // The prediction, from queries that claimed a second each, would make it fifty.
    assert!(saved().unwrap() < 25.0);
    assert_eq!(fixture.build(&adaptation, &phase("knows"), "groups").tables, [2]);
    adaptation.advise(Duration::from_secs(3)).unwrap();
    assert_eq!(adaptation.table(2).unwrap().table.saved_seconds, None);
}

#[test]
fn a_join_of_shapes_that_never_repeat_gets_a_table_only_once_it_has_cost_much() {
    for (milliseconds, is_built) in [(20, false), (1000, true)] {
        let mut fixture = people();
        let adaptation = fixture.adapt(ROOMY, "extvp");
        for predicate in ["name", "city", "mail", "job"] {
            let mut report = fixture.plan(&format!("SELECT * {{ ?a :knows ?b ; :{predicate} ?c . ?b :job ?job }}"));
            report.elapsed = Duration::from_millis(milliseconds);
            adaptation.observe(report, Default::default());
        }
        adaptation.advise(Duration::ZERO).unwrap();
        assert_eq!(table(&adaptation, "knows job").is_some(), is_built);
        assert_eq!(history(&adaptation).is_empty(), !is_built);
    }
}
