//! Whether a derived table's definition is a part of a basic pattern.
//!
//! A table lacks the terms that do not match its branches. So it may be read only if the pattern demands as much: each
//! branch must map into the pattern. To stand in for patterns, and not just to narrow them, it must match exactly.

use tropism_storage::Side;

use super::graph::{Graph, Place};
use crate::algebra::VarOrTerm;
use crate::{Branch, End, GraphScope, Holds, Star};

/// How the columns of a group lie around one vertex.
#[derive(Default)]
pub(super) struct Fit {
    /// The edges that every row is known to satisfy once, which need no further step.
    pub settled: Vec<usize>,
    /// The edges whose matches the rows' weights count. `None` if the weights count something else.
    pub counted: Option<Vec<usize>>,
    /// For each column of values, the edge that it can stand in for.
    pub cells: Vec<Option<Place>>,
    /// Every edge that a column maps to.
    pub touched: Vec<usize>,
}

impl Graph {
    pub(super) fn end(&self, (edge, side): Place) -> End {
        End { predicate: self.edges[edge].predicate, side }
    }

    fn starts(&self, branch: &Branch, place: Place, graphs: Option<GraphScope>) -> bool {
        let edge = &self.edges[place.0];
        self.end(place) == branch.end
            && (graphs.is_none() || graphs == edge.graphs)
            && branch.constant.is_none_or(|term| edge.ends[place.1.other() as usize] == VarOrTerm::Term(term))
    }

    fn far_vertex(&self, (edge, side): Place) -> Option<usize> {
        self.edges[edge].vertices[side.other() as usize]
    }

    /// Whether each solution matches `branch` through `place`. If so, it adds the edges that show it to `touched`.
    ///
    /// Without `graphs`, the branch is over all graphs, which any scope is a part of.
    pub(super) fn implies(
        &self,
        branch: &Branch,
        place: Place,
        graphs: Option<GraphScope>,
        touched: &mut Vec<usize>,
    ) -> bool {
        let before = touched.len();
        touched.push(place.0);
        let holds = self.starts(branch, place, graphs)
            && branch.beyond.iter().all(|next| {
                self.far_vertex(place).is_some_and(|far| self.implying(next, far, graphs, touched).is_some())
            });
        touched.truncate(if holds { touched.len() } else { before });
        holds
    }

    /// A place of `vertex` that implies `branch`, and if it can be, one that is not yet `touched`.
    pub(super) fn implying(
        &self,
        branch: &Branch,
        vertex: usize,
        graphs: Option<GraphScope>,
        touched: &mut Vec<usize>,
    ) -> Option<Place> {
        [false, true].into_iter().find_map(|again| {
            let mut places = self.vertices[vertex].places.iter().copied();
            places.find(|place| touched.contains(&place.0) == again && self.implies(branch, *place, graphs, touched))
        })
    }

    /// Whether what hangs on `place` is just `branch`, with variables that nothing else mentions and no edge that is
    /// `taken`. If so, it takes its edges.
    fn equals(&self, branch: &Branch, place: Place, graphs: GraphScope, taken: &mut Vec<usize>) -> bool {
        if taken.contains(&place.0) || !self.starts(branch, place, Some(graphs)) {
            return false;
        }
        let before = taken.len();
        taken.push(place.0);
        let holds = self.far_vertex(place).map(|far| &self.vertices[far]).map_or(branch.constant.is_some(), |far| {
            let take = |next| far.places.iter().any(|place| self.equals(next, *place, graphs, taken));
            far.private && far.places.len() == branch.beyond.len() + 1 && branch.beyond.iter().all(take)
        });
        taken.truncate(if holds { taken.len() } else { before });
        holds
    }

    /// `anchor` is where the star's [`Star::anchor`] would be.
    pub(super) fn fit(&self, star: &Star, anchor: Place) -> Option<Fit> {
        let centre = self.edges[anchor.0].vertices[anchor.1 as usize]?;
        let graphs = Some(star.graphs);
        let places = &self.vertices[centre].places;
        let key = star.key.map(|_| anchor.0);
        if self.edges[anchor.0].graphs != graphs {
            return None;
        }
        let mut fit = Fit { touched: Vec::from_iter(key), ..Fit::default() };
        let mut taken = fit.touched.clone();
        let mut counts = star.columns.iter().filter(|column| column.holds == Holds::Count);
        if counts.all(|column| places.iter().any(|place| self.equals(&column.branch, *place, star.graphs, &mut taken)))
        {
            fit.counted = Some(taken[fit.touched.len()..].to_vec());
            fit.touched.clone_from(&taken);
        } else {
            taken.clone_from(&fit.touched);
        }
        for column in star.columns.iter().filter(|column| column.holds != Holds::Count || fit.counted.is_none()) {
            let place = self.implying(&column.branch, centre, graphs, &mut fit.touched)?;
            let is_free = !taken.contains(&place.0);
            if column.holds == Holds::Values {
                fit.cells.push(is_free.then_some(place));
                taken.push(place.0);
            } else if is_free && column.branch.constant.is_some() {
                fit.settled.push(place.0);
                taken.push(place.0);
            }
        }
        Some(fit)
    }

    /// The term or variable at the other end of a place.
    pub(super) fn far_item(&self, (edge, side): Place) -> VarOrTerm {
        self.edges[edge].ends[Side::other(side) as usize]
    }
}
