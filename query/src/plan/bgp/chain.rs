//! A way through a query graph by precomputed joins, found greedily.
//!
//! A precomputed join is scanned by its key, which is a constant or a variable that is bound. The scan binds the join's
//! centre, and that can be the key of the next. Whatever the chain leaves of the graph is planned as usual.
//!
//! A *cell* has the values of one pattern for one key and centre, so rows that will read it cannot be folded by centre.
//! Where many keys lead to each centre and the plan folds, the chain leaves the cells' patterns to their own tables.

use std::cmp::Reverse;
use std::sync::Arc;

use tropism_storage::Run;

use super::cost::{CostEstimate, ROW, SEEK, VALUE, expected_fold};
use super::graph::{QueryGraph, Traversal, VertexRole};
use crate::algebra::VarOrTerm;
use crate::derived::{Incidence, PrecomputedJoin};
use crate::error::Result;
use crate::plan::builder::FILTER_SELECTIVITY;
use crate::plan::physical::{Op, PrecomputedRead};

pub(super) struct ChainStep<'a> {
    pub op: Op<'a>,
    /// The rows after it.
    pub rows: f64,
}

/// A step that only adds rows, and so comes after the rest of the pattern.
pub(super) struct LastStep<'a> {
    pub op: Op<'a>,
    /// By what factor it and the last steps before it multiply the rows.
    pub growth: f64,
}

pub(super) struct ScanChain<'a> {
    pub steps: Vec<ChainStep<'a>>,
    pub last_steps: Vec<LastStep<'a>>,
    /// By vertex, whether the input or some step binds it.
    pub bound: Vec<bool>,
    /// By edge, whether some step applies it.
    pub done: Vec<bool>,
    /// The rows after `steps`.
    pub rows: f64,
    /// The share of those rows that folds leave, if the plan folds.
    pub unfolded: Option<f64>,
    /// Whether no step makes a row in vain: the first scan drops every row that the pattern would, and none are folded.
    pub is_reduced: bool,
    cost: f64,
}

impl ScanChain<'_> {
    /// With the rest of the pattern, if there is any.
    pub(super) fn followed_by(&self, rest: Option<CostEstimate>) -> CostEstimate {
        let rest = rest.unwrap_or(CostEstimate { cost: 0.0, rows: self.folded_rows() });
        let growth = self.last_steps.last().map_or(1.0, |step| step.growth);
        CostEstimate { cost: self.cost + rest.cost, rows: rest.rows * growth }
    }

    fn folded_rows(&self) -> f64 {
        self.rows * self.unfolded.unwrap_or(1.0)
    }
}

/// The chain for an input of `rows` rows, if any of the `waiting` joins fits. See [`ScanChain::unfolded`].
pub(super) fn find_chain<'a>(
    graph: &QueryGraph,
    rows: f64,
    unfolded: Option<f64>,
    mut waiting: Vec<PrecomputedJoin>,
) -> Result<Option<ScanChain<'a>>> {
    if waiting.is_empty() {
        return Ok(None);
    }
    let chain = ScanChain {
        steps: Vec::new(),
        last_steps: Vec::new(),
        bound: graph.given(),
        done: vec![false; graph.edges.len()],
        rows,
        unfolded,
        is_reduced: false,
        cost: 0.0,
    };
    let mut search = ChainSearch { graph, chain, cells: Vec::new() };
    while search.extend(&mut waiting)? {}
    let chain = search.finish();
    Ok((!chain.steps.is_empty()).then_some(chain))
}

/// A column of a precomputed join that the chain has scanned, and has not read yet.
struct PendingCell {
    read: PrecomputedRead,
    /// Where the centre is in the pattern that it stands in for.
    incidence: Incidence,
    /// The values per row.
    fanout: f64,
}

/// How good a precomputed join is to scan next. The fields are compared in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    /// How many of the remaining patterns restrict its rows.
    restricted_by: usize,
    /// How many patterns it answers.
    answers: usize,
    rows: Reverse<u64>,
}

/// An edge that leads from something bound to the key of a precomputed join.
struct EdgeToKey {
    key: usize,
    traversal: Traversal,
}

struct ChainSearch<'g, 'a> {
    graph: &'g QueryGraph,
    chain: ScanChain<'a>,
    cells: Vec<PendingCell>,
}

impl<'a> ChainSearch<'_, 'a> {
    /// Takes the best next step, and returns whether there was one.
    fn extend(&mut self, waiting: &mut Vec<PrecomputedJoin>) -> Result<bool> {
        waiting.retain(|join| self.can_still_scan(join));
        let best = |has_key: bool| {
            let options = waiting.iter().enumerate().filter(|(_, join)| self.has_key(join) == has_key);
            options.max_by_key(|(_, join)| self.merit(join)).map(|(index, _)| index)
        };
        // A scan by key is best. Failing that, a cell or an edge may lead to a key.
        if let Some(index) = best(true) {
            self.scan(&waiting.swap_remove(index))?;
        } else if let Some(index) = self.cells.iter().position(|cell| self.leads_on(cell)) {
            let step = self.read_cell(index);
            self.chain.steps.extend(step);
        } else if let Some(edge) = waiting.iter().find_map(|join| self.edge_to_key(join)) {
            self.follow(edge)?;
        } else if self.chain.steps.is_empty()
            && let Some(index) = best(false)
        {
            // Only the first scan may be of a whole table. A later one would be a cross product.
            self.scan(&waiting.swap_remove(index))?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Reads the cells that nothing else waits for, the narrowest first.
    fn finish(mut self) -> ScanChain<'a> {
        let rows = self.chain.rows;
        self.cells.sort_by(|a, b| a.fanout.total_cmp(&b.fanout));
        while !self.cells.is_empty() {
            if let Some(step) = self.read_cell(0) {
                self.chain.last_steps.push(LastStep { op: step.op, growth: step.rows / rows.max(f64::MIN_POSITIVE) });
            }
        }
        // The rest of the pattern comes before those steps, and starts from the rows before them.
        ScanChain { rows, ..self.chain }
    }

    /// The index of the vertex that is a join's key, unless that is a constant.
    fn key_vertex(&self, join: &PrecomputedJoin) -> Option<usize> {
        match join.key {
            Some(incidence) => self.graph.far_index(incidence),
            None => Some(join.centre),
        }
    }

    fn has_key(&self, join: &PrecomputedJoin) -> bool {
        self.key_vertex(join).is_none_or(|vertex| self.chain.bound[vertex])
    }

    /// The edges that the weights count, if nothing has been done about any of them.
    fn countable<'j>(&self, join: &'j PrecomputedJoin) -> Option<&'j [usize]> {
        let is_untouched = |edge: &usize| {
            let mut vertices = self.graph.edges[*edge].vertices.iter().flatten();
            !self.chain.done[*edge] && vertices.all(|vertex| *vertex == join.centre || !self.chain.bound[*vertex])
        };
        join.fit.counted.as_deref().filter(|edges| edges.iter().all(is_untouched))
    }

    fn can_still_scan(&self, join: &PrecomputedJoin) -> bool {
        let ScanChain { bound, done, .. } = &self.chain;
        if let Some(key) = join.key {
            return !bound[join.centre] && !done[key.edge];
        }
        // A join whose centre is its own key is worth a scan while it has a count or a cell that is still wanted.
        let is_wanted =
            |incidence: &Incidence| !done[incidence.edge] && self.cells.iter().all(|cell| cell.incidence != *incidence);
        let is_centre_done = self.graph.vertices[join.centre].incidences.iter().all(|incidence| done[incidence.edge]);
        let has_count = self.countable(join).is_some_and(|edges| !edges.is_empty());
        !is_centre_done && (has_count || join.fit.cells.iter().flatten().any(is_wanted))
    }

    fn merit(&self, PrecomputedJoin { fit, rows, .. }: &PrecomputedJoin) -> Merit {
        Merit {
            restricted_by: fit.touched.iter().filter(|edge| !self.chain.done[**edge]).count(),
            answers: fit.settled.len() + fit.counted.as_ref().map_or(0, Vec::len) + fit.cells.iter().flatten().count(),
            rows: Reverse(rows.rows()),
        }
    }

    /// Accounts for a step that binds `vertex`, and that for each row pays `seek` and makes `fanout` rows.
    fn bind(&mut self, vertex: usize, op: Op<'a>, seek: f64, fanout: f64) -> ChainStep<'a> {
        let chain = &mut self.chain;
        chain.cost += chain.folded_rows().max(1.0) * (seek + fanout * (VALUE + ROW));
        chain.rows *= fanout;
        let step = ChainStep { op, rows: chain.rows };
        // The filter on a vertex is applied once, where it is first bound.
        if !chain.bound[vertex] && self.graph.vertices[vertex].is_filtered {
            chain.rows *= FILTER_SELECTIVITY;
        }
        chain.bound[vertex] = true;
        step
    }

    fn scan(&mut self, join: &PrecomputedJoin) -> Result<()> {
        let graph = self.graph;
        let PrecomputedJoin { table, rows, cells, keys, fit, .. } = join;
        let centre = graph.vertices[join.centre].var;
        let key = join.key.map_or(VarOrTerm::Var(centre), |incidence| graph.far_item(incidence));
        let whole = !self.has_key(join);
        let counted = self.countable(join).unwrap_or_default();
        let fanout = match key {
            VarOrTerm::Term(term) => rows.count(term)? as f64,
            VarOrTerm::Var(_) if whole => rows.rows() as f64,
            VarOrTerm::Var(_) => rows.rows() as f64 / (*keys).max(1) as f64,
        };
        if self.chain.steps.is_empty() {
            // Only the key narrows a scan, so a second constant or given vertex would drop rows later.
            let given = graph.vertices.iter().filter(|vertex| vertex.role == VertexRole::Given).count();
            self.chain.is_reduced = fit.touched.len() == graph.edges.len() && given + graph.constants() <= 1;
        }
        for edge in counted.iter().chain(&fit.settled).copied().chain(join.key.map(|incidence| incidence.edge)) {
            self.chain.done[edge] = true;
        }

        let read = |run: &Arc<Run>, incidence: Option<Incidence>| PrecomputedRead {
            table: table.clone(),
            run: Arc::clone(run),
            key,
            centre,
            keys: *keys,
            most_centres: graph.most_terms(join.centre),
            end: incidence.map(|incidence| graph.end(incidence)),
        };
        let op = Op::Scan { read: read(rows, join.key), whole, weighted: !counted.is_empty() };
        let step = self.bind(join.centre, op, SEEK, fanout);
        self.chain.steps.push(step);
        // A scan of the whole table binds the key too.
        if let Some(vertex) = self.key_vertex(join) {
            self.chain.bound[vertex] = true;
        }
        // A fold drops the key, without which the cells cannot be found.
        if self.try_fold() && join.key.is_some() {
            return Ok(());
        }
        for (run, incidence) in cells.iter().zip(&fit.cells) {
            if let Some(incidence) = *incidence {
                let fanout = run.rows() as f64 / rows.rows().max(1) as f64;
                self.cells.push(PendingCell { read: read(run, Some(incidence)), incidence, fanout });
            }
        }
        Ok(())
    }

    /// Counts on a fold after the last step, if the plan folds and that would pay.
    fn try_fold(&mut self) -> bool {
        let Self { graph, chain, cells } = self;
        let Some(unfolded) = chain.unfolded else { return false };
        // With no pattern left, a fold would spare no step any rows.
        if !chain.done.contains(&false) {
            return false;
        }
        let is_needed = |index: &usize| {
            let vertex = &graph.vertices[*index];
            !vertex.is_private
                || vertex.incidences.iter().any(|incidence| !chain.done[incidence.edge])
                || cells.iter().any(|cell| cell.read.key == VarOrTerm::Var(vertex.var))
        };
        let (needed, dead): (Vec<_>, Vec<_>) =
            (0..chain.bound.len()).filter(|vertex| chain.bound[*vertex]).partition(is_needed);
        // Rows become equal only when a column is dropped.
        if dead.is_empty() {
            return false;
        }
        let distinct = needed.into_iter().map(|vertex| graph.most_terms(vertex).max(1) as f64).product();
        let Some(fold) = expected_fold(chain.rows, unfolded, distinct) else { return false };
        chain.unfolded = Some(fold.unfolded);
        chain.cost += fold.cost;
        chain.is_reduced = false;
        true
    }

    /// Whether more of the pattern, or a filter, waits for a cell's values.
    fn leads_on(&self, cell: &PendingCell) -> bool {
        self.graph.far_vertex(cell.incidence).is_some_and(|far| far.incidences.len() > 1 || far.is_filtered)
    }

    /// Takes a cell from the list, and reads it unless its edge is done or is better checked or counted in its table.
    fn read_cell(&mut self, index: usize) -> Option<ChainStep<'a>> {
        let PendingCell { read, incidence, fanout } = self.cells.remove(index);
        let vertex = self.graph.far_index(incidence)?;
        let far = &self.graph.vertices[vertex];
        let is_only_counted = far.is_private && far.incidences.len() == 1;
        if self.chain.done[incidence.edge] || self.chain.bound[vertex] || is_only_counted {
            return None;
        }
        self.chain.done[incidence.edge] = true;
        Some(self.bind(vertex, Op::Cells { read, var: far.var }, VALUE, fanout))
    }

    fn edge_to_key(&self, join: &PrecomputedJoin) -> Option<EdgeToKey> {
        let key = self.key_vertex(join)?;
        let mut traversals = self.graph.traversals_to(key, |other| self.chain.bound[other]);
        let traversal = traversals.find(|traversal| !self.chain.done[traversal.edge])?;
        Some(EdgeToKey { key, traversal })
    }

    /// Binds a key by a lookup in a predicate's own table.
    fn follow(&mut self, EdgeToKey { key, traversal }: EdgeToKey) -> Result<()> {
        let graph = self.graph;
        let op = Op::Expand { var: graph.vertices[key].var, probes: vec![graph.probe(traversal)], sets: Vec::new() };
        // The graph has no domains yet, and so no stored fanouts.
        let fanout = graph.edges[traversal.edge].fanout(traversal.from)?;
        let step = self.bind(key, op, graph.probe_cost(traversal), fanout);
        self.chain.done[traversal.edge] = true;
        self.chain.steps.push(step);
        Ok(())
    }
}
