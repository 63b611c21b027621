//! ExtVP tables, from S2RDF: the rows of one predicate that have a partner in another, or along several hops.
//!
//! Each is a precomputed semi-join. It always has a bitmap of the terms that pass, and where few do, a copy of their
//! rows as well. The planner tests a variable against the bitmap and probes the copy.

mod definition;
mod propose;
mod rewrite;
mod table;

pub(crate) use definition::ExtVp;
use table::ExtVpTable;
use tropism_query::{End, JoinPattern, PlanPart, Rewrite, TermNamer, Usage};
use tropism_storage::{Derived, Result, Snapshot, TermId, WireFormat};

use crate::cluster::ReadView;
use crate::info::TableRow;
use crate::kind::{
    Advance, Anchor, BuildError, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched, Proposal,
    RowVisitor, Tables,
};
use crate::options::Technique;
use crate::tree::Branch;

impl Kind for ExtVp {
    const NAME: &'static str = "extvp";
    const TECHNIQUES: &'static [Technique] = &[propose::PAIRS, propose::HOPS];

    type Table = ExtVpTable;

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        propose::propose(hotspot, allowed)
    }

    fn estimate(&self, _: &Snapshot, inputs: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError> {
        ExtVpTable::estimate(self, inputs, effort)
    }

    fn predicates(&self) -> Vec<TermId> {
        [vec![self.reduced.predicate], self.by.predicates()].concat()
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<ExtVpTable, BuildError> {
        ExtVpTable::build(self, &view.snapshot, inputs, effort)
    }

    fn patch(
        &self,
        table: &ExtVpTable,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<ExtVpTable>, BuildError> {
        table.patch(self, &advance.delta(effort)?, advance.to, effort)
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(self.reduced))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        if let PlanPart::Domains(join) = part {
            rewrite::restrict(join, tables, rewrites);
        }
    }

    fn stored(table: &ExtVpTable) -> Derived {
        Derived {
            description: table.rows.to_wire().unwrap_or_default(),
            sets: vec![table.terms.clone()],
            tables: Vec::from_iter(table.copy.clone()),
            ..Derived::default()
        }
    }

    fn restore(&self, mut stored: Derived) -> Option<ExtVpTable> {
        let rows = u64::from_wire(&stored.description).ok()?;
        Some(ExtVpTable { rows, terms: stored.sets.pop()?, copy: stored.tables.pop() })
    }

    fn written(table: &ExtVpTable, snapshot: &Snapshot) -> Result<ExtVpTable> {
        table.written(snapshot)
    }

    /// The variable `?a` is the shared one.
    fn pattern(&self) -> JoinPattern {
        let mut pattern = JoinPattern { triples: Vec::new(), variables: vec![Usage::Read], graphs: None };
        Branch::leaf(self.reduced).add_to(&mut pattern, 0, Usage::Read);
        self.by.add_to(&mut pattern, 0, Usage::Private);
        pattern
    }

    fn outline(&self, table: &ExtVpTable, snapshot: &Snapshot) -> Outline {
        let form = if table.copy.is_some() { "copy" } else { "bitmap" };
        Outline { form, rows: table.rows, out_of: snapshot.table(self.reduced.predicate).map(|base| base.rows()) }
    }

    /// One row for each term, so that a sample shows several terms.
    fn visit_rows(&self, table: &ExtVpTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        let End { predicate, side } = self.reduced;
        let Some(base) = describer.snapshot.table(predicate) else { return Ok(()) };
        for term in table.terms.get()?.iter() {
            // The snapshot can be newer than the table, and lack the term's rows.
            let Some(partner) = base.by(side).first_value(term)? else { continue };
            if !(visitor.visit)(TableRow::of(vec![describer.term(term)?, describer.term(partner)?])) {
                break;
            }
        }
        Ok(())
    }

    fn correlation(&self) -> Option<&'static str> {
        Some(self.sides())
    }

    fn label(&self, id: u64, term: TermNamer<'_>) -> String {
        let by: Vec<String> = self.by.predicates().into_iter().map(term).collect();
        format!("ExtVP table {id} ({} {} by {})", self.sides(), term(self.reduced.predicate), by.join(" "))
    }
}
