//! Offers the planner each group whose star is a part of the query's join.

use tropism_query::{Incidence, JoinFit, JoinGraph, PrecomputedJoin, Rewrite};

use super::definition::{Group, Holds};
use crate::kind::{Anchor, Tables};
use crate::tree::{Containment, MAX_INCIDENCES};

pub(super) fn precompute(join: &JoinGraph, tables: &Tables<'_, Group>, rewrites: &mut Vec<Rewrite>) {
    let joined = join.incidences.iter().enumerate().filter(|(_, incidences)| incidences.len() > 1);
    for (centre, incidences) in joined {
        for &first in incidences.iter().take(MAX_INCIDENCES) {
            for ready in tables.ready(Anchor::of(join.pattern.end(first)), |group| fit(group, join, first).is_some()) {
                let Some(fit) = fit(ready.definition(), join, first) else { continue };
                let table = ready.table();
                rewrites.push(Rewrite::Precomputed(PrecomputedJoin {
                    table: ready.reference(),
                    centre,
                    key: ready.definition().key.and(Some(first)),
                    rows: table.rows.clone(),
                    cells: table.cells.clone(),
                    keys: table.keys,
                    fit,
                }));
            }
        }
    }
}

/// How the group's columns lie in the join if its [`Group::first_end`] is at `first`, unless one has no place there.
fn fit(group: &Group, join: &JoinGraph, first: Incidence) -> Option<JoinFit> {
    let centre = join.pattern.term(first).variable()?;
    if join.scopes[first.edge] != Some(group.graphs) || group.first_end() != Some(join.pattern.end(first)) {
        return None;
    }
    let containment = Containment { join, graphs: Some(group.graphs) };
    let key_edges = Vec::from_iter(group.key.and(Some(first.edge)));

    // A row's weight is the product of all its counts, so it is of use only if each stands for exactly some patterns.
    // `taken` has the edges that a column stands in for. No two columns may share one.
    let mut taken = key_edges.clone();
    let mut counts = group.columns.iter().filter(|column| column.holds == Holds::Count);
    let is_weight_exact = counts
        .all(|column| join.incidences[centre].iter().any(|at| containment.equals(&column.branch, *at, &mut taken)));
    let mut fit = JoinFit::default();
    if is_weight_exact {
        fit.counted = Some(taken[key_edges.len()..].to_vec());
    } else {
        taken = key_edges;
    }
    fit.touched = taken.clone();

    // Every other column has kept some centres out of the group, so the join must demand it too.
    for column in group.columns.iter().filter(|column| column.holds != Holds::Count || !is_weight_exact) {
        let incidence = containment.implying(&column.branch, centre, &mut fit.touched)?;
        let is_free = !taken.contains(&incidence.edge);
        if column.holds == Holds::Values {
            fit.cells.push(is_free.then_some(incidence));
            taken.push(incidence.edge);
        } else if is_free && column.branch.constant.is_some() {
            fit.settled.push(incidence.edge);
            taken.push(incidence.edge);
        }
    }
    fit.touched.sort_unstable();
    fit.touched.dedup();
    Some(fit)
}

#[cfg(test)]
mod tests {
    use tropism_query::GraphScope;
    use tropism_storage::Side::Subject;

    use super::super::definition::GroupColumn;
    use super::*;
    use crate::testing::{end, join, term};
    use crate::tree::Branch;

    /// Keyed by predicate 1, with a count of predicate 2 and the values of predicate 3.
    fn fit_in(text: &str, graphs: GraphScope) -> Option<JoinFit> {
        let column = |holds, predicate| GroupColumn { holds, branch: Branch::leaf(end(predicate, Subject)) };
        let columns = vec![column(Holds::Count, 2), column(Holds::Values, 3)];
        let group = Group { graphs, key: Some(end(1, Subject)), columns };
        fit(&group, &JoinGraph::of(join(text)), Incidence { edge: 0, side: Subject })
    }

    #[test]
    fn a_count_stands_in_for_a_pattern_only_if_nothing_reads_its_variable() {
        let cells = vec![Some(Incidence { edge: 2, side: Subject })];
        let exact = JoinFit { settled: Vec::new(), counted: Some(vec![1]), cells, touched: vec![0, 1, 2] };
        assert_eq!(fit_in("?a 1 7 . ?a 2 _b . ?a 3 ?c", GraphScope::All).as_ref(), Some(&exact));
        assert_eq!(fit_in("?a 1 7 . ?a 2 ?b . ?a 3 ?c", GraphScope::All), Some(JoinFit { counted: None, ..exact }));
    }

    #[test]
    fn a_group_with_a_column_that_the_join_lacks_or_over_other_graphs_does_not_fit() {
        assert_eq!(fit_in("?a 1 7 . ?a 3 ?c", GraphScope::All), None);
        assert_eq!(fit_in("?a 1 7 . ?a 2 _b . ?a 3 ?c", GraphScope::One(term(9))), None);
    }
}
