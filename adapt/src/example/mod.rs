//! A whole kind in one file, as an example for `CONTRIBUTING.md`. It is compiled only for tests.
//!
//! A *mutual* table has the pairs of terms that one predicate links in both directions. It serves a join that has
//! `?a p ?b . ?b p ?a`, by confining `?a` to the terms that have such a partner.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use tropism_query::{Incidence, JoinPattern, PatternTerm, PlanPart, Restriction, Rewrite, TriplePattern, Usage};
use tropism_storage::{Derived, IdSet, Result, Side, Snapshot, StoredSet, TermId, WideTable};

use crate::cluster::ReadView;
use crate::info::TableRow;
use crate::kind::{
    Advance, Anchor, BuildError, Coverage, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched,
    Proposal, RowVisitor, Tables,
};
use crate::options::Technique;

const MUTUAL: Technique = Technique("mutual");

/// The definition: what one table is a table of.
#[derive(PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Mutual {
    pub predicate: TermId,
}

pub(crate) struct MutualTable {
    pairs: Arc<WideTable>,
    /// The first term of each pair.
    terms: StoredSet,
}

impl Kind for Mutual {
    const NAME: &'static str = "mutual";
    const TECHNIQUES: &'static [Technique] = &[MUTUAL];

    type Table = MutualTable;

    /// A predicate that a hot join has twice. If no plan reads the table, the review drops it.
    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        let Hotspot::Subtree(subtree) = hotspot else { return None };
        let is_repeated =
            |predicate: &&TermId| subtree.predicates.iter().filter(|other| other == predicate).count() > 1;
        let predicate = *subtree.predicates.iter().find(is_repeated)?;
        let proposal = Proposal { definitions: vec![Self { predicate }], parts: 1, coverage: Coverage::Part };
        allowed.contains(&MUTUAL).then_some(proposal)
    }

    fn estimate(&self, _: &Snapshot, inputs: &Inputs, _: &mut Effort) -> Result<Estimate, BuildError> {
        let Some(base) = inputs.table(self.predicate) else { return Ok(Estimate::EMPTY) };
        // At worst every row has its reverse, and each takes one lookup.
        Ok(Estimate { benefit: 1.0, bytes: base.stored_bytes(), effort: base.rows() })
    }

    fn predicates(&self) -> Vec<TermId> {
        vec![self.predicate]
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<MutualTable, BuildError> {
        let base = inputs.table(self.predicate).ok_or(BuildError::Unsuitable("its predicate has no quads"))?;
        let run = base.by(Side::Subject);
        let mut reverse = run.cursor();
        let mut pairs = view.snapshot.wide_table_writer(2)?;
        let mut previous = None;
        let mut terms = Vec::new();
        for index in 0..run.blocks() {
            for row in run.block(index)?.rows() {
                effort.spend(1)?;
                // A triple comes once for each graph that has it.
                let pair = [row.key, row.value];
                if previous.replace(pair) != Some(pair) && reverse.contains(row.value, row.key, |_| true)? {
                    pairs.push(&pair)?;
                    terms.push(row.key);
                }
            }
        }
        terms.dedup();
        Ok(MutualTable { pairs: pairs.finish()?, terms: view.snapshot.store_set(&IdSet::from_iter(terms))? })
    }

    /// The simplest answer that is right: after a write to its predicate, it is passed over until it is built again.
    fn patch(&self, _: &MutualTable, _: &Advance<'_>, _: &mut Effort) -> Result<Patched<MutualTable>, BuildError> {
        Err(BuildError::TooMuchWork)
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(self.predicate))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        let PlanPart::Domains(join) = part else { return };
        for (edge, &TriplePattern { predicate, ends: [subject, object] }) in join.pattern.triples.iter().enumerate() {
            let Some(variable) = subject.variable() else { continue };
            let reverse = TriplePattern { predicate, ends: [object, subject] };
            if !join.incidences[variable].iter().any(|at| join.pattern.triples[at.edge] == reverse) {
                continue;
            }
            for ready in tables.ready(Anchor::of(predicate), |mutual| mutual.predicate == predicate) {
                let Ok(terms) = ready.table().terms.get() else {
                    tables.catalog.suspect_damage();
                    continue;
                };
                // The set only narrows the variable. It covers no pattern, so the plan still matches them all.
                rewrites.push(Rewrite::Restrict(Restriction {
                    table: ready.reference(),
                    reduced: Incidence { edge, side: Side::Subject },
                    terms,
                    covers: Vec::new(),
                    is_stricter: true,
                    copy: None,
                }));
            }
        }
    }

    fn stored(table: &MutualTable) -> Derived {
        Derived { wide_tables: vec![Arc::clone(&table.pairs)], sets: vec![table.terms.clone()], ..Derived::default() }
    }

    fn restore(&self, mut stored: Derived) -> Option<MutualTable> {
        Some(MutualTable { pairs: stored.wide_tables.pop()?, terms: stored.sets.pop()? })
    }

    fn written(table: &MutualTable, snapshot: &Snapshot) -> Result<MutualTable> {
        Ok(MutualTable { pairs: table.pairs.written()?, terms: snapshot.written_set(&table.terms)? })
    }

    fn pattern(&self) -> JoinPattern {
        let link = |ends: [u32; 2]| TriplePattern { predicate: self.predicate, ends: ends.map(PatternTerm::Variable) };
        JoinPattern { triples: vec![link([0, 1]), link([1, 0])], variables: vec![Usage::Read; 2], graphs: None }
    }

    fn outline(&self, table: &MutualTable, snapshot: &Snapshot) -> Outline {
        Outline {
            form: "pairs",
            rows: table.pairs.rows(),
            out_of: snapshot.table(self.predicate).map(|base| base.rows()),
        }
    }

    fn visit_rows(&self, table: &MutualTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        let mut scan = table.pairs.scan(&[]);
        while let Some(pair) = scan.next_row()? {
            let terms = pair.iter().map(|term| describer.term(*term)).collect::<Result<_>>()?;
            if !(visitor.visit)(TableRow::of(terms)) {
                break;
            }
        }
        Ok(())
    }
}
