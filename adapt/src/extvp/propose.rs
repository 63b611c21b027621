//! The semi-joins that would serve a shape.

use tropism_query::JoinPattern;

use super::definition::ExtVp;
use crate::kind::{Coverage, Hotspot, Proposal};
use crate::options::Technique;
use crate::tree::{Branch, TreeEdge};
use crate::workload::SharedJoin;

/// The semi-join of two patterns.
pub(super) const PAIRS: Technique = Technique("extvp");
/// The semi-join of a pattern with several hops, or with a dominant constant.
pub(super) const HOPS: Technique = Technique("hops");

pub(super) fn propose(hotspot: Hotspot<'_>, allowed: &[Technique]) -> Option<Proposal<ExtVp>> {
    match hotspot {
        Hotspot::Shape(pattern) => {
            let mut definitions = Vec::new();
            if allowed.contains(&PAIRS) {
                definitions.extend(SharedJoin::all_in(pattern).into_iter().map(of_pair));
            }
            if allowed.contains(&HOPS) {
                definitions.extend(over_hops(pattern));
            }
            // A tree of n patterns has n - 1 joins, which share its time.
            Some(Proposal { definitions, parts: pattern.triples.len() - 1, coverage: Coverage::Fallback })
        }
        Hotspot::SharedJoin(join) if allowed.contains(&PAIRS) => {
            Some(Proposal { definitions: vec![of_pair(join)], parts: 1, coverage: Coverage::Part })
        }
        _ => None,
    }
}

fn of_pair(join: SharedJoin) -> ExtVp {
    ExtVp { reduced: join.left, by: Branch::leaf(join.right) }
}

/// Reduces each triple pattern by all that lies behind one of its neighbours, dominant constants included.
fn over_hops(pattern: &JoinPattern) -> Vec<ExtVp> {
    let mut found = Vec::new();
    for variable in 0..pattern.variables.len() {
        // A pattern with a constant is a lookup already, and needs no reducing.
        let open = pattern.incidences(variable).filter(|at| pattern.is_open(*at));
        for incidence in open {
            let reduced = pattern.end(incidence);
            let neighbours = TreeEdge::all_from(pattern, variable, Some(incidence.edge));
            // A branch of one open pattern is a pair's.
            let branches = neighbours.iter().map(TreeEdge::branch).filter(|by| !by.is_leaf());
            found.extend(branches.map(|by| ExtVp { reduced, by }));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use tropism_storage::Side::{Object, Subject};

    use super::*;
    use crate::testing::{end, join, term};

    fn proposed(text: &str, technique: Technique) -> Vec<ExtVp> {
        propose(Hotspot::Shape(&join(text)), &[technique]).unwrap().definitions
    }

    #[test]
    fn each_pattern_of_a_join_is_reduced_by_the_other() {
        let first = ExtVp { reduced: end(1, Object), by: Branch::leaf(end(2, Subject)) };
        let second = ExtVp { reduced: end(2, Subject), by: Branch::leaf(end(1, Object)) };
        assert_eq!(proposed("?a 1 ?b . ?b 2 ?c", PAIRS), [first, second]);
    }

    #[test]
    fn a_dominant_constant_is_a_part_of_the_table_and_one_that_varies_is_not() {
        let by = Branch { constant: Some(term(7)), ..Branch::leaf(end(2, Subject)) };
        assert_eq!(proposed("?a 1 ?b . ?b 2 7", HOPS), [ExtVp { reduced: end(1, Object), by }]);
        assert_eq!(proposed("?a 1 ?b . ?b 2 $", HOPS), []);
    }
}
