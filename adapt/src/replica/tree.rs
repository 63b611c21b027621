//! Lays a shape out as a tree from the vertex that makes the best core.
//!
//! Each triple becomes one edge, so a vertex on a cycle occurs twice. The best core is the one with the fewest rows to
//! copy to the busiest node: a hub, or a vertex with few terms, would put most of the rows and the work on one.

use tropism_query::{Hop, Incidence, JoinPattern, PatternTerm, TriplePattern, Usage};
use tropism_storage::{Result, Side, Snapshot};

use crate::kind::sample_rows;

/// Beyond this, a replica is nearly the whole predicate anyway.
const MAX_HOPS: usize = 8;
/// What a row counts that is there already. It is not nothing, because skew also falls on the queries.
const IN_PLACE: f64 = 0.05;
/// A core that is a constant takes each query to just one node.
const ONE_NODE: f64 = 0.5;

/// A shape, and the replicas that let it run with no exchange.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct RedistributionTree {
    pub pattern: JoinPattern,
    /// The variable whose terms decide which node has a solution.
    pub core: u32,
    /// Each comes after its parent.
    pub routes: Vec<Vec<Hop>>,
    /// About how many rows each node has yet to copy.
    pub rows: f64,
}

/// One triple's table in the whole cluster, going by this node's shards.
#[derive(Clone, Copy)]
struct TripleStatistics {
    rows: f64,
    /// The distinct subjects and objects.
    distinct: [f64; 2],
    /// The share of the rows that have the dominant constant.
    narrowed: f64,
    /// The share of the rows that the commonest object has.
    hub: f64,
}

impl TripleStatistics {
    fn of(triple: &TriplePattern, snapshot: &Snapshot) -> Result<Self> {
        let Some(table) = snapshot.table(triple.predicate) else {
            return Ok(Self { rows: 1.0, distinct: [1.0; 2], narrowed: 1.0, hub: 0.0 });
        };
        let scale = 1.0 / snapshot.held().share();
        let rows = table.rows() as f64;
        let subjects = table.distinct(Side::Subject).max(1) as f64;
        let objects = table.distinct(Side::Object).max(1) as f64;
        let mut sample: Vec<_> = sample_rows(table.by(Side::Subject))?.iter().map(|row| row.value).collect();
        sample.sort_unstable();
        let commonest = sample.chunk_by(|a, b| a == b).map(<[_]>::len).max().unwrap_or(0);
        let narrowed = match triple.ends[Side::Object as usize].constant() {
            Some(term) => table.by(Side::Object).count(term)? as f64 / rows,
            None => 1.0,
        };
        Ok(Self {
            rows: scale * rows,
            // Other nodes have new objects only as far as objects are rare.
            distinct: [scale * subjects, objects * (1.0 + (scale - 1.0) * objects / rows)],
            narrowed,
            // The ids of inline literals are no hashes, and may all fall on one shard.
            hub: if table.is_fully_indexed(Side::Object) { commonest as f64 / sample.len() as f64 } else { 1.0 },
        })
    }
}

/// A vertex that the tree has reached.
#[derive(Clone)]
struct ReachedVertex {
    route: Vec<Hop>,
    /// How many of its terms one node needs. At the core that is a share of any table's.
    terms: Option<f64>,
}

/// One way to add a triple to the tree.
struct TreeExtension {
    triple: usize,
    far: PatternTerm,
    reached: ReachedVertex,
    rows: f64,
    /// Whether the nodes would have to copy the rows.
    is_new: bool,
}

impl TreeExtension {
    fn cost(&self) -> f64 {
        self.rows * if self.is_new { 1.0 } else { IN_PLACE }
    }
}

/// The tree from one core.
struct CoreChoice {
    core: u32,
    extensions: Vec<TreeExtension>,
    cost: f64,
}

struct TreePlanner<'a> {
    pattern: &'a JoinPattern,
    statistics: Vec<TripleStatistics>,
    /// The share of all shards that one node holds.
    share: f64,
    is_built: &'a dyn Fn(&[Hop]) -> bool,
}

impl TreePlanner<'_> {
    /// Follows a triple from the vertex at `from`, which the tree has reached as `near`.
    fn extension(&self, from: Incidence, near: &ReachedVertex) -> TreeExtension {
        let statistics = self.statistics[from.edge];
        let far = self.pattern.term(from.opposite());
        let route_with = |constant| [&near.route[..], &[Hop { end: self.pattern.end(from), constant }]].concat();
        let is_there = |route: &[Hop]| Hop::is_base(route) || (self.is_built)(route);
        // A replica for every constant serves a dominant one too, so a narrower one is planned only if there is none.
        let has_wide = is_there(&route_with(None));
        let route = route_with(if has_wide { None } else { far.constant() });
        let narrowed = if has_wide { 1.0 } else { statistics.narrowed };
        let needed = near.terms.map_or(self.share, |terms| (terms / statistics.distinct[from.side as usize]).min(1.0));
        let rows = narrowed * statistics.rows * needed;
        // The distinct terms among so many rows drawn at random.
        let all = statistics.distinct[from.side.other() as usize];
        let terms = Some(all * -(-rows / all).exp_m1());
        let is_new = !is_there(&route);
        TreeExtension { triple: from.edge, far, reached: ReachedVertex { route, terms }, rows, is_new }
    }

    /// Grows the tree by its cheapest edge, until no triple is left within reach.
    fn grow(&self, core: u32) -> Vec<TreeExtension> {
        let JoinPattern { triples, variables, .. } = self.pattern;
        let mut extensions = Vec::<TreeExtension>::new();
        let mut reached = vec![None; variables.len()];
        reached[core as usize] = Some(ReachedVertex { route: Vec::new(), terms: None });
        // A route through a pattern that a solution need not match would not cover those that it must.
        let is_optional = |extension: &TreeExtension| {
            let mut vertices = triples[extension.triple].ends.into_iter().filter_map(PatternTerm::variable);
            vertices.any(|vertex| variables[vertex] == Usage::Private)
        };
        loop {
            let left = (0..triples.len()).filter(|triple| extensions.iter().all(|done| done.triple != *triple));
            let options = left.flat_map(|edge| Side::BOTH.map(|side| Incidence { edge, side })).filter_map(|from| {
                let near = reached[self.pattern.term(from).variable()?].as_ref()?;
                (near.route.len() < MAX_HOPS).then(|| self.extension(from, near))
            });
            let best = options.min_by(|a, b| is_optional(a).cmp(&is_optional(b)).then(a.cost().total_cmp(&b.cost())));
            let Some(best) = best else { return extensions };
            if let Some(far) = best.far.variable() {
                reached[far].get_or_insert_with(|| best.reached.clone());
            }
            extensions.push(best);
        }
    }

    /// How many times its fair share the busiest node gets.
    fn skew(&self, core: u32) -> f64 {
        let unevenness = |Incidence { edge, side }| {
            let statistics = self.statistics[edge];
            // Two standard deviations of the number of terms that hash to one node.
            let by_chance = 2.0 / (statistics.distinct[side as usize] * self.share).sqrt();
            by_chance + if side == Side::Object { statistics.hub / self.share } else { 0.0 }
        };
        let worst = self.pattern.incidences(core as usize).map(unevenness).fold(0.0, f64::max);
        (1.0 + worst).min(1.0 / self.share)
    }

    fn choice(&self, core: u32, usage: Usage) -> CoreChoice {
        let extensions = self.grow(core);
        let discount = if usage == Usage::Given { ONE_NODE } else { 1.0 };
        // Skew counts twice: the busiest node both stores more and does more of each query.
        let cost = discount * self.skew(core).powi(2) * extensions.iter().map(TreeExtension::cost).sum::<f64>();
        CoreChoice { core, extensions, cost }
    }
}

impl RedistributionTree {
    /// `None` if no replica would help. `is_built` tells the routes that the nodes have or will soon have.
    pub(super) fn of(
        pattern: JoinPattern,
        snapshot: &Snapshot,
        share: f64,
        is_built: &dyn Fn(&[Hop]) -> bool,
    ) -> Result<Option<Self>> {
        let statistics =
            pattern.triples.iter().map(|triple| TripleStatistics::of(triple, snapshot)).collect::<Result<_>>()?;
        let planner = TreePlanner { pattern: &pattern, statistics, share, is_built };
        let cores = (0..).zip(&pattern.variables).filter(|(_, usage)| **usage != Usage::Private);
        // The core that reaches the most triples wins, and among those the cheapest.
        let best = cores
            .map(|(core, usage)| planner.choice(core, *usage))
            .min_by(|a, b| b.extensions.len().cmp(&a.extensions.len()).then(a.cost.total_cmp(&b.cost)));
        let Some(CoreChoice { core, extensions, .. }) = best else { return Ok(None) };
        let rows = extensions.iter().filter(|extension| extension.is_new).map(|extension| extension.rows).sum();
        let mut routes = Vec::new();
        for route in extensions.into_iter().map(|extension| extension.reached.route) {
            if !Hop::is_base(&route) && !routes.contains(&route) {
                routes.push(route);
            }
        }
        Ok((!routes.is_empty()).then_some(Self { pattern, core, routes, rows }))
    }

    pub(super) fn has(&self, route: &[Hop]) -> bool {
        self.routes.iter().any(|own| own == route)
    }
}
