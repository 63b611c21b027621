//! Offers the planner each ExtVP table whose semi-join the query implies.

use tropism_query::{JoinGraph, Restriction, Rewrite};

use super::definition::ExtVp;
use crate::kind::{Anchor, Tables};
use crate::tree::{Containment, MAX_INCIDENCES};

pub(super) fn restrict(join: &JoinGraph, tables: &Tables<'_, ExtVp>, rewrites: &mut Vec<Rewrite>) {
    let containment = Containment { join, graphs: None };
    for (variable, incidences) in join.incidences.iter().enumerate() {
        let open = incidences.iter().filter(|incidence| join.pattern.is_open(**incidence));
        for &reduced in open.take(MAX_INCIDENCES) {
            // The other pattern of the variable, through which every solution matches the table's branch.
            let partner = |semi_join: &ExtVp| containment.implying(&semi_join.by, variable, &mut vec![reduced.edge]);
            let end = join.pattern.end(reduced);
            let fits = |semi_join: &ExtVp| semi_join.reduced == end && partner(semi_join).is_some();
            for ready in tables.ready(Anchor::of(end), fits) {
                let semi_join = ready.definition();
                let Ok(terms) = ready.table().terms.get() else {
                    tables.catalog.suspect_damage();
                    continue;
                };
                // The table knows nothing of a constant that its own definition lacks.
                let covered = partner(semi_join)
                    .filter(|by| join.pattern.term(by.opposite()).constant() == semi_join.by.constant);
                rewrites.push(Rewrite::Restrict(Restriction {
                    table: ready.reference(),
                    reduced,
                    terms,
                    covers: covered.into_iter().chain([reduced]).collect(),
                    is_stricter: !semi_join.by.beyond.is_empty(),
                    copy: ready.table().copy.clone(),
                }));
            }
        }
    }
}
