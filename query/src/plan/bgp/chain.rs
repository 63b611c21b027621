//! A way through a basic pattern by groups.
//!
//! A group is scanned by its key, which is a constant or a variable that is bound. The scan binds the group's centre,
//! and that can be the key of the next group. Whatever the chain leaves of the pattern is planned as usual.
//!
//! A cell is found by key and centre, so its rows cannot be folded by centre. Where many keys lead to each centre and the
//! plan folds, the chain leaves the cells' patterns to their own tables.

use std::sync::Arc;

use tropism_storage::Run;

use super::Outcome;
use super::graph::{Graph, Role};
use super::order::{Link, ROW, VALUE, fold};
use crate::algebra::VarOrTerm;
use crate::derived::{Incidence, PrecomputedJoin};
use crate::error::Result;
use crate::plan::planner::FILTER_SELECTIVITY;
use crate::plan::{GroupRead, Op};

/// Finding a key in a group.
const SEEK: f64 = 12.0;

/// A column of a group that the chain has scanned.
struct Cell {
    read: GroupRead,
    place: Incidence,
    /// The values per row.
    fanout: f64,
}

pub(super) struct Chain<'a> {
    /// Each step, with the rows after it.
    pub steps: Vec<(Op<'a>, f64)>,
    /// The steps that only add rows, and so come after the rest of the pattern.
    pub last_steps: Vec<(Op<'a>, f64)>,
    pub bound: Vec<bool>,
    /// By edge, whether some step applies it.
    pub done: Vec<bool>,
    pub rows: f64,
    /// The share of those rows that folds leave, if the plan folds.
    pub unfolded: Option<f64>,
    cost: f64,
    /// Whether no step makes a row in vain: the first scan drops every row that the pattern would, and none are folded.
    pub is_reduced: bool,
    cells: Vec<Cell>,
}

impl Graph {
    /// At most how many terms a vertex can take.
    fn most_terms(&self, vertex: usize) -> u64 {
        let places = self.vertices[vertex].places.iter();
        places.map(|Incidence { edge, side }| self.edges[*edge].table.distinct(*side)).min().unwrap_or_default()
    }

    /// The chain that starts from `rows` rows, if any group fits.
    pub(super) fn chain<'a>(
        &self,
        rows: f64,
        folds: bool,
        mut waiting: Vec<PrecomputedJoin>,
    ) -> Result<Option<Chain<'a>>> {
        if waiting.is_empty() {
            return Ok(None);
        }
        let mut chain = Chain {
            steps: Vec::new(),
            last_steps: Vec::new(),
            bound: self.vertices.iter().map(|vertex| vertex.role == Role::Bound).collect(),
            done: vec![false; self.edges.len()],
            rows,
            unfolded: folds.then_some(1.0),
            cost: 0.0,
            is_reduced: false,
            cells: Vec::new(),
        };
        loop {
            waiting.retain(|placed| chain.can_still_scan(self, placed));
            let best = |keyed: bool| {
                let options = waiting.iter().enumerate().filter(|(_, placed)| chain.has_key(self, placed) == keyed);
                options.max_by_key(|(_, placed)| chain.merit(placed)).map(|(index, _)| index)
            };
            if let Some(index) = best(true) {
                chain.scan(self, waiting.swap_remove(index))?;
            } else if let Some(index) = chain.cells.iter().position(|cell| chain.leads_on(self, cell)) {
                let step = chain.read_cell(self, index);
                chain.steps.extend(step);
            } else if let Some(link) = waiting.iter().find_map(|placed| chain.link_to_key(self, placed)) {
                chain.follow(self, link)?;
            } else if let Some(index) = best(false).filter(|_| chain.steps.is_empty()) {
                chain.scan(self, waiting.swap_remove(index))?;
            } else {
                break;
            }
        }
        let rows = chain.rows;
        chain.cells.sort_by(|a, b| a.fanout.total_cmp(&b.fanout));
        while !chain.cells.is_empty() {
            let step = chain.read_cell(self, 0);
            chain.last_steps.extend(step.map(|(op, after)| (op, after / rows.max(f64::MIN_POSITIVE))));
        }
        chain.rows = rows;
        Ok((!chain.steps.is_empty()).then_some(chain))
    }
}

impl<'a> Chain<'a> {
    /// With the rest of the pattern, if there is any.
    pub(super) fn followed_by(&self, rest: Option<Outcome>) -> Outcome {
        let rest = rest.unwrap_or(Outcome { cost: 0.0, rows: self.rows * self.unfolded.unwrap_or(1.0) });
        let growth = self.last_steps.last().map_or(1.0, |(_, growth)| *growth);
        Outcome { cost: self.cost + rest.cost, rows: rest.rows * growth }
    }

    fn is_bound(&self, graph: &Graph, Incidence { edge, side }: Incidence) -> bool {
        graph.edges[edge].vertices[side as usize].is_none_or(|vertex| self.bound[vertex])
    }

    fn is_far_bound(&self, graph: &Graph, Incidence { edge, side }: Incidence) -> bool {
        self.is_bound(graph, Incidence { edge, side: side.other() })
    }

    fn has_key(&self, graph: &Graph, placed: &PrecomputedJoin) -> bool {
        placed.key.map_or(self.bound[placed.centre], |place| self.is_far_bound(graph, place))
    }

    /// The edges that the weights count, if nothing has been done about any of them.
    fn countable<'p>(&self, graph: &Graph, placed: &'p PrecomputedJoin) -> Option<&'p [usize]> {
        let is_untouched = |edge: &usize| {
            let mut vertices = graph.edges[*edge].vertices.iter().flatten();
            !self.done[*edge] && vertices.all(|vertex| *vertex == placed.centre || !self.bound[*vertex])
        };
        placed.fit.counted.as_deref().filter(|edges| edges.iter().all(is_untouched))
    }

    fn can_still_scan(&self, graph: &Graph, placed: &PrecomputedJoin) -> bool {
        let Some(Incidence { edge, .. }) = placed.key else {
            let is_open =
                |place: &Incidence| !self.done[place.edge] && self.cells.iter().all(|cell| cell.place != *place);
            let mut cells = placed.fit.cells.iter().flatten();
            let is_gone = graph.vertices[placed.centre].places.iter().all(|place| self.done[place.edge]);
            return !is_gone
                && (self.countable(graph, placed).is_some_and(|edges| !edges.is_empty()) || cells.any(is_open));
        };
        !self.bound[placed.centre] && !self.done[edge]
    }

    /// A group is better the more of the remaining pattern restricts it, and then the more of that it answers.
    fn merit(&self, PrecomputedJoin { fit, rows, .. }: &PrecomputedJoin) -> (usize, usize, std::cmp::Reverse<u64>) {
        let answered =
            fit.settled.len() + fit.counted.as_ref().map_or(0, Vec::len) + fit.cells.iter().flatten().count();
        (fit.touched.iter().filter(|edge| !self.done[**edge]).count(), answered, std::cmp::Reverse(rows.rows()))
    }

    fn bind(&mut self, graph: &Graph, vertex: usize, op: Op<'a>, seek: f64, fanout: f64) -> (Op<'a>, f64) {
        self.cost += (self.rows * self.unfolded.unwrap_or(1.0)).max(1.0) * (seek + fanout * (VALUE + ROW));
        self.rows *= fanout;
        let step = (op, self.rows);
        if !std::mem::replace(&mut self.bound[vertex], true) && graph.vertices[vertex].filtered {
            self.rows *= FILTER_SELECTIVITY;
        }
        step
    }

    fn scan(&mut self, graph: &Graph, placed: PrecomputedJoin) -> Result<()> {
        let PrecomputedJoin { table, rows, cells, keys, .. } = &placed;
        let centre = graph.vertices[placed.centre].var;
        let key = placed.key.map_or(VarOrTerm::Var(centre), |place| graph.far_item(place));
        let whole = !self.has_key(graph, &placed);
        let counted = self.countable(graph, &placed);
        let fanout = match key {
            VarOrTerm::Term(term) => rows.count(term)? as f64,
            VarOrTerm::Var(_) => rows.rows() as f64 / if whole { 1.0 } else { (*keys).max(1) as f64 },
        };
        if self.steps.is_empty() {
            let entries = graph.vertices.iter().filter(|vertex| vertex.role == Role::Bound).count();
            self.is_reduced = placed.fit.touched.len() == graph.edges.len() && entries + graph.constants() <= 1;
        }
        for edge in
            counted.into_iter().flatten().chain(&placed.fit.settled).chain(placed.key.iter().map(|place| &place.edge))
        {
            self.done[*edge] = true;
        }
        let read = |run: &Arc<Run>, place: Option<Incidence>| GroupRead {
            table: table.clone(),
            run: Arc::clone(run),
            key,
            centre,
            keys: *keys,
            most_centres: graph.most_terms(placed.centre),
            end: place.map(|place| graph.end(place)),
        };
        let weighted = counted.is_some_and(|edges| !edges.is_empty());
        let step =
            self.bind(graph, placed.centre, Op::Scan { read: read(rows, placed.key), whole, weighted }, SEEK, fanout);
        self.steps.push(step);
        if let Some(vertex) =
            placed.key.and_then(|Incidence { edge, side }| graph.edges[edge].vertices[side.other() as usize])
        {
            self.bound[vertex] = true;
        }
        if self.try_fold(graph) && placed.key.is_some() {
            return Ok(());
        }
        for (run, place) in cells.iter().zip(&placed.fit.cells).filter_map(|(run, place)| Some((run, (*place)?))) {
            let fanout = run.rows() as f64 / rows.rows().max(1) as f64;
            self.cells.push(Cell { read: read(run, Some(place)), place, fanout });
        }
        Ok(())
    }

    /// Counts on a fold after the last step, if the plan folds and that would pay.
    fn try_fold(&mut self, graph: &Graph) -> bool {
        let Some(unfolded) = self.unfolded.filter(|_| self.done.contains(&false)) else { return false };
        let is_needed = |index: &usize| {
            let vertex = &graph.vertices[*index];
            !vertex.private
                || vertex.places.iter().any(|place| !self.done[place.edge])
                || self.cells.iter().any(|cell| cell.read.key == VarOrTerm::Var(vertex.var))
        };
        let (needed, dead): (Vec<_>, Vec<_>) =
            (0..self.bound.len()).filter(|vertex| self.bound[*vertex]).partition(is_needed);
        let room = needed.into_iter().map(|vertex| graph.most_terms(vertex).max(1) as f64).product();
        let Some((unfolded, cost)) = fold(self.rows, unfolded, room).filter(|_| !dead.is_empty()) else { return false };
        self.unfolded = Some(unfolded);
        self.cost += cost;
        self.is_reduced = false;
        true
    }

    /// Whether more of the pattern, or a filter, waits for a cell's values.
    fn leads_on(&self, graph: &Graph, cell: &Cell) -> bool {
        graph.across(cell.place).is_some_and(|far| far.places.len() > 1 || far.filtered)
    }

    /// Takes a cell from the list, and reads it unless its edge is done or is better checked or counted in its table.
    fn read_cell(&mut self, graph: &Graph, index: usize) -> Option<(Op<'a>, f64)> {
        let Cell { read, place: Incidence { edge, side }, fanout } = self.cells.remove(index);
        let vertex = graph.edges[edge].vertices[side.other() as usize]?;
        let far = &graph.vertices[vertex];
        if self.done[edge] || self.bound[vertex] || (far.private && far.places.len() == 1) {
            return None;
        }
        self.done[edge] = true;
        Some(self.bind(graph, vertex, Op::Cells { read, var: far.var }, VALUE, fanout))
    }

    /// A pattern that leads from something bound to a group's key.
    fn link_to_key(&self, graph: &Graph, placed: &PrecomputedJoin) -> Option<(usize, Link)> {
        let vertex = match placed.key {
            Some(Incidence { edge, side }) => graph.edges[edge].vertices[side.other() as usize]?,
            None => placed.centre,
        };
        let link = graph.links(vertex, |other| self.bound[other]).find(|link| !self.done[link.edge])?;
        Some((vertex, link))
    }

    fn follow(&mut self, graph: &Graph, (vertex, link): (usize, Link)) -> Result<()> {
        let op = Op::Expand { var: graph.vertices[vertex].var, probes: vec![graph.probe(link)], sets: Vec::new() };
        let step = self.bind(graph, vertex, op, graph.probe_cost(link), graph.edges[link.edge].fanout(link.from)?);
        self.done[link.edge] = true;
        self.steps.push(step);
        Ok(())
    }
}
