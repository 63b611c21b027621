//! Adaptation as clients see and steer it. All of it may block.

use std::time::{Duration, UNIX_EPOCH};

use tropism_adapt::{TableInfo, Technique};
use tropism_client::{BuildReport, BuildRequest, Decision, Error, ErrorKind, Shape, Table, TableSample};
use tropism_query::Query;

use crate::access::Source;
use crate::engine::Engine;
use crate::errors::{from_adaptation, from_query};

impl Engine {
    fn describe(&self, info: TableInfo) -> Table {
        let (mut table, definition) = (Table::default(), info.definition);
        (table.id, table.kind, table.form) = (info.id, definition.kind.into(), info.form.into());
        (table.predicates, table.definition) = (definition.predicates, definition.sparql);
        table.correlation = definition.correlation.map(Into::into);
        table.state =
            [["off", "off"], ["stale", "ready"]][usize::from(self.config.adapt)][usize::from(info.is_ready)].into();
        (table.rows, table.selectivity, table.bytes, table.hits) = (info.rows, info.selectivity, info.bytes, info.hits);
        (table.pinned, table.saved_seconds, table.reason) = (info.is_pinned, info.saved_seconds, info.reason);
        table
    }

    pub(crate) fn tables(&self) -> Result<Vec<Table>, Error> {
        Ok(self.adaptation.tables().map_err(from_adaptation)?.into_iter().map(|info| self.describe(info)).collect())
    }

    pub(crate) fn table(&self, id: u64) -> Result<TableSample, Error> {
        let ((info, mut rows), mut sample) =
            (self.adaptation.table(id).map_err(from_adaptation)?, TableSample::default());
        (sample.table, sample.columns, sample.rows) = (self.describe(info), rows.remove(0), rows);
        Ok(sample)
    }

    pub(crate) fn build_tables(&self, request: BuildRequest, source: &Source) -> Result<BuildReport, Error> {
        let techniques = request.techniques.as_deref().map(Technique::parse_list).transpose();
        let techniques =
            techniques.map_err(|wanted| Error::new(ErrorKind::Invalid, format!("the techniques must be {wanted}")))?;
        let (mut report, mut patterns) = (BuildReport::default(), Vec::new());
        for (position, query) in (0..).zip(request.queries) {
            let planned = self.accept(query.into()).and_then(|(query, mut options)| {
                let snapshot = source.open(&mut options)?;
                Query::parse(&query.text, query.base.as_deref())
                    .and_then(|query| query.plan(&snapshot, &options))
                    .map_err(from_query)
            });
            match planned {
                Ok(planned) => patterns.extend(planned.patterns),
                Err(error) => report.skipped.push((position, error.to_string())),
            }
        }
        let built = self.adaptation.build(&tropism_adapt::BuildRequest { patterns, techniques, pin: request.pin });
        let built = built.map_err(from_adaptation)?;
        (report.tables, report.refusals) = (self.tables()?, built.refusals);
        report.tables.retain(|table| built.tables.contains(&table.id));
        Ok(report)
    }

    pub(crate) fn workload(&self) -> Result<Vec<Shape>, Error> {
        let describe = |info: tropism_adapt::ShapeInfo| {
            let mut shape = Shape::default();
            (shape.sparql, shape.queries, shape.seconds, shape.tables) =
                (info.sparql, info.queries, info.seconds, info.tables);
            shape
        };
        Ok(self.adaptation.workload().map_err(from_adaptation)?.into_iter().map(describe).collect())
    }

    pub(crate) fn history(&self) -> Result<Vec<Decision>, Error> {
        let describe = |info: tropism_adapt::Decision| {
            let mut decision = Decision::default();
            decision.time =
                humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(info.unix_millis)).to_string();
            (decision.action, decision.table, decision.reason) = (info.action.into(), info.table, info.reason);
            (decision.kind, decision.predicates) = (info.definition.kind.into(), info.definition.predicates);
            decision.correlation = info.definition.correlation.map(Into::into);
            decision
        };
        Ok(self.adaptation.history().map_err(from_adaptation)?.into_iter().map(describe).collect())
    }
}
