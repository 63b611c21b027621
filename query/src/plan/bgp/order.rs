//! The search for the cheapest order of variables: dynamic programming over subsets, with a beam of bounded width.
//!
//! With every variable confined to its domain and every pattern applied once both its ends are bound, the number of
//! rows depends only on *which* variables are bound: the product of their domains' sizes and of the densities of the
//! patterns among them. So the search keeps the cheapest way to each set of variables, one size after another.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::HashMap;

use super::cost::{CostEstimate, EXPRESSION, INTERSECT, LONG_LIST, ROW, SEARCH, TEST, VALUE, expected_fold};
use super::graph::{FringeEdge, QueryGraph, VertexRole};
use crate::context::Context;
use crate::derived::Incidence;
use crate::error::Result;
use crate::plan::planning::Planning;

/// The search tries about this many steps. That is exhaustive up to nine variables, and greedy beyond fifty.
const EFFORT: usize = 5000;

/// The turn of one vertex.
#[derive(Clone, Copy)]
pub(super) struct VertexBinding {
    pub vertex: usize,
    /// Whether its terms come from its domain, and not from its edges.
    pub is_seed: bool,
    /// The rows after it, before any filter on it.
    pub rows: f64,
}

/// The searched vertices in the order to bind them.
pub(super) struct VertexOrder {
    pub bindings: Vec<VertexBinding>,
    /// For the whole graph, with its fringe.
    pub estimate: CostEstimate,
}

/// The cheapest known order of some vertices.
#[derive(Default)]
struct OrderPrefix {
    bindings: Vec<VertexBinding>,
    rows: f64,
    /// The share of those rows that folds leave.
    unfolded: f64,
    cost: f64,
}

/// A set of vertices in the beam.
struct BoundSet {
    /// By vertex, whether it is in the set.
    bound: Vec<bool>,
    prefix: OrderPrefix,
}

/// A way to bind one vertex, and what that costs.
struct PricedBinding {
    binding: VertexBinding,
    cost: f64,
}

/// A set of the beam with one more vertex.
struct Successor {
    /// The index of the set.
    parent: usize,
    binding: VertexBinding,
    /// From the start of the order.
    cost: f64,
}

/// The order for an input of `rows` rows. If the plan folds, `unfolded` is the share of them that folds have left.
pub(super) fn cheapest_order(
    graph: &QueryGraph,
    rows: f64,
    unfolded: Option<f64>,
    planning: &Planning<'_>,
) -> Result<VertexOrder> {
    let search = OrderSearch::new(graph, unfolded.is_some());
    let start = || {
        let prefix = OrderPrefix { rows, unfolded: unfolded.unwrap_or(1.0), ..OrderPrefix::default() };
        BoundSet { bound: graph.given(), prefix }
    };
    // With few vertices, the search takes no longer than looking its outcome up.
    let orders = planning.join_orders.filter(|_| search.searched.len() > 2);
    let signature = orders.map_or(0, |_| signature(graph, rows, unfolded));
    let known = orders.and_then(|orders| orders.get(signature)).and_then(|order| search.follow(start(), &order));
    let OrderPrefix { bindings, rows, unfolded, mut cost } = match known {
        Some(known) => known,
        None => {
            let found = search.run(start(), planning.context)?;
            if let Some(orders) = orders {
                orders.insert(signature, found.bindings.iter().map(|binding| binding.vertex).collect());
            }
            found
        }
    };

    // The fringe follows in an order of its own.
    let mut rows = bindings.last().map_or(rows, |binding| binding.rows) * unfolded;
    for FringeEdge { traversal, growth, .. } in graph.fringe() {
        cost += rows * (graph.probe_cost(traversal) + growth * ROW);
        rows *= growth.max(1.0);
    }
    Ok(VertexOrder { bindings, estimate: CostEstimate { cost, rows } })
}

/// A hash of all that the search goes by. See [`crate::plan::JoinOrders`].
fn signature(graph: &QueryGraph, rows: f64, unfolded: Option<f64>) -> u64 {
    // The exponent of a float is its magnitude.
    let magnitude = |count: f64| count.to_bits() >> (f64::MANTISSA_DIGITS - 1);
    let mut hasher = foldhash::quality::FixedState::default().build_hasher();
    (magnitude(rows), unfolded.map(magnitude)).hash(&mut hasher);
    for vertex in &graph.vertices {
        let sizes = [vertex.size, vertex.kept].map(magnitude);
        (vertex.role as u8, vertex.domain.len(), vertex.is_filtered, vertex.is_private, sizes).hash(&mut hasher);
    }
    for edge in &graph.edges {
        let sizes = [edge.table.rows() as f64, edge.fanouts[0], edge.fanouts[1]].map(magnitude);
        let derived = edge.derived.as_ref().map(|table| table.id);
        (edge.predicate, derived, edge.vertices, edge.is_absorbed, sizes).hash(&mut hasher);
    }
    hasher.finish()
}

struct OrderSearch<'g> {
    graph: &'g QueryGraph,
    /// The vertices to order.
    searched: Vec<usize>,
    /// The most sets of one size that are kept.
    width: usize,
    /// Whether the plan folds, so that it pays to be done with a vertex soon.
    folds: bool,
}

impl<'g> OrderSearch<'g> {
    fn new(graph: &'g QueryGraph, folds: bool) -> Self {
        let is_searched = |vertex: &usize| graph.vertices[*vertex].role == VertexRole::Searched;
        let searched: Vec<usize> = (0..graph.vertices.len()).filter(is_searched).collect();
        // There is a round for each vertex, and on average it tries half of them after each set.
        let width = (2 * EFFORT / searched.len().pow(2).max(1)).max(1);
        Self { graph, searched, width, folds }
    }

    fn run(&self, start: BoundSet, context: &Context<'_>) -> Result<OrderPrefix> {
        let mut beam = vec![start];
        for _ in &self.searched {
            context.check()?;
            beam = self.advance(&beam);
        }
        Ok(beam.into_iter().next().map(|cheapest| cheapest.prefix).unwrap_or_default())
    }

    /// Prices a given order of the vertices, unless it is no way through this graph.
    fn follow(&self, BoundSet { mut bound, mut prefix }: BoundSet, order: &[usize]) -> Option<OrderPrefix> {
        for &vertex in order {
            if !self.searched.contains(&vertex) || bound[vertex] {
                return None;
            }
            let PricedBinding { binding, cost } = self.bind(vertex, prefix.rows, &bound)?;
            bound[vertex] = true;
            let successor = Successor { parent: 0, binding, cost: prefix.cost + cost * prefix.unfolded };
            prefix = self.extend(&prefix, &successor, &bound);
        }
        (order.len() == self.searched.len()).then_some(prefix)
    }

    /// The cheapest sets that have one vertex more than those of `beam`, the cheapest first.
    fn advance(&self, beam: &[BoundSet]) -> Vec<BoundSet> {
        let mut successors = Vec::new();
        for (parent, BoundSet { bound, prefix }) in beam.iter().enumerate() {
            for &vertex in self.searched.iter().filter(|vertex| !bound[**vertex]) {
                if let Some(PricedBinding { binding, cost }) = self.bind(vertex, prefix.rows, bound) {
                    successors.push(Successor { parent, binding, cost: prefix.cost + cost * prefix.unfolded });
                }
            }
        }
        // In this order, the first way to reach a set is the cheapest.
        successors.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let mut cheapest = HashMap::<Vec<bool>, OrderPrefix>::default();
        for successor in successors {
            let parent = &beam[successor.parent];
            let mut bound = parent.bound.clone();
            bound[successor.binding.vertex] = true;
            cheapest.entry(bound).or_insert_with_key(|bound| self.extend(&parent.prefix, &successor, bound));
            if cheapest.len() == self.width {
                break;
            }
        }
        let mut beam = Vec::from_iter(cheapest.into_iter().map(|(bound, prefix)| BoundSet { bound, prefix }));
        // Ties are broken by the sets themselves, so that the plan does not depend on the hash table's order.
        beam.sort_by(|a, b| a.prefix.cost.total_cmp(&b.prefix.cost).then_with(|| b.bound.cmp(&a.bound)));
        beam
    }

    /// `prefix` with one more binding, and the filter and the fold that may follow it. Then the set is `bound`.
    fn extend(
        &self,
        prefix: &OrderPrefix,
        &Successor { binding, cost, .. }: &Successor,
        bound: &[bool],
    ) -> OrderPrefix {
        let rows = binding.rows * self.graph.vertices[binding.vertex].kept;
        let bindings = [&prefix.bindings[..], &[binding]].concat();
        let distinct = if self.folds { self.distinct_rows(bound) } else { f64::INFINITY };
        match expected_fold(rows, prefix.unfolded, distinct) {
            Some(fold) => OrderPrefix { bindings, rows, unfolded: fold.unfolded, cost: cost + fold.cost },
            None => OrderPrefix { bindings, rows, unfolded: prefix.unfolded, cost },
        }
    }

    /// The cheaper way to bind a vertex after `rows` rows, if it has a domain or an edge from something bound.
    fn bind(&self, index: usize, rows: f64, bound: &[bool]) -> Option<PricedBinding> {
        let graph = self.graph;
        let vertex = &graph.vertices[index];
        let mut after = rows * vertex.size;
        let mut probes = 0.0;
        let mut narrowest = f64::INFINITY;
        let mut widest = 0.0_f64;
        let mut edges = 0.0;
        for traversal in graph.traversals_to(index, |other| bound[other]) {
            // A constant's values have already narrowed the domain.
            if graph.start_of(traversal).is_some() {
                let terms = graph.edges[traversal.edge].table.distinct(traversal.from.other()) as f64;
                after *= (graph.fanout(traversal) / terms).min(1.0);
            }
            probes += graph.probe_cost(traversal);
            narrowest = narrowest.min(graph.fanout(traversal));
            widest = widest.max(graph.fanout(traversal));
            edges += 1.0;
        }
        // An estimate below one row must not make what follows look free.
        let before = rows.max(1.0);
        let sets = vertex.domain.len() as f64;
        // A seed intersects the domain once, pairs each row with each term, and checks the edges for each pair.
        let seeding = vertex.domain.first().map(|smallest| {
            smallest.constraint.set.len() as f64 * INTERSECT * (sets - 1.0) + before * vertex.size * (ROW + probes)
        });
        // An expansion probes the edges for each row, and tests the values of the narrowest against the rest.
        let per_value = edges * VALUE
            + (sets - edges).max(0.0) * TEST
            + if widest > LONG_LIST.max(narrowest) { SEARCH } else { 0.0 };
        let expanding = (edges > 0.0).then_some(before * (probes + narrowest * per_value));
        let (is_seed, cost) = match (seeding, expanding) {
            (Some(seeding), Some(expanding)) => (seeding < expanding, seeding.min(expanding)),
            (Some(seeding), None) => (true, seeding),
            (None, Some(expanding)) => (false, expanding),
            (None, None) => return None,
        };
        let per_row = if vertex.is_filtered { ROW + EXPRESSION } else { ROW };
        Some(PricedBinding {
            binding: VertexBinding { vertex: index, is_seed, rows: after },
            cost: cost + after * per_row,
        })
    }

    /// How many rows can differ in the bound vertices that something still needs.
    fn distinct_rows(&self, bound: &[bool]) -> f64 {
        let QueryGraph { edges, vertices } = self.graph;
        let is_to_come =
            |vertex: usize| !bound[vertex] && matches!(vertices[vertex].role, VertexRole::Searched | VertexRole::Leaf);
        let leads_on = |incidence: &Incidence| edges[incidence.edge].vertices.into_iter().flatten().any(is_to_come);
        let bound_vertices = vertices.iter().zip(bound).filter(|(_, is_bound)| **is_bound).map(|(vertex, _)| vertex);
        let needed = bound_vertices.filter(|vertex| !vertex.is_private || vertex.incidences.iter().any(leads_on));
        needed.map(|vertex| vertex.size.max(1.0)).product()
    }
}

#[cfg(test)]
mod tests {
    use crate::plan::testing::{people, steps};

    #[test]
    fn a_chain_is_joined_from_its_narrowest_end_in_whatever_order_it_is_written() {
        let store = people();
        let mut patterns = ["?a :knows ?b", "?b :knows ?c", "?c :wrote :book0"];
        for _ in 0..patterns.len() {
            patterns.rotate_left(1);
            let plan = steps(&store, &format!("SELECT * {{ {} }}", patterns.join(" . ")));
            assert_eq!(plan, ["Seed ?c", "Expand ?b", "Expand ?a"], "{patterns:?}");
        }
    }

    #[test]
    fn a_template_keeps_its_order_until_a_constant_or_the_data_changes_the_cardinalities_much() {
        let mut store = people();
        store.insert(&String::from_iter((0..200).map(|person| format!(":p{person} :wrote :anthology . "))));
        let cache = crate::PlanCache::new(Default::default());
        let start_and_orders = |store: &crate::testing::TestStore, book: &str| {
            let text =
                format!("PREFIX : <urn:> SELECT * {{ ?a :city :c1 ; :knows ?b . ?b :knows ?c . ?c :wrote {book} }}");
            let query = cache.query(&text, None).unwrap();
            let plan = query.explain(&store.snapshot, &store.options, false).unwrap();
            (plan[..7].to_owned(), query.prepared.join_orders.len())
        };
        assert_eq!(start_and_orders(&store, ":book0"), ("Seed ?c".into(), 1));
        assert_eq!(start_and_orders(&store, ":book100"), ("Seed ?c".into(), 1));
        assert_eq!(start_and_orders(&store, ":anthology"), ("Seed ?a".into(), 2));
        store.insert(&String::from_iter((0..2000).map(|other| format!(":p1 :knows :other{other} . "))));
        assert_eq!(start_and_orders(&store, ":book0").1, 3);
    }

    #[test]
    fn a_cycle_is_closed_by_intersecting_two_edges() {
        let plan = steps(&people(), "SELECT * { ?a :wrote [] ; :knows ?b . ?b :knows ?c . ?c :knows ?a }");
        assert_eq!(plan.len(), 3, "{plan:?}");
        assert!(plan[0] == "Seed ?a" && plan[2].starts_with("Intersect"), "{plan:?}");
    }

    #[test]
    fn a_pattern_too_large_for_an_exhaustive_search_still_needs_no_cross_product() {
        let chain = String::from_iter((0..80).map(|hop| format!("?v{hop} :knows ?v{} . ", hop + 1)));
        let plan = steps(&people(), &format!("SELECT * {{ {chain} ?v40 :wrote :book0 }}"));
        assert_eq!(plan[0], "Seed ?v40");
        assert_eq!(plan.iter().filter(|step| step.starts_with("Expand")).count(), 80);
    }
}
