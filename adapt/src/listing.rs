//! Tables, shapes and decisions of any kind, as text for an operator.

use std::collections::BTreeSet;
use std::sync::Arc;

use tropism_storage::Result;

use crate::catalog::{Catalog, CatalogEntry, HistoryEvent};
use crate::info::{Decision, DefinitionInfo, KindTotals, TableCell, TableInfo, TableRow, TemplateInfo};
use crate::kind::{Content, Definition, Describer, RowVisitor};
use crate::workload::TemplateRecord;

const SAMPLE_ROWS: usize = 5;
const SAMPLE_VALUES: usize = 3;

fn definition_info(definition: &Definition, describer: &mut Describer<'_>) -> Result<DefinitionInfo> {
    let mut predicates = Vec::new();
    for predicate in definition.predicates() {
        predicates.push(describer.term(predicate)?.trim_matches(['<', '>']).to_owned());
    }
    let sparql = definition.sparql(describer)?;
    Ok(DefinitionInfo { kind: definition.kind(), predicates, correlation: definition.correlation(), sparql })
}

pub(crate) fn table_info(entry: &CatalogEntry, describer: &mut Describer<'_>) -> Result<TableInfo> {
    let outline = entry.content().outline(describer.snapshot);
    let accounting = entry.accounting.lock().clone();
    let hits = entry.hits();
    Ok(TableInfo {
        id: entry.id,
        definition: definition_info(&entry.definition, describer)?,
        form: outline.form,
        is_ready: entry.current().is_some(),
        is_pinned: accounting.is_pinned,
        rows: outline.rows,
        selectivity: outline.out_of.map_or(0.0, |out_of| outline.rows as f64 / out_of as f64),
        bytes: entry.bytes(),
        hits,
        saved_seconds: accounting.is_measured.then(|| accounting.saved_in(hits)),
        reason: accounting.reason,
        replica: None,
    })
}

/// It has the text of the template's latest query.
pub(crate) fn template_info(key: &u64, record: &TemplateRecord, catalog: &Catalog) -> TemplateInfo {
    let entries = Vec::from_iter(record.tables.iter().filter_map(|id| catalog.get(*id)));
    TemplateInfo {
        key: *key,
        queries: record.heat.queries,
        seconds: record.heat.seconds,
        sparql: record.latest.as_ref().map(|latest| latest.text.to_string()).unwrap_or_default(),
        seconds_before: record.seconds_before(),
        seconds_after: record.seconds_after,
        tables: entries.iter().map(|entry| entry.id).collect(),
        kinds: Vec::from_iter(BTreeSet::from_iter(entries.iter().map(|entry| entry.definition.kind()))),
        subtrees: record.subtrees().to_vec(),
    }
}

pub(crate) fn kind_totals(kind: &'static str, entries: &[Arc<CatalogEntry>]) -> KindTotals {
    let mut totals = KindTotals { kind, ..KindTotals::default() };
    for entry in entries.iter().filter(|entry| entry.definition.kind() == kind) {
        totals.tables += 1;
        totals.bytes += entry.bytes();
        totals.hits += entry.hits();
        totals.saved_seconds += entry.accounting.lock().saved_in(entry.hits());
        totals.maintenance_seconds += entry.maintenance_time().as_secs_f64();
    }
    totals
}

pub(crate) fn decision(event: HistoryEvent<Definition>, describer: &mut Describer<'_>) -> Result<Decision> {
    let HistoryEvent { unix_millis, action, table, definition, reason } = event;
    let definition = definition_info(&definition, describer)?;
    Ok(Decision { unix_millis, action: action.name(), table, definition, reason })
}

/// A table's first rows, with a text for each column.
pub(crate) fn first_rows(content: &Content, describer: &mut Describer<'_>) -> Result<Vec<Vec<String>>> {
    let mut rows = Vec::new();
    let mut visit = |TableRow { mut terms, cells, matches }| {
        for TableCell { values, total } in cells {
            let more = total - values.len();
            let listed = values.join(", ");
            terms.push(if more > 0 { format!("{listed} and {more} more") } else { listed });
        }
        terms.extend(matches.map(|matches| matches.to_string()));
        rows.push(terms);
        rows.len() < SAMPLE_ROWS
    };
    content.visit_rows(describer, RowVisitor { most_values: SAMPLE_VALUES, visit: &mut visit })?;
    Ok(rows)
}
