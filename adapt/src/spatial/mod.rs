//! Spatial indexes: the subjects that have two predicates, as points in the plane of their objects.
//!
//! It serves a range on each of the two, such as a box of latitudes and longitudes. The `table` keeps the points in
//! `stripes`, in a run like any other, so it is paged, patched and saved as the data is.

mod stripes;
mod table;

use std::sync::Arc;

use stripes::Stripes;
use table::{COORDINATE_EFFORT, SpatialTable};
use tropism_query::{Candidates, End, JoinPattern, PlanPart, Rewrite, Search, TermNamer, Usage};
use tropism_storage::{Derived, Result, Side, Snapshot, TermId, WireFormat};

use crate::cluster::ReadView;
use crate::kind::{
    Advance, Anchor, BuildError, Coverage, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched,
    Proposal, RowVisitor, Tables,
};
use crate::options::Technique;
use crate::tree::Branch;

const SPATIAL: Technique = Technique("spatial");
const POINT_BYTES: u64 = 10;

/// The index of the points that two predicates give. It is saved, so its layout must stay.
#[derive(PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SpatialIndex {
    /// The lesser id is first.
    predicates: [TermId; 2],
}

impl Kind for SpatialIndex {
    const NAME: &'static str = "spatial";
    const TECHNIQUES: &'static [Technique] = &[SPATIAL];

    type Table = SpatialTable;

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        let Hotspot::Search(&Search::Box(predicates)) = hotspot else { return None };
        let proposal = Proposal { definitions: vec![Self { predicates }], parts: 1, coverage: Coverage::Whole };
        allowed.contains(&SPATIAL).then_some(proposal)
    }

    fn estimate(&self, _: &Snapshot, inputs: &Inputs, _: &mut Effort) -> Result<Estimate, BuildError> {
        let [Some(x), Some(y)] = self.predicates.map(|predicate| inputs.table(predicate)) else {
            return Ok(Estimate::EMPTY);
        };
        // The subjects of the rarer predicate are taken to have the other too.
        let subjects = x.distinct(Side::Subject).max(y.distinct(Side::Subject)).max(1);
        let points = (x.rows() as f64 * y.rows() as f64 / subjects as f64) as u64;
        let effort = (x.rows() + points) * COORDINATE_EFFORT as u64;
        Ok(Estimate { benefit: 1.0, bytes: points * POINT_BYTES, effort })
    }

    fn predicates(&self) -> Vec<TermId> {
        self.predicates.into()
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<SpatialTable, BuildError> {
        SpatialTable::build(self.predicates, &view.snapshot, inputs, effort)
    }

    fn patch(
        &self,
        table: &SpatialTable,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<SpatialTable>, BuildError> {
        table.patch(self.predicates, advance, effort)
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(self.predicates))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        let PlanPart::Box { predicates, ranges } = part else { return };
        for ready in tables.ready(Anchor::of(predicates), |index| index.predicates == predicates) {
            let search = ready.table().stripes.search(ranges);
            let run = Arc::clone(&ready.table().run);
            let Ok(rows) = search.rows(&run) else {
                tables.catalog.suspect_damage();
                continue;
            };
            let list = Box::new(move || search.subjects(&run));
            rewrites.push(Rewrite::Candidates(Candidates {
                table: ready.reference(),
                population: rows,
                reads: rows,
                list,
            }));
        }
    }

    fn stored(table: &SpatialTable) -> Derived {
        let description = table.stripes.to_wire().unwrap_or_default();
        Derived { description, runs: vec![Arc::clone(&table.run)], ..Derived::default() }
    }

    fn restore(&self, mut stored: Derived) -> Option<SpatialTable> {
        Some(SpatialTable { stripes: Stripes::from_wire(&stored.description).ok()?, run: stored.runs.pop()? })
    }

    fn written(table: &SpatialTable, _: &Snapshot) -> Result<SpatialTable> {
        Ok(SpatialTable { stripes: table.stripes.clone(), run: table.run.written()? })
    }

    /// The variable `?a` is the subject.
    fn pattern(&self) -> JoinPattern {
        let mut pattern = JoinPattern { triples: Vec::new(), variables: vec![Usage::Read], graphs: None };
        for predicate in self.predicates {
            Branch::leaf(End { predicate, side: Side::Subject }).add_to(&mut pattern, 0, Usage::Private);
        }
        pattern
    }

    fn outline(&self, table: &SpatialTable, _: &Snapshot) -> Outline {
        Outline { form: "stripes", rows: table.run.rows(), out_of: None }
    }

    fn visit_rows(&self, table: &SpatialTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        describer.visit_run(&table.run, |row| vec![row.graph], visitor)
    }

    fn label(&self, id: u64, term: TermNamer<'_>) -> String {
        format!("spatial index {id} ({})", self.predicates.map(term).join(" "))
    }
}
