//! Order indexes: the terms at one end of a predicate, sorted as `ORDER BY` sorts them.
//!
//! A range filter reads its candidates from a stretch of the index, and a top-k, a `MIN` or a `MAX` walks it from one
//! end. The predicate's own table then leads from each term to its rows, in whichever graphs the query reads.

use std::sync::Arc;

use tropism_query::{End, JoinPattern, OrderedTerms, PlanPart, Rewrite, Search, TermNamer, ValueKey};
use tropism_storage::{Derived, Result, Run, Side, Snapshot, TermId, WireFormat};

use crate::cluster::ReadView;
use crate::indexing::{KeyCodec, build_run, end_label, end_pattern, patch_run, sample_terms};
use crate::kind::{
    Advance, Anchor, BuildError, Coverage, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched,
    Proposal, RowVisitor, Tables,
};
use crate::options::Technique;

const ORDER: Technique = Technique("order");
/// About the bytes of a term's row, and the effort of reading its value and sorting it.
const TERM_BYTES: u64 = 8;
const TERM_EFFORT: u64 = 16;

/// The index of the terms at one end of a predicate. It is saved, so its layout must stay.
#[derive(PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct OrderIndex {
    end: End,
}

pub(crate) struct OrderTable {
    codec: KeyCodec,
    /// Rows of a packed key and the term that has it.
    run: Arc<Run>,
}

impl OrderIndex {
    fn sample_keys(&self, snapshot: &Snapshot, inputs: &Inputs) -> Result<Vec<ValueKey>, BuildError> {
        Ok(sample_terms(self.end, snapshot, inputs)?.iter().map(|term| ValueKey::of_term(term)).collect())
    }
}

fn coder_of(codec: &KeyCodec) -> impl FnMut(&str, &mut Vec<u64>) {
    |term, keys| keys.push(codec.pack(&ValueKey::of_term(term)))
}

impl Kind for OrderIndex {
    const NAME: &'static str = "order";
    const TECHNIQUES: &'static [Technique] = &[ORDER];

    type Table = OrderTable;

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        let (ends, coverage) = match hotspot {
            Hotspot::Search(Search::Order(end)) => (vec![*end], Coverage::Whole),
            // Where a box has no index of its own, the planner starts from its narrower side.
            Hotspot::Search(Search::Box(predicates)) => {
                (predicates.map(|predicate| End { predicate, side: Side::Object }).into(), Coverage::Fallback)
            }
            _ => return None,
        };
        let definitions: Vec<Self> = ends.into_iter().map(|end| Self { end }).collect();
        allowed.contains(&ORDER).then_some(Proposal { parts: definitions.len(), definitions, coverage })
    }

    fn estimate(&self, snapshot: &Snapshot, inputs: &Inputs, _: &mut Effort) -> Result<Estimate, BuildError> {
        let Some(base) = inputs.table(self.end.predicate) else { return Ok(Estimate::EMPTY) };
        let sample = self.sample_keys(snapshot, inputs)?;
        let codec = KeyCodec::fitted_to(sample.clone());
        let mut keys = Vec::from_iter(sample.iter().map(|key| codec.pack(key)));
        keys.sort_unstable();
        // Terms that share a key are all read together, so a key that most of them have leaves little to gain.
        let commonest = keys.chunk_by(|a, b| a == b).map(<[u64]>::len).max().unwrap_or(1);
        let benefit = 1.0 - (commonest - 1) as f64 / keys.len().max(1) as f64;
        let terms = base.distinct(self.end.side);
        Ok(Estimate { benefit, bytes: terms * TERM_BYTES, effort: terms * TERM_EFFORT })
    }

    fn predicates(&self) -> Vec<TermId> {
        vec![self.end.predicate]
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<OrderTable, BuildError> {
        let codec = KeyCodec::fitted_to(self.sample_keys(&view.snapshot, inputs)?);
        let run = build_run(self.end, &view.snapshot, inputs, effort, &mut coder_of(&codec))?;
        Ok(OrderTable { codec, run })
    }

    fn patch(
        &self,
        table: &OrderTable,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<OrderTable>, BuildError> {
        let patched = patch_run(&table.run, self.end, advance, effort, &mut coder_of(&table.codec))?;
        Ok(patched.map(|run| OrderTable { codec: table.codec.clone(), run }))
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(self.end))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        let PlanPart::Order { end, ranges } = part else { return };
        for ready in tables.ready(Anchor::of(end), |index| index.end == end) {
            let OrderTable { codec, run } = ready.table();
            let keys = codec.pack_ranges(ranges, 0);
            rewrites.push(Rewrite::Ordered(OrderedTerms { table: ready.reference(), run: Arc::clone(run), keys }));
        }
    }

    fn stored(table: &OrderTable) -> Derived {
        let description = table.codec.to_wire().unwrap_or_default();
        Derived { description, runs: vec![Arc::clone(&table.run)], ..Derived::default() }
    }

    fn restore(&self, mut stored: Derived) -> Option<OrderTable> {
        Some(OrderTable { codec: KeyCodec::from_wire(&stored.description).ok()?, run: stored.runs.pop()? })
    }

    fn written(table: &OrderTable, _: &Snapshot) -> Result<OrderTable> {
        Ok(OrderTable { codec: table.codec.clone(), run: table.run.written()? })
    }

    fn pattern(&self) -> JoinPattern {
        end_pattern(self.end)
    }

    fn sparql(&self, describer: &mut Describer<'_>) -> Result<String> {
        Ok(describer.sparql(&self.pattern())? + " ORDER BY ?a")
    }

    fn outline(&self, table: &OrderTable, _: &Snapshot) -> Outline {
        Outline { form: "sorted", rows: table.run.rows(), out_of: None }
    }

    fn visit_rows(&self, table: &OrderTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        describer.visit_run(&table.run, |row| vec![row.value], visitor)
    }

    fn label(&self, id: u64, term: TermNamer<'_>) -> String {
        format!("order index {id} ({})", end_label(self.end, term))
    }
}
