//! Groups: the columns of a star, aligned by row, for just the resources that have them all.
//!
//! A row is a key and a centre. Clustering by key makes the rows of one constant a single stretch of each column.

use std::sync::Arc;

use tropism_query::{Branch, End, Group, Holds, Star};
use tropism_storage::{Change, Row, Run, Snapshot, TermId};

use super::sources::Changes;
use super::walker::{Walk, Walker};
use super::{Effort, Estimate, Sources, Stop, sample};

/// The packed size of a row, and of one value of a cell.
const ROW_BYTES: f64 = 3.0;
const VALUE_BYTES: f64 = 6.0;
/// Bounds the memory of a build.
const PAIRS_AT_ONCE: usize = 1 << 17;
/// The effort of sorting, packing, storing and reading back one row of a run.
const WRITE_EFFORT: f64 = 10.0;
/// The effort of changing one row of a run, with that of merging the patch for the next reader.
pub(super) const PATCH_EFFORT: usize = 16;

/// Computes what each of a group's runs has for one centre.
struct Columns {
    walkers: Vec<(Holds, Walker)>,
    /// The third column of each run: the weight, and then the values of each cell.
    thirds: Vec<Vec<TermId>>,
}

impl Columns {
    fn new(star: &Star, sources: &Sources, in_bulk: bool) -> Result<Self, Stop> {
        let walk = Walk { sources, graphs: star.graphs, in_bulk };
        let walker = |holds, branch| Ok((holds, Walker::new(branch, walk, holds == Holds::Count)?));
        let walkers =
            star.columns.iter().map(|column| walker(column.holds, &column.branch)).collect::<Result<_, Stop>>()?;
        let cells = star.columns.iter().filter(|column| column.holds == Holds::Values).count();
        Ok(Self { walkers, thirds: vec![Vec::new(); 1 + cells] })
    }

    /// A quick test that every centre with a row passes.
    #[inline]
    fn may_match(&self, centre: TermId) -> bool {
        self.walkers.iter().all(|(_, walker)| walker.may_match(centre))
    }

    /// Whether the centre has every column. Only then are the thirds filled in.
    #[inline]
    fn compute(&mut self, centre: TermId, effort: &mut Effort) -> Result<bool, Stop> {
        let mut weight = 1_u64;
        let mut cell = 0;
        for (holds, walker) in &mut self.walkers {
            let factor = match holds {
                Holds::Count | Holds::Nothing => walker.count(centre, effort)?,
                Holds::Values => {
                    cell += 1;
                    walker.values(centre, &mut self.thirds[cell], effort)?;
                    (!self.thirds[cell].is_empty()).into()
                }
            };
            if factor == 0 {
                return Ok(false);
            }
            weight = weight.saturating_mul(factor);
        }
        let weight = i64::try_from(weight).ok().and_then(TermId::integer);
        self.thirds[0].clear();
        self.thirds[0].push(weight.ok_or(Stop::Unfit("a row has too many matches to count"))?);
        Ok(true)
    }

    fn rows(&self) -> usize {
        self.thirds.iter().map(Vec::len).sum()
    }
}

/// A run that has every possible row of the group, in order, among others.
fn candidates<'a>(star: &Star, sources: &'a Sources) -> Option<&'a Arc<Run>> {
    let End { predicate, side } = star.anchor()?;
    Some(sources.table(predicate)?.by(if star.key.is_some() { side.other() } else { side }))
}

/// The key and the centre of a candidate, unless it is in another graph.
#[inline]
fn pair(star: &Star, row: Row) -> Option<(TermId, TermId)> {
    star.graphs.contains(row.graph).then_some((row.key, if star.key.is_some() { row.value } else { row.key }))
}

pub(super) fn estimate(star: &Star, sources: &Sources, effort: &mut Effort) -> Result<Estimate, Stop> {
    let Some(run) = candidates(star, sources) else { return Ok(Estimate::default()) };
    let mut columns = Columns::new(star, sources, true)?;
    let sample = sample(run)?;
    let before = effort.left;
    let mut rows = 0.0;
    let mut values = 0.0;
    for (key, centre) in sample.iter().filter_map(|row| pair(star, *row)) {
        // Without a key, a centre is a candidate once for each value of its first column.
        let share = if star.key.is_some() { 1.0 } else { 1.0 / run.count(key)? as f64 };
        if columns.compute(centre, effort)? {
            rows += share;
            values += share * (columns.rows() - 1) as f64;
        }
    }
    let scale = run.rows() as f64 / sample.len() as f64;
    let effort = run.rows() as f64 / 4.0 + scale * ((before - effort.left) as f64 + WRITE_EFFORT * (rows + values));
    let bytes = scale * (rows * ROW_BYTES + values * VALUE_BYTES);
    Ok(Estimate {
        selectivity: rows / sample.len() as f64,
        bytes: bytes as u64,
        is_exact: false,
        effort: effort as u64,
    })
}

pub(super) fn build(
    id: u64,
    star: &Arc<Star>,
    snapshot: &Snapshot,
    sources: &Sources,
    effort: &mut Effort,
) -> Result<Group, Stop> {
    let mut columns = Columns::new(star, sources, true)?;
    let mut writers: Vec<_> = columns.thirds.iter().map(|_| snapshot.run_writer()).collect();
    let mut pairs = Vec::new();
    let mut previous = None;
    let mut last_key = TermId::NONE;
    let mut keys = 0;
    let run = candidates(star, sources);
    for (run, index) in run.into_iter().flat_map(|run| (0..run.blocks()).map(move |index| (run, index))) {
        let block = run.block(index)?;
        effort.spend(block.values().len() / 4)?;
        block.rows().filter_map(|row| pair(star, row)).filter(|(_, centre)| columns.may_match(*centre)).for_each(
            |pair| {
                pairs.extend((previous.replace(pair) != Some(pair)).then_some(pair));
            },
        );
        if pairs.len() < PAIRS_AT_ONCE && index + 1 < run.blocks() {
            continue;
        }
        let computed = Computed::of(&pairs, &mut columns, effort)?;
        for (position, (key, centre)) in pairs.drain(..).enumerate() {
            for (writer, thirds) in writers.iter_mut().zip(computed.thirds(position)) {
                keys += u64::from(std::mem::replace(&mut last_key, key) != key);
                thirds.iter().try_for_each(|third| writer.push(Row { key, value: centre, graph: *third }))?;
                effort.spend(thirds.len())?;
            }
        }
    }
    let mut cells = writers.into_iter().map(|writer| writer.finish()).collect::<Result<Vec<_>, _>>()?;
    Ok(Group { id, star: Arc::clone(star), rows: cells.remove(0), cells, keys })
}

/// The columns of many pairs of key and centre. They are computed by centre, which is the order of the tables that
/// they come from, and once for all of a centre's keys.
struct Computed {
    runs: usize,
    /// For each pair that has a row, where its bounds start.
    starts: Vec<Option<usize>>,
    bounds: Vec<usize>,
    thirds: Vec<TermId>,
}

impl Computed {
    fn of(pairs: &[(TermId, TermId)], columns: &mut Columns, effort: &mut Effort) -> Result<Self, Stop> {
        let mut computed =
            Self { runs: columns.thirds.len(), starts: vec![None; pairs.len()], bounds: vec![0], thirds: Vec::new() };
        let mut order: Vec<(TermId, usize)> =
            pairs.iter().enumerate().map(|(position, (_, centre))| (*centre, position)).collect();
        order.sort_unstable_by_key(|(centre, _)| *centre);
        for same in order.chunk_by(|a, b| a.0 == b.0) {
            if columns.compute(same[0].0, effort)? {
                same.iter().for_each(|(_, position)| computed.starts[*position] = Some(computed.bounds.len() - 1));
                for thirds in &columns.thirds {
                    computed.thirds.extend_from_slice(thirds);
                    computed.bounds.push(computed.thirds.len());
                }
            }
        }
        Ok(computed)
    }

    /// For each run, or for none if the pair has no row.
    fn thirds(&self, position: usize) -> impl Iterator<Item = &[TermId]> {
        let bounds = self.starts[position].map_or(&[][..], |start| &self.bounds[start..=start + self.runs]);
        bounds.windows(2).map(|bounds| &self.thirds[bounds[0]..bounds[1]])
    }
}

/// The keys that a centre has or would have, in order.
fn keys_of(star: &Star, centre: TermId, sources: &Sources, effort: &mut Effort) -> Result<Vec<TermId>, Stop> {
    let Some(end) = star.key else { return Ok(vec![centre]) };
    let mut keys = Vec::new();
    sources.rows(end, centre, effort, |row| keys.extend(star.graphs.contains(row.graph).then_some(row.value)))?;
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

/// Computes the affected centres again. Also returns how many rows changed in memory.
pub(super) fn patch(group: &Group, changes: &Changes<'_>, effort: &mut Effort) -> Result<(Group, u64), Stop> {
    let star = &*group.star;
    let key = group.star.key.map(Branch::leaf);
    let mut runs: Vec<Arc<Run>> = [&group.rows].into_iter().chain(&group.cells).cloned().collect();
    let mut edits: Vec<Vec<Change>> = vec![Vec::new(); runs.len()];
    let mut columns = Columns::new(star, &changes.new, false)?;
    let mut old = Vec::new();
    for centre in changes.affected(star.columns.iter().map(|column| &column.branch).chain(&key), effort)? {
        let mut kept = keys_of(star, centre, &changes.new, effort)?;
        if !kept.is_empty() && !columns.compute(centre, effort)? {
            kept.clear();
        }
        let mut keys = keys_of(star, centre, changes.old, effort)?;
        keys.retain(|key| kept.binary_search(key).is_err());
        for (key, is_kept) in keys.into_iter().map(|key| (key, false)).chain(kept.into_iter().map(|key| (key, true))) {
            for ((run, edits), thirds) in runs.iter().zip(&mut edits).zip(&columns.thirds) {
                old.clear();
                run.each_of_pair(key, centre, |row| old.push(row.graph))?;
                old.sort_unstable();
                let new = if is_kept { &thirds[..] } else { &[] };
                let before = edits.len();
                for (these, those, present) in [(&old[..], new, false), (new, &old[..], true)] {
                    let only = these.iter().filter(|third| those.binary_search(third).is_err());
                    edits.extend(only.map(|third| Change { row: Row { key, value: centre, graph: *third }, present }));
                }
                effort.spend(4 + old.len() + PATCH_EFFORT * (edits.len() - before))?;
            }
        }
    }
    let patched = edits.iter().map(Vec::len).sum::<usize>() as u64;
    for (run, mut edits) in runs.iter_mut().zip(edits) {
        edits.sort_unstable();
        *run = run.apply(&mut edits)?;
    }
    Ok((Group { rows: runs.remove(0), cells: runs, ..group.clone() }, patched))
}
