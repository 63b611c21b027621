//! The cost model, and the search for the cheapest order of variables.
//!
//! With every variable confined to its domain and every pattern applied once both its ends are bound, the number of
//! rows depends only on *which* variables are bound: the product of their domains' sizes and of the densities of the
//! patterns among them. So the search keeps the cheapest way to each set of variables, one size after another.
//! The unit of cost is about a nanosecond.

use foldhash::HashMap;
use tropism_storage::Side;

use super::graph::{Graph, Role};
use crate::Result;
use crate::context::Context;
use crate::derived::Incidence;
use crate::plan::fold::MOST_KEPT;
use crate::plan::planner::FILTER_SELECTIVITY;
use crate::plan::{Constraint, Probe};

/// The search tries about this many steps. That is exhaustive up to nine variables, and greedy beyond fifty.
const EFFORT: usize = 5000;

/// Copying a row into the next batch.
pub(super) const ROW: f64 = 3.0;
/// Reading one value of a key, and testing one id against one set.
pub(super) const VALUE: f64 = 1.0;
const TEST: f64 = 1.0;
/// Intersecting bitmaps, per member of the smallest and per bitmap.
const INTERSECT: f64 = 0.3;
const EXPRESSION: f64 = 40.0;
/// Finding a row among those that are being folded or grouped.
pub(super) const FOLD: f64 = 10.0;

/// A pattern as a way from the term on one side to those on the other.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub edge: usize,
    pub from: Side,
}

#[derive(Clone, Copy)]
pub(super) struct Binding {
    pub vertex: usize,
    /// Whether the terms come from the domain, and not from the links.
    pub seed: bool,
    /// The rows after it, before any filter on it.
    pub rows: f64,
}

/// The share of `rows` that is left once they are folded into `room`, and the cost of that, if it pays. Earlier folds
/// have left the share `unfolded`.
pub(super) fn fold(rows: f64, unfolded: f64, room: f64) -> Option<(f64, f64)> {
    let made = rows * unfolded;
    (room <= made * MOST_KEPT).then(|| (room / rows, made * FOLD))
}

/// An order of some vertices.
#[derive(Clone, Default)]
pub(super) struct Partial {
    pub bindings: Vec<Binding>,
    pub rows: f64,
    /// The share of those rows that folds leave.
    pub unfolded: f64,
    pub cost: f64,
}

impl Graph {
    /// The patterns still to be applied that lead to `vertex` from a constant or a bound vertex.
    pub(super) fn links(&self, vertex: usize, is_bound: impl Fn(usize) -> bool) -> impl Iterator<Item = Link> {
        let links =
            self.vertices[vertex].places.iter().map(|&Incidence { edge, side }| Link { edge, from: side.other() });
        links.filter(move |link| {
            let edge = &self.edges[link.edge];
            !edge.absorbed && edge.vertices[link.from as usize].is_none_or(&is_bound)
        })
    }

    pub(super) fn fanout(&self, link: Link) -> f64 {
        self.edges[link.edge].fanouts[link.from as usize]
    }

    pub(super) fn probe(&self, Link { edge, from }: Link) -> Probe {
        let edge = &self.edges[edge];
        Probe {
            table: edge.table.clone(),
            key: edge.ends[from as usize],
            scope: edge.scope.clone(),
            source: edge.source(from),
        }
    }

    /// The sets to test a vertex against, when its terms come from `links`.
    pub(super) fn filters(&self, vertex: usize, links: &[Link]) -> Vec<Constraint> {
        let is_followed = |place: &Incidence| links.iter().any(|link| link.edge == place.edge);
        let sets = self.vertices[vertex].domain.iter();
        let useful = sets.filter(|set| set.is_more || !set.covers.iter().all(is_followed));
        useful.map(|set| set.constraint.clone()).collect()
    }

    /// A lookup misses the processor's caches more often in a larger table.
    pub(super) fn probe_cost(&self, link: Link) -> f64 {
        8.0 + 2.0 * (self.edges[link.edge].table.by(link.from).blocks() as f64).log2().max(0.0)
    }

    /// The cheaper way to bind `vertex` after `rows` rows, and its cost.
    fn bind(&self, index: usize, rows: f64, bound: &[bool]) -> Option<(Binding, f64)> {
        let vertex = &self.vertices[index];
        let mut after = rows * vertex.size;
        let mut probes = 0.0;
        let mut narrowest = f64::INFINITY;
        let mut links = 0.0;
        for link in self.links(index, |other| bound[other]) {
            let terms = self.edges[link.edge].table.distinct(link.from.other()) as f64;
            let from_constant = self.edges[link.edge].vertices[link.from as usize].is_none();
            // A constant's values have already narrowed the domain.
            after *= if from_constant { 1.0 } else { (self.fanout(link) / terms).min(1.0) };
            probes += self.probe_cost(link);
            narrowest = narrowest.min(self.fanout(link));
            links += 1.0;
        }
        // An estimate below one row must not make what follows look free.
        let before = rows.max(1.0);
        let sets = vertex.domain.len() as f64;
        let seed = vertex.domain.first().map(|smallest| {
            smallest.constraint.set.len() as f64 * INTERSECT * (sets - 1.0) + before * vertex.size * (ROW + probes)
        });
        let expand =
            (links > 0.0).then(|| before * (probes + narrowest * (links * VALUE + (sets - links).max(0.0) * TEST)));
        let (seed, cost) = match (seed, expand) {
            (Some(seed), Some(expand)) => (seed < expand, seed.min(expand)),
            _ => (seed.is_some(), seed.or(expand)?),
        };
        let per_row = if vertex.filtered { ROW + EXPRESSION } else { ROW };
        Some((Binding { vertex: index, seed, rows: after }, cost + after * per_row))
    }

    /// How many rows can differ in the bound vertices that something still needs.
    fn room(&self, bound: &[bool]) -> f64 {
        let is_open = |vertex: usize| !bound[vertex] && matches!(self.vertices[vertex].role, Role::Core | Role::Leaf);
        let leads_on = |place: &Incidence| self.edges[place.edge].vertices.into_iter().flatten().any(is_open);
        let vertices = self.vertices.iter().zip(bound).filter(|(_, bound)| **bound).map(|(vertex, _)| vertex);
        let needed = vertices.filter(|vertex| !vertex.private || vertex.places.iter().any(leads_on));
        needed.map(|vertex| vertex.size.max(1.0)).product()
    }

    /// The core vertices in the order to bind them after `start`. If the plan `folds`, it pays to be done with a vertex soon.
    pub(super) fn order(&self, start: Partial, folds: bool, context: &Context<'_>) -> Result<Partial> {
        let core: Vec<usize> =
            (0..self.vertices.len()).filter(|vertex| self.vertices[*vertex].role == Role::Core).collect();
        let width = (2 * EFFORT / core.len().pow(2).max(1)).max(1);
        let mut level = vec![(self.given(), start)];
        for _ in &core {
            context.check()?;
            let mut steps: Vec<(usize, Binding, f64)> = Vec::new();
            for (parent, (bound, partial)) in level.iter().enumerate() {
                let options = core
                    .iter()
                    .filter(|vertex| !bound[**vertex])
                    .filter_map(|vertex| self.bind(*vertex, partial.rows, bound));
                steps.extend(options.map(|(binding, cost)| (parent, binding, partial.cost + cost * partial.unfolded)));
            }
            steps.sort_by(|a, b| a.2.total_cmp(&b.2));
            let mut seen = HashMap::default();
            for (parent, binding, cost) in steps {
                let mut bound = level[parent].0.clone();
                let partial = &level[parent].1;
                bound[binding.vertex] = true;
                seen.entry(bound).or_insert_with_key(|bound: &Vec<bool>| {
                    let kept = if self.vertices[binding.vertex].filtered { FILTER_SELECTIVITY } else { 1.0 };
                    let rows = binding.rows * kept;
                    let room = if folds { self.room(bound) } else { f64::INFINITY };
                    let (unfolded, folding) = fold(rows, partial.unfolded, room).unwrap_or((partial.unfolded, 0.0));
                    let bindings = [&partial.bindings[..], &[binding]].concat();
                    Partial { bindings, rows, unfolded, cost: cost + folding }
                });
                if seen.len() == width {
                    break;
                }
            }
            level = seen.into_iter().collect();
            level.sort_by(|a, b| a.1.cost.total_cmp(&b.1.cost).then_with(|| b.0.cmp(&a.0)));
        }
        Ok(level.into_iter().next().map(|(_, partial)| partial).unwrap_or_default())
    }
}
