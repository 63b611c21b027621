//! Takes a closure from one version to another.
//!
//! A new edge joins whatever reaches its tail to whatever its head reaches. A deleted edge may or may not part such
//! pairs, and counting their derivations would go wrong in a cycle. So, as in delete-and-rederive, the terms on one
//! side of it search again, and their rows become what they find.

use tropism_query::{End, RepeatedStep};
use tropism_storage::{Row, RowChange, Side, TermId};

use super::search::StepSearch;
use super::table::ClosureRuns;
use crate::indexing::{differences, patched, sorted_set};
use crate::kind::{BuildError, Delta, Effort, PATCH_EFFORT, Patched};

/// More new edges than this are applied together, as deletes are.
const MAX_SINGLE_INSERTS: usize = 16;
const BLOCKS_PER_UNIT: usize = 4;

/// A pair of terms that one step has come to link, or has ceased to.
#[derive(Clone, Copy)]
struct ChangedEdge {
    /// Its tail and its head.
    ends: [TermId; 2],
    present: bool,
}

/// The terms from which a step passes through a changed quad.
fn changed_tails(step: &RepeatedStep, delta: &Delta<'_>, effort: &mut Effort) -> Result<Vec<TermId>, BuildError> {
    let mut tails = Vec::new();
    for sequence in &step.alternatives {
        for (position, end) in sequence.iter().enumerate() {
            let before: Vec<End> = sequence[..position].to_vec();
            let prefix = RepeatedStep { alternatives: vec![before], graphs: step.graphs };
            // A lost step was taken in the old version, and a gained one is taken in the new.
            let searches = [delta.old, &delta.new].map(|inputs| StepSearch::new(&prefix, Side::Object, inputs));
            for change in delta.at(*end).filter(|change| step.graphs.contains(change.row.graph)) {
                tails.extend(searches[usize::from(change.present)].successors(change.row.key, effort)?);
            }
        }
    }
    Ok(sorted_set(tails))
}

fn changed_edges(step: &RepeatedStep, delta: &Delta<'_>, effort: &mut Effort) -> Result<Vec<ChangedEdge>, BuildError> {
    let old = StepSearch::new(step, Side::Subject, delta.old);
    let new = StepSearch::new(step, Side::Subject, &delta.new);
    let mut edges = Vec::new();
    for tail in changed_tails(step, delta, effort)? {
        let heads = differences(&old.successors(tail, effort)?, &new.successors(tail, effort)?);
        edges.extend(heads.into_iter().map(|(head, present)| ChangedEdge { ends: [tail, head], present }));
    }
    Ok(edges)
}

pub(super) struct ClosurePatch<'a> {
    step: &'a RepeatedStep,
    delta: &'a Delta<'a>,
    effort: &'a mut Effort,
    runs: ClosureRuns,
    changed_rows: u64,
}

impl<'a> ClosurePatch<'a> {
    pub(super) fn new(
        runs: &ClosureRuns,
        step: &'a RepeatedStep,
        delta: &'a Delta<'a>,
        effort: &'a mut Effort,
    ) -> Self {
        Self { step, delta, effort, runs: runs.clone(), changed_rows: 0 }
    }

    pub(super) fn apply(mut self) -> Result<Patched<ClosureRuns>, BuildError> {
        let mut edges = Vec::new();
        for edge in changed_edges(self.step, self.delta, self.effort)? {
            if self.matters(edge)? {
                edges.push(edge);
            }
        }
        // Each insert makes a new version of both runs, but a search that meets a large cycle reads all of it.
        let suits_inserts = edges.len() <= MAX_SINGLE_INSERTS || self.runs.leaders.rows() > 0;
        if suits_inserts && edges.iter().all(|edge| edge.present) {
            edges.iter().try_for_each(|edge| self.insert(*edge))?;
        } else {
            self.rederive(&edges)?;
        }
        Ok(Patched { table: self.runs, changed_rows: self.changed_rows })
    }

    /// Whether an edge can change what any term reaches.
    fn matters(&mut self, edge: ChangedEdge) -> Result<bool, BuildError> {
        let [tail, head] = edge.ends;
        self.effort.spend(PATCH_EFFORT)?;
        if edge.present {
            return Ok(!self.runs.reaches(tail, head)?);
        }
        // Terms that share their rows must go on reaching each other. Only an edge of their cycle can end that.
        if !self.is_on_large_cycle(edge)? {
            return Ok(true);
        }
        let reached =
            StepSearch::new(self.step, Side::Subject, &self.delta.new).reach(tail, Some(head), self.effort)?;
        match reached.binary_search(&head) {
            Ok(_) => Ok(false),
            Err(_) => Err(BuildError::Unsuitable("a write has broken one of its large cycles")),
        }
    }

    fn is_on_large_cycle(&mut self, edge: ChangedEdge) -> Result<bool, BuildError> {
        let [tail, head] = edge.ends;
        if self.runs.leaders.rows() == 0 || !self.runs.reaches(head, tail)? {
            return Ok(false);
        }
        // A term that has joined the cycle since the build has no leader, though others may now depend on it.
        for term in self.runs.reached(tail, Side::Subject, self.effort)? {
            if self.runs.is_leader(term)? && self.runs.reaches(term, tail)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The end of `edge` on `side`, and all that lies beyond it. Those are the terms whose rows the edge can change.
    fn beyond(&mut self, edge: ChangedEdge, side: Side) -> Result<Vec<TermId>, BuildError> {
        let end = edge.ends[side as usize];
        let mut terms = self.runs.reached(end, side.other(), self.effort)?;
        terms.push(end);
        Ok(terms)
    }

    fn keys_of(&self, terms: &[TermId]) -> Result<Vec<TermId>, BuildError> {
        Ok(sorted_set(terms.iter().map(|term| self.runs.key_of(*term)).collect::<Result<Vec<_>, _>>()?))
    }

    fn change(&mut self, from: Side, changes: Vec<RowChange>) -> Result<(), BuildError> {
        let run = &mut self.runs.reach[from as usize];
        // A new version of a run copies its list of blocks.
        self.effort.spend(run.blocks() / BLOCKS_PER_UNIT)?;
        let Patched { table, changed_rows } = patched(run, changes)?;
        *run = table;
        self.changed_rows += changed_rows;
        Ok(())
    }

    fn insert(&mut self, edge: ChangedEdge) -> Result<(), BuildError> {
        let terms = [self.beyond(edge, Side::Subject)?, self.beyond(edge, Side::Object)?];
        for from in Side::BOTH {
            let mut keys = Vec::new();
            let mut cursor = self.runs.reach[from as usize].cursor();
            for key in self.keys_of(&terms[from as usize])? {
                // A term that reaches the edge's far end has all that lies beyond it already.
                if !cursor.contains(key, edge.ends[from.other() as usize], |_| true)? {
                    keys.push(key);
                }
            }
            let reached = &terms[from.other() as usize];
            self.effort.spend(PATCH_EFFORT.saturating_mul(keys.len()).saturating_mul(reached.len()))?;
            let rows = keys.iter().flat_map(|key| reached.iter().map(|term| Row::pair(*key, *term)));
            self.change(from, rows.map(|row| RowChange { row, present: true }).collect())?;
        }
        Ok(())
    }

    /// A pair that has changed starts before the first changed edge of its path, and ends after the last. So it is
    /// enough to search again from the terms on one side of the edges, whichever side reaches less.
    fn rederive(&mut self, edges: &[ChangedEdge]) -> Result<(), BuildError> {
        let mut starts = [Vec::new(), Vec::new()];
        let mut costs = [0, 0];
        for side in Side::BOTH {
            let mut terms = Vec::new();
            for edge in edges {
                terms.extend(self.beyond(*edge, side)?);
            }
            let keys = self.keys_of(&terms)?;
            for key in &keys {
                costs[side as usize] += 1 + self.runs.count(*key, side)?;
            }
            starts[side as usize] = keys;
        }
        let from = if costs[0] <= costs[1] { Side::Subject } else { Side::Object };

        let search = StepSearch::new(self.step, from, &self.delta.new);
        let mut own = Vec::new();
        let mut mirrored = Vec::new();
        for &key in &starts[from as usize] {
            let old = self.runs.reached(key, from, self.effort)?;
            let changed = differences(&old, &search.reach(key, None, self.effort)?);
            let sharing = if changed.is_empty() { Vec::new() } else { self.runs.sharing(key)? };
            for (term, present) in changed {
                self.effort.spend(PATCH_EFFORT)?;
                own.push(RowChange { row: Row::pair(key, term), present });
                // The other side has rows for a large cycle's leader alone, which is among the changed terms too.
                if self.runs.key_of(term)? == term {
                    self.effort.spend(PATCH_EFFORT * sharing.len())?;
                    mirrored.extend(sharing.iter().map(|start| RowChange { row: Row::pair(term, *start), present }));
                }
            }
        }
        self.change(from, own)?;
        self.change(from.other(), mirrored)
    }
}
