//! Materialized views: the solutions of one subquery, for each value of its constants.
//!
//! A view is partial, as Noria's are. Its `table` maps a *key*, the constants of one query, to the rows that the
//! query's own evaluator gave for them. A query whose key is missing just evaluates the subquery. In the background,
//! `fill` adds the keys that queries have missed, and then the others that the data has for the constant that varies,
//! for as long as the `agenda` finds that the demand has paid for it.
//!
//! After a write, `reach` follows the changed triples to the keys that they can affect, and the rest stay as they are.
//! The `patch` of such a key takes a signed `delta` if it can. If not, it evaluates just the touched groups again, or
//! ranks them against the stored top. Failing that, it leaves the key to be filled again.
//!
//! The rows live in memory. Only the definition is saved, and after a restart the view fills itself anew.

mod agenda;
mod definition;
mod delta;
mod fill;
mod patch;
mod reach;
mod table;

use std::sync::Arc;

use tropism_query::{JoinPattern, PlanPart, Rewrite, SubqueryRun, template_text};
use tropism_storage::{Derived, Result, Snapshot, TermId, TermView, Version};

use crate::cluster::ReadView;
use crate::info::TableRow;
use crate::kind::{
    Advance, Anchor, BuildError, Coverage, Describer, Effort, Estimate, Growth, Hotspot, Inputs, Kind, Outline,
    Patched, Proposal, RowVisitor, Tables,
};
use crate::options::Technique;
pub(crate) use definition::View;
use table::ViewTable;

const VIEW: Technique = Technique("view");
/// About what it takes to look a key up, and to pass each of its rows on. A view must save far more than that.
const LOOKUP_SECONDS: f64 = 80e-6;
const ROW_SECONDS: f64 = 60e-9;
/// What is left of a subquery beside a view within it must take longer than this to get a view of its own.
const REMAINDER_SECONDS: f64 = 2e-3;

fn is_slow(run: &SubqueryRun) -> bool {
    let least = if run.has_subqueries { REMAINDER_SECONDS } else { LOOKUP_SECONDS };
    run.seconds > least + ROW_SECONDS * run.rows as f64
}

impl Kind for View {
    const NAME: &'static str = "view";
    const TECHNIQUES: &'static [Technique] = &[VIEW];
    const IS_RESIDENT: bool = true;
    const LEAVES_NOTHING_TO_PRUNE: bool = true;

    type Table = ViewTable;

    fn propose(hotspot: Hotspot<'_>, allowed: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        let Hotspot::Subquery(runs) = hotspot else { return None };
        // Search terms and coordinates are new each time, and the data cannot tell which will come.
        let has_steady_operands = runs.array_windows().all(|[a, b]| a.key.operands == b.key.operands);
        let is_worth_it = allowed.contains(&VIEW) && runs.iter().any(is_slow) && has_steady_operands;
        let definition = is_worth_it.then(|| Self::of(runs))??;
        Some(Proposal { definitions: vec![definition], parts: 1, coverage: Coverage::Part })
    }

    /// It starts with just the keys that have been asked for, and its own agenda decides how far it grows.
    fn estimate(&self, _: &Snapshot, _: &Inputs, _: &mut Effort) -> Result<Estimate, BuildError> {
        Ok(Estimate { bytes: self.first_bytes(), ..Estimate::EMPTY })
    }

    fn predicates(&self) -> Vec<TermId> {
        self.predicates.clone()
    }

    fn build(&self, _: &ReadView, _: &Inputs, _: &mut Effort) -> Result<ViewTable, BuildError> {
        Ok(ViewTable::wanting(self.examples()))
    }

    fn has_growth(table: &ViewTable) -> bool {
        table.agenda.lock().has_work()
    }

    fn grow(&self, table: &ViewTable, growth: &Growth<'_>) -> Option<ViewTable> {
        Some(fill::fill(self, table, growth))
    }

    fn patch(
        &self,
        table: &ViewTable,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<ViewTable>, BuildError> {
        // Nothing of it waits to be written to disk.
        Ok(Patched { table: patch::patched(self, table, advance, effort)?, changed_rows: 0 })
    }

    fn is_right_for(table: &ViewTable, version: Version, snapshot: &Snapshot) -> bool {
        table.is_right_for(version, snapshot)
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(&self.predicates[..]))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        let PlanPart::Subquery { form, predicates, key, peers } = part else { return };
        for ready in tables.ready_with(peers, Anchor::of(predicates), |view| view.form == form) {
            let table = ready.reference();
            let agenda = Arc::clone(&ready.table().agenda);
            let stored = ready.table().get(key);
            let reason = match stored.map(|stored| (&stored.rows, stored.seconds)) {
                Some((Some(rows), seconds)) => {
                    agenda.lock().count_hit(seconds);
                    return rewrites.push(Rewrite::Rows { table, rows: Arc::clone(rows) });
                }
                Some((None, _)) => "these constants have too many rows for it",
                None => "it has no rows for these constants yet",
            };
            let is_fillable = stored.is_none();
            let keys = ready.table().len();
            let missed = move |run: &SubqueryRun| {
                if is_fillable {
                    agenda.lock().count_miss(run, keys);
                }
            };
            rewrites.push(Rewrite::NoRows { table, reason, missed: Box::new(missed) });
        }
    }

    fn stored(_: &ViewTable) -> Derived {
        Derived::default()
    }

    fn resident_bytes(table: &ViewTable) -> u64 {
        table.bytes()
    }

    fn restore(&self, _: Derived) -> Option<ViewTable> {
        Some(ViewTable::wanting(self.examples()))
    }

    fn written(table: &ViewTable, _: &Snapshot) -> Result<ViewTable> {
        Ok(table.clone())
    }

    fn pattern(&self) -> JoinPattern {
        JoinPattern { triples: Vec::new(), variables: Vec::new(), graphs: None }
    }

    fn sparql(&self, _: &mut Describer<'_>) -> Result<String> {
        let text = self.examples().first().map(|example| template_text(&example.query.text)).unwrap_or_default();
        Ok(format!("# the {} of\n{}", self.part_name(), text.trim_end()))
    }

    fn outline(&self, table: &ViewTable, _: &Snapshot) -> Outline {
        let rows = table.iter().filter_map(|(_, stored)| stored.rows.as_ref()).map(|rows| rows.rows() as u64).sum();
        Outline { form: self.part_name(), rows, out_of: None }
    }

    fn headings(&self) -> Vec<String> {
        ["constants", "rows"].map(String::from).into()
    }

    fn visit_rows(&self, table: &ViewTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        for (key, stored) in table.iter() {
            let terms = key.terms.iter().filter(|term| !term.is_none()).map(|term| describer.term(*term));
            let mut constants = terms.collect::<Result<Vec<_>>>()?;
            constants.extend(key.operands.iter().map(|operand| TermView::of(operand).to_term().to_string()));
            let rows = stored.rows.as_ref().map_or("too many".into(), |rows| rows.rows().to_string());
            if !(visitor.visit)(TableRow::of(vec![constants.join(" "), rows])) {
                break;
            }
        }
        Ok(())
    }
}
