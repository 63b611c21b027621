//! Text indexes: an inverted index from trigrams to the terms at one end of a predicate.
//!
//! It serves `CONTAINS`, `STRSTARTS`, `STRENDS`, `REGEX` and `=`, in any case. A term that has a needle has all of the
//! needle's `trigrams`, so a `lookup` intersects their posting lists. That gives candidates, and the filter decides.

mod lookup;
mod trigrams;

use std::sync::Arc;

use lookup::PostingPlan;
use trigrams::TrigramCoder;
use tropism_query::{Candidates, End, JoinPattern, PlanPart, Rewrite, Search, TermNamer};
use tropism_storage::{Derived, Result, Run, Snapshot, TermId};

use crate::cluster::ReadView;
use crate::indexing::{build_run, end_label, end_pattern, patch_run, sample_terms};
use crate::kind::{
    Advance, Anchor, BuildError, Coverage, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched,
    Proposal, RowVisitor, Tables,
};
use crate::options::Technique;

const TEXT: Technique = Technique("text");
/// About the bytes of a posting, and the effort of filing, sorting and writing it.
const POSTING_BYTES: f64 = 1.8;
const POSTING_EFFORT: f64 = 2.0;

/// The index of the terms at one end of a predicate. It is saved, so its layout must stay.
#[derive(PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct TextIndex {
    end: End,
}

/// Another version of Unicode may fold a character otherwise, so an index that was saved with one is not restored.
fn unicode_version() -> Vec<u8> {
    <[u8; 3]>::from(char::UNICODE_VERSION).into()
}

impl Kind for TextIndex {
    const NAME: &'static str = "text";
    const TECHNIQUES: &'static [Technique] = &[TEXT];

    /// Rows of a trigram's key and a term that has it.
    type Table = Arc<Run>;

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        let Hotspot::Search(&Search::Text(end)) = hotspot else { return None };
        allowed.contains(&TEXT).then(|| Proposal {
            definitions: vec![Self { end }],
            parts: 1,
            coverage: Coverage::Whole,
        })
    }

    fn estimate(&self, snapshot: &Snapshot, inputs: &Inputs, _: &mut Effort) -> Result<Estimate, BuildError> {
        let Some(base) = inputs.table(self.end.predicate) else { return Ok(Estimate::EMPTY) };
        let sample = sample_terms(self.end, snapshot, inputs)?;
        let mut coder = TrigramCoder::default();
        let mut keys = Vec::new();
        sample.iter().for_each(|term| coder.keys(term, &mut keys));
        let postings = base.distinct(self.end.side) as f64 * keys.len() as f64 / sample.len().max(1) as f64;
        Ok(Estimate {
            benefit: 1.0,
            bytes: (postings * POSTING_BYTES) as u64,
            effort: (postings * POSTING_EFFORT) as u64,
        })
    }

    fn predicates(&self) -> Vec<TermId> {
        vec![self.end.predicate]
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<Arc<Run>, BuildError> {
        let mut coder = TrigramCoder::default();
        build_run(self.end, &view.snapshot, inputs, effort, &mut |term, keys| coder.keys(term, keys))
    }

    fn patch(
        &self,
        run: &Arc<Run>,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<Arc<Run>>, BuildError> {
        let mut coder = TrigramCoder::default();
        patch_run(run, self.end, advance, effort, &mut |term, keys| coder.keys(term, keys))
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(self.end))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        let PlanPart::Text { end, condition } = part else { return };
        for ready in tables.ready(Anchor::of(end), |index| index.end == end) {
            let run = Arc::clone(ready.table());
            match PostingPlan::of(condition, &run) {
                Ok(Some(plan)) => rewrites.push(Rewrite::Candidates(Candidates {
                    table: ready.reference(),
                    population: plan.expected.ceil() as u64,
                    reads: plan.reads,
                    list: Box::new(move || plan.terms(&run)),
                })),
                Ok(None) => {}
                Err(_) => tables.catalog.suspect_damage(),
            }
        }
    }

    fn stored(run: &Arc<Run>) -> Derived {
        Derived { description: unicode_version(), runs: vec![Arc::clone(run)], ..Derived::default() }
    }

    fn restore(&self, mut stored: Derived) -> Option<Arc<Run>> {
        if stored.description == unicode_version() { stored.runs.pop() } else { None }
    }

    fn written(run: &Arc<Run>, _: &Snapshot) -> Result<Arc<Run>> {
        run.written()
    }

    fn pattern(&self) -> JoinPattern {
        end_pattern(self.end)
    }

    fn outline(&self, run: &Arc<Run>, _: &Snapshot) -> Outline {
        Outline { form: "trigrams", rows: run.rows(), out_of: None }
    }

    fn visit_rows(&self, run: &Arc<Run>, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        describer.visit_run(run, |row| vec![row.value], visitor)
    }

    fn label(&self, id: u64, term: TermNamer<'_>) -> String {
        format!("text index {id} ({})", end_label(self.end, term))
    }
}
