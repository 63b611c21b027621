//! The contents of a spatial index: how they are built and patched.

use std::sync::Arc;

use tropism_query::End;
use tropism_storage::{Row, RowChange, Run, Side, Snapshot, TermId, TermReader};

use super::stripes::{Stripes, coordinate};
use crate::indexing::{SWEPT, differences, patched, sorted_set};
use crate::kind::{Advance, BuildError, Effort, Inputs, PATCH_EFFORT, Patched};

/// The cuts are chosen from this many points for each stripe.
const SAMPLES_PER_STRIPE: usize = 8;
/// The effort of finding a coordinate and reading its value.
pub(super) const COORDINATE_EFFORT: usize = 12;

pub(crate) struct SpatialTable {
    pub(super) stripes: Stripes,
    pub(super) run: Arc<Run>,
}

/// Finds the points of subjects at one version.
struct PointReader<'a> {
    axes: [End; 2],
    inputs: &'a Inputs,
    stripes: &'a Stripes,
    reader: TermReader<'a>,
}

impl PointReader<'_> {
    /// The rows of `subjects`, in order. Each has a point for each pair of its objects, in whatever graphs those are.
    fn rows(&mut self, subjects: &[TermId], effort: &mut Effort) -> Result<Vec<Row>, BuildError> {
        let mut objects = [Vec::new(), Vec::new()];
        for (axis, found) in self.axes.into_iter().zip(&mut objects) {
            for &subject in subjects {
                self.inputs.rows(axis, subject, effort, |row| found.push(row))?;
            }
            self.reader.fetch(found.iter().map(|row| row.value))?;
            effort.spend(COORDINATE_EFFORT * found.len())?;
            for row in found.iter_mut() {
                *row = Row::pair(row.key, coordinate(self.reader.find(row.value)?.ok_or(SWEPT)?));
            }
            // A triple comes once for each graph that has it.
            found.dedup();
        }
        // Both lists are in the order of `subjects`.
        let [xs, ys] = objects;
        let mut rows = Vec::new();
        for x in xs {
            let own = ys[ys.partition_point(|y| y.key < x.key)..].iter().take_while(|y| y.key == x.key);
            let before = rows.len();
            rows.extend(own.map(|y| self.stripes.row(x.key, [x.value, y.value])));
            effort.spend(rows.len() - before)?;
            // A few subjects with many objects on both axes could make more points than there is memory for.
            effort.check_memory(2 * size_of_val(&rows[..]))?;
        }
        Ok(sorted_set(rows))
    }
}

fn axes(predicates: [TermId; 2]) -> [End; 2] {
    predicates.map(|predicate| End { predicate, side: Side::Subject })
}

/// Cuts the first axis by every so-manyth of its rows.
fn fit_stripes(first: &Run, snapshot: &Snapshot) -> Result<Stripes, BuildError> {
    let count = Stripes::count_for(first.rows());
    let stride = (first.rows() as usize / (count * SAMPLES_PER_STRIPE)).max(1);
    let mut terms = Vec::new();
    for index in 0..first.blocks() {
        terms.extend(first.block(index)?.values().iter().step_by(stride));
    }
    let mut reader = snapshot.term_reader();
    reader.fetch(terms.iter().copied())?;
    let sample = terms.into_iter().map(|term| Ok(coordinate(reader.get(term)?)));
    Ok(Stripes::fitted_to(sample.collect::<Result<_, BuildError>>()?, count))
}

impl SpatialTable {
    pub(super) fn build(
        predicates: [TermId; 2],
        snapshot: &Snapshot,
        inputs: &Inputs,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        let first = inputs.table(predicates[0]).ok_or(BuildError::Unsuitable("its predicate has no quads"))?;
        let first = first.by(Side::Subject);
        let stripes = fit_stripes(first, snapshot)?;
        let mut sorter = snapshot.run_sorter(effort.memory / 2);
        for index in 0..first.blocks() {
            let mut points =
                PointReader { axes: axes(predicates), inputs, stripes: &stripes, reader: snapshot.term_reader() };
            sorter.extend(points.rows(first.block(index)?.keys(), effort)?)?;
        }
        Ok(Self { run: sorter.finish(|rows| effort.spend(rows))?, stripes })
    }

    /// Finds the points of each changed subject before and after, and applies the difference.
    pub(super) fn patch(
        &self,
        predicates: [TermId; 2],
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<Self>, BuildError> {
        let axes = axes(predicates);
        let delta = advance.delta(effort)?;
        let subjects = sorted_set(axes.into_iter().flat_map(|axis| delta.at(axis)).map(|change| change.row.key));
        let points = |inputs| PointReader { axes, inputs, stripes: &self.stripes, reader: advance.to.term_reader() };
        let old = points(delta.old).rows(&subjects, effort)?;
        let new = points(&delta.new).rows(&subjects, effort)?;
        let changes =
            Vec::from_iter(differences(&old, &new).into_iter().map(|(row, present)| RowChange { row, present }));
        effort.spend(PATCH_EFFORT * changes.len())?;
        Ok(patched(&self.run, changes)?.map(|run| Self { stripes: self.stripes.clone(), run }))
    }
}
