//! Adaptation as clients see and steer it. All of it may block.

use std::time::{Duration, UNIX_EPOCH};

use tropism_adapt::{NodeInfo, ReplicaInfo, TableInfo, Technique};
use tropism_client::{
    BuildReport, BuildRequest, Decision, Error, ErrorKind, Replica, ReplicaPart, Shape, Table, TableSample,
};
use tropism_query::{Query, Report};

use crate::access::Source;
use crate::engine::Engine;
use crate::errors::{from_adaptation, from_query, from_storage};

fn describe_replica(info: ReplicaInfo) -> Replica {
    let part = |NodeInfo { node, rows, bytes, hits }| {
        let mut part = ReplicaPart::default();
        part.node = node;
        part.rows = rows;
        part.bytes = bytes;
        part.hits = hits;
        part
    };
    let mut replica = Replica::default();
    replica.tree = info.tree;
    replica.core = info.core;
    replica.saved_bytes = info.saved_bytes;
    replica.nodes = info.nodes.into_iter().map(part).collect();
    replica
}

impl Engine {
    fn describe(&self, info: TableInfo) -> Table {
        let mut table = Table::default();
        let definition = info.definition;
        table.id = info.id;
        table.kind = definition.kind.into();
        table.form = info.form.into();
        table.predicates = definition.predicates;
        table.definition = definition.sparql;
        table.correlation = definition.correlation.map(Into::into);
        table.state =
            [["off", "off"], ["stale", "ready"]][usize::from(self.config.adapt)][usize::from(info.is_ready)].into();
        table.rows = info.rows;
        table.selectivity = info.selectivity;
        table.bytes = info.bytes;
        table.hits = info.hits;
        table.pinned = info.is_pinned;
        table.saved_seconds = info.saved_seconds;
        table.reason = info.reason;
        table.replica = info.replica.map(describe_replica);
        table
    }

    pub(crate) fn tables(&self) -> Result<Vec<Table>, Error> {
        Ok(self.adaptation.tables().map_err(from_adaptation)?.into_iter().map(|info| self.describe(info)).collect())
    }

    pub(crate) fn table(&self, id: u64) -> Result<TableSample, Error> {
        let (info, mut rows) = self.adaptation.table(id).map_err(from_adaptation)?;
        let mut sample = TableSample::default();
        sample.table = self.describe(info);
        sample.columns = rows.remove(0);
        sample.rows = rows;
        Ok(sample)
    }

    fn plan_all(&self, request: &BuildRequest, source: &Source, report: &mut BuildReport) -> Vec<Report> {
        report.skipped.clear();
        let plan = |(position, query): (u64, &tropism_client::Request)| {
            let planned = self.accept(query.clone().into()).and_then(|(query, mut options)| {
                let snapshot = source.open(&mut options)?;
                Query::parse_within(&query.text, query.base.as_deref(), &options.limits)
                    .and_then(|query| query.plan(&snapshot, &options))
                    .map_err(from_query)
            });
            planned.map_err(|error| report.skipped.push((position, error.to_string()))).ok()
        };
        (0..).zip(&request.queries).filter_map(plan).collect()
    }

    pub(crate) fn build_tables(&self, request: BuildRequest, source: &Source) -> Result<BuildReport, Error> {
        let techniques = request.techniques.as_deref().map(Technique::parse_list).transpose();
        let techniques =
            techniques.map_err(|wanted| Error::new(ErrorKind::Invalid, format!("the techniques must be {wanted}")))?;
        let asking =
            |patterns| tropism_adapt::BuildRequest { patterns, techniques: techniques.clone(), pin: request.pin };
        let mut report = BuildReport::default();
        let mut planned = self.plan_all(&request, source, &mut report);
        let spread: Vec<_> = planned.iter().flat_map(|planned| planned.spread.clone()).collect();
        let mut built = tropism_adapt::Built::default();
        if !spread.is_empty() {
            built = self.adaptation.redistribute(&asking(spread)).map_err(from_storage)?;
            // The plans now read the replicas, and so should their tables.
            planned = self.plan_all(&request, source, &mut report);
        }
        let own = self
            .adaptation
            .build(&asking(planned.into_iter().flat_map(|planned| planned.patterns).collect()))
            .map_err(from_adaptation)?;
        built.tables.extend(own.tables);
        report.tables = self.tables()?;
        report.refusals = [built.refusals, own.refusals].concat();
        report.tables.retain(|table| built.tables.contains(&table.id));
        Ok(report)
    }

    pub(crate) fn workload(&self) -> Result<Vec<Shape>, Error> {
        let describe = |info: tropism_adapt::ShapeInfo| {
            let mut shape = Shape::default();
            shape.sparql = info.sparql;
            shape.queries = info.queries;
            shape.seconds = info.seconds;
            shape.tables = info.tables;
            (shape.exchange_bytes, shape.exchange_seconds) =
                info.exchanged.map(|cost| (cost.bytes, cost.seconds)).unzip();
            shape
        };
        Ok(self.adaptation.workload().map_err(from_adaptation)?.into_iter().map(describe).collect())
    }

    pub(crate) fn history(&self) -> Result<Vec<Decision>, Error> {
        let describe = |info: tropism_adapt::Decision| {
            let mut decision = Decision::default();
            decision.time =
                humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(info.unix_millis)).to_string();
            decision.action = info.action.into();
            decision.table = info.table;
            decision.reason = info.reason;
            decision.kind = info.definition.kind.into();
            decision.predicates = info.definition.predicates;
            decision.correlation = info.definition.correlation.map(Into::into);
            decision
        };
        Ok(self.adaptation.history().map_err(from_adaptation)?.into_iter().map(describe).collect())
    }
}
