//! Lays a shape out as a tree from the vertex that makes the best core.
//!
//! Each triple becomes one edge, so a vertex on a cycle occurs twice. The best core is the one with the fewest rows to
//! copy to the busiest node: a hub, or a vertex with few terms, would put most of the rows and the work on one.

use tropism_query::{End, Hop, Node, Pattern, Triple, Usage};
use tropism_storage::{Result, Side, Snapshot};

use crate::table::sample;

/// Beyond this, a replica is nearly the whole predicate anyway.
const MOST_HOPS: usize = 8;
/// What a row counts that is there already. It is not nothing, because skew also falls on the queries.
const IN_PLACE: f64 = 0.05;
/// A core that is a constant takes each query to just one node.
const ONE_NODE: f64 = 0.5;

/// A shape, and the replicas that let it run with no exchange.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Tree {
    pub pattern: Pattern,
    pub core: u32,
    /// Each comes after its parent.
    pub routes: Vec<Vec<Hop>>,
    /// About how many rows each node has yet to copy.
    pub rows: f64,
}

/// One triple's table in the whole cluster, going by this node's shards.
#[derive(Clone, Copy)]
struct Statistics {
    rows: f64,
    distinct: [f64; 2],
    /// The share of the rows that have the dominant constant.
    narrowed: f64,
    /// The share of the rows that the commonest object has.
    hub: f64,
}

impl Statistics {
    fn of(triple: &Triple, snapshot: &Snapshot) -> Result<Self> {
        let Some(table) = snapshot.table(triple.predicate) else {
            return Ok(Self { rows: 1.0, distinct: [1.0; 2], narrowed: 1.0, hub: 0.0 });
        };
        let scale = 1.0 / snapshot.held().share();
        let rows = table.rows() as f64;
        let [subjects, objects] = Side::BOTH.map(|side| table.distinct(side).max(1) as f64);
        let sampled = sample(table.by(Side::Subject))?;
        let mut values: Vec<_> = sampled.iter().map(|row| row.value).collect();
        values.sort_unstable();
        let commonest = values.chunk_by(|a, b| a == b).map(<[_]>::len).max().unwrap_or(0);
        let narrowed = match triple.ends[1] {
            Node::Constant(term) if !term.is_none() => table.by(Side::Object).count(term)? as f64 / rows,
            _ => 1.0,
        };
        Ok(Self {
            rows: scale * rows,
            // Other nodes have new objects only as far as objects are rare.
            distinct: [scale * subjects, objects * (1.0 + (scale - 1.0) * objects / rows)],
            narrowed,
            // The ids of inline literals are no hashes, and may all fall on one shard.
            hub: if table.is_fully_indexed(Side::Object) { commonest as f64 / sampled.len() as f64 } else { 1.0 },
        })
    }
}

struct Layout<'a> {
    pattern: &'a Pattern,
    statistics: Vec<Statistics>,
    /// The share of all shards that one node holds.
    share: f64,
    is_built: &'a dyn Fn(&[Hop]) -> bool,
}

/// A vertex that the tree has reached.
#[derive(Clone)]
struct Reached {
    route: Vec<Hop>,
    /// How many of its terms one node needs. At the core that is a share of any table's.
    terms: Option<f64>,
}

/// One way to add a triple to the tree.
struct Step {
    triple: usize,
    far: Node,
    reached: Reached,
    rows: f64,
    is_new: bool,
}

impl Step {
    fn cost(&self) -> f64 {
        self.rows * if self.is_new { 1.0 } else { IN_PLACE }
    }
}

impl Layout<'_> {
    fn step(&self, triple: usize, side: Side, near: &Reached) -> Step {
        let Triple { predicate, ends } = self.pattern.triples[triple];
        let Statistics { rows, distinct, narrowed, .. } = self.statistics[triple];
        let far = ends[side.other() as usize];
        let constant = if let Node::Constant(term) = far { Some(term).filter(|term| !term.is_none()) } else { None };
        let route = |constant| [&near.route[..], &[Hop { end: End { predicate, side }, constant }]].concat();
        let is_there = |route: &[Hop]| Hop::is_base(route) || (self.is_built)(route);
        let (route, narrowed) = if is_there(&route(None)) { (route(None), 1.0) } else { (route(constant), narrowed) };
        let rows = narrowed * rows * near.terms.map_or(self.share, |terms| (terms / distinct[side as usize]).min(1.0));
        let all = distinct[side.other() as usize];
        let is_new = !is_there(&route);
        let terms = Some(all * -(-rows / all).exp_m1());
        Step { triple, far, reached: Reached { route, terms }, rows, is_new }
    }

    /// Grows the tree by its cheapest edge, until no triple is left within reach.
    fn grow(&self, core: u32) -> Vec<Step> {
        let Pattern { triples, variables, .. } = self.pattern;
        let mut steps = Vec::<Step>::new();
        let mut reached = vec![None; variables.len()];
        reached[core as usize] = Some(Reached { route: Vec::new(), terms: None });
        let vertex = |node: Node| if let Node::Variable(variable) = node { Some(variable as usize) } else { None };
        // A route through a pattern that a solution need not match would not cover those that it must.
        let is_optional = |step: &Step| {
            triples[step.triple].ends.into_iter().filter_map(vertex).any(|vertex| variables[vertex] == Usage::Private)
        };
        loop {
            let left = (0..triples.len()).filter(|triple| steps.iter().all(|step| step.triple != *triple));
            let options = left.flat_map(|triple| Side::BOTH.map(|side| (triple, side))).filter_map(|(triple, side)| {
                let near = reached[vertex(triples[triple].ends[side as usize])?].as_ref()?;
                (near.route.len() < MOST_HOPS).then(|| self.step(triple, side, near))
            });
            let Some(step) =
                options.min_by(|a, b| is_optional(a).cmp(&is_optional(b)).then(a.cost().total_cmp(&b.cost())))
            else {
                return steps;
            };
            vertex(step.far).into_iter().for_each(|far| _ = reached[far].get_or_insert(step.reached.clone()));
            steps.push(step);
        }
    }

    /// How many times its fair share the busiest node gets.
    fn skew(&self, core: u32) -> f64 {
        let of = |(triple, statistics): (&Triple, &Statistics)| {
            let sides = Side::BOTH.into_iter().filter(|side| triple.ends[*side as usize] == Node::Variable(core));
            let unevenness = |side: Side| {
                let by_chance = 2.0 / (statistics.distinct[side as usize] * self.share).sqrt();
                by_chance + if side == Side::Object { statistics.hub / self.share } else { 0.0 }
            };
            sides.map(unevenness).fold(0.0, f64::max)
        };
        (1.0 + self.pattern.triples.iter().zip(&self.statistics).map(of).fold(0.0, f64::max)).min(1.0 / self.share)
    }
}

impl Tree {
    /// `None` if no replica would help. `is_built` tells the routes that the nodes have or will soon have.
    pub(crate) fn of(
        pattern: Pattern,
        snapshot: &Snapshot,
        share: f64,
        is_built: &dyn Fn(&[Hop]) -> bool,
    ) -> Result<Option<Self>> {
        let statistics =
            pattern.triples.iter().map(|triple| Statistics::of(triple, snapshot)).collect::<Result<_>>()?;
        let layout = Layout { pattern: &pattern, statistics, share, is_built };
        let rate = |(core, usage): (u32, &Usage)| {
            let steps = layout.grow(core);
            let bonus = if *usage == Usage::Given { ONE_NODE } else { 1.0 };
            (bonus * layout.skew(core).powi(2) * steps.iter().map(Step::cost).sum::<f64>(), core, steps)
        };
        let cores = (0..).zip(&pattern.variables).filter(|(_, usage)| **usage != Usage::Private).map(rate);
        let Some((_, core, steps)) = cores.min_by(|a, b| b.2.len().cmp(&a.2.len()).then(a.0.total_cmp(&b.0))) else {
            return Ok(None);
        };
        let rows = steps.iter().filter(|step| step.is_new).map(|step| step.rows).sum();
        let mut routes = Vec::new();
        for route in steps.into_iter().map(|step| step.reached.route).filter(|route| !Hop::is_base(route)) {
            routes.extend((!routes.contains(&route)).then_some(route));
        }
        Ok((!routes.is_empty()).then_some(Self { pattern, core, routes, rows }))
    }
}
