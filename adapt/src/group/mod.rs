//! Groups: joined wide property tables (JWPT), for just the resources that have every column.
//!
//! A group is the precomputed join of the patterns around one variable, the *centre*. A row is a key and a centre.
//! Clustering by key makes the rows of one constant a single stretch of each column, so a query with that constant
//! is one range scan.

mod columns;
mod definition;
mod propose;
mod rewrite;
mod table;

pub(crate) use definition::Group;
use definition::Holds;
use table::GroupTable;
use tropism_query::{JoinPattern, PlanPart, Rewrite, Usage};
use tropism_storage::{Derived, Result, Row, Run, Snapshot, TermId, WireFormat};

use crate::cluster::ReadView;
use crate::info::{TableCell, TableRow};
use crate::kind::{
    Advance, Anchor, BuildError, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched, Proposal,
    RowVisitor, Tables,
};
use crate::options::Technique;
use crate::tree::Branch;

const GROUPS: Technique = Technique("groups");

impl Kind for Group {
    const NAME: &'static str = "group";
    const TECHNIQUES: &'static [Technique] = &[GROUPS];
    const LEAVES_NOTHING_TO_PRUNE: bool = true;
    const COUNTS_MATCHES: bool = true;

    type Table = GroupTable;

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], snapshot: &Snapshot) -> Option<Proposal<Self>> {
        match hotspot {
            Hotspot::Shape(pattern) if allowed.contains(&GROUPS) => propose::propose(pattern, snapshot),
            _ => None,
        }
    }

    fn estimate(&self, _: &Snapshot, inputs: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError> {
        GroupTable::estimate(self, inputs, effort)
    }

    fn predicates(&self) -> Vec<TermId> {
        let columns = self.columns.iter().flat_map(|column| column.branch.predicates());
        self.key.map(|key| key.predicate).into_iter().chain(columns).collect()
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<GroupTable, BuildError> {
        GroupTable::build(self, &view.snapshot, inputs, effort)
    }

    fn patch(
        &self,
        table: &GroupTable,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<GroupTable>, BuildError> {
        table.patch(self, &advance.delta(effort)?, effort)
    }

    fn anchor(&self) -> Option<Anchor> {
        self.first_end().map(Anchor::of)
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        if let PlanPart::Join(join) = part {
            rewrite::precompute(join, tables, rewrites);
        }
    }

    fn stored(table: &GroupTable) -> Derived {
        Derived { description: table.keys.to_wire().unwrap_or_default(), runs: table.runs(), ..Derived::default() }
    }

    fn restore(&self, stored: Derived) -> Option<GroupTable> {
        let (rows, cells) = stored.runs.split_first()?;
        Some(GroupTable { rows: rows.clone(), cells: cells.to_vec(), keys: u64::from_wire(&stored.description).ok()? })
    }

    fn written(table: &GroupTable, _: &Snapshot) -> Result<GroupTable> {
        let cells = table.cells.iter().map(Run::written).collect::<Result<_>>()?;
        Ok(GroupTable { rows: table.rows.written()?, cells, keys: table.keys })
    }

    /// The variable `?a` is the centre.
    fn pattern(&self) -> JoinPattern {
        let mut pattern = JoinPattern { triples: Vec::new(), variables: vec![Usage::Read], graphs: Some(self.graphs) };
        if let Some(key) = self.key {
            Branch::leaf(key).add_to(&mut pattern, 0, Usage::Read);
        }
        for column in &self.columns {
            let usage = if column.holds == Holds::Values { Usage::Read } else { Usage::Private };
            column.branch.add_to(&mut pattern, 0, usage);
        }
        pattern
    }

    fn outline(&self, table: &GroupTable, snapshot: &Snapshot) -> Outline {
        // With a key there can be a row for each quad of the key's predicate, and without one for each centre.
        let out_of = self.first_end().and_then(|end| {
            let base = snapshot.table(end.predicate)?;
            Some(if self.key.is_some() { base.rows() } else { base.distinct(end.side) })
        });
        Outline { form: self.form(), rows: table.rows.rows(), out_of }
    }

    fn visit_rows(&self, table: &GroupTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        for index in 0..table.rows.blocks() {
            for Row { key, value: centre, graph: weight } in table.rows.block(index)?.rows() {
                let mut terms = vec![describer.term(centre)?];
                if self.key.is_some() {
                    terms.push(describer.term(key)?);
                }
                let mut cells = Vec::new();
                for cell in &table.cells {
                    let mut ids = Vec::new();
                    cell.each_of_pair(key, centre, |row| ids.push(row.graph))?;
                    let values = ids.iter().take(visitor.most_values).map(|id| describer.term(*id));
                    cells.push(TableCell { values: values.collect::<Result<_>>()?, total: ids.len() });
                }
                if !(visitor.visit)(TableRow { terms, cells, matches: Some(weight.as_integer().unwrap_or(0)) }) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
