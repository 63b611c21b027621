//! Starts the advisor, and lets queries feed it and clients steer it.

use std::io::Write;
use std::sync::Arc;

use serde_json::Value;
use tropism_adapt::{AdaptOptions, Adaptation, Built, Mode, SampleQuery, TableExcerpt, TableRow};
pub(crate) use tropism_adapt::{KindTotals, Technique, Totals};
use tropism_client::{BuildReport, BuildRequest, Decision, Error, ErrorKind, Request, Shape, Table, TableSample};
use tropism_cluster::{ClusterHandle, NodeServices};
use tropism_query::{Options, QueryReport, Rewriter};
use tropism_storage::Store;

use super::cluster_link::{ClusterLink, TaskHost};
use super::describe;
use crate::errors::{from_query, from_storage};

/// Every technique, as the `adapt-techniques` setting lists them.
pub(crate) fn all_techniques() -> String {
    Technique::all().into_iter().map(Technique::name).collect::<Vec<_>>().join(",")
}

fn from_adaptation(error: tropism_adapt::Error) -> Error {
    match error {
        tropism_adapt::Error::Storage(error) => from_storage(error),
        tropism_adapt::Error::NoTable(_) | tropism_adapt::Error::Off => Error::new(ErrorKind::Invalid, error),
    }
}

pub(crate) struct AdaptationSettings {
    pub is_on: bool,
    pub techniques: Vec<Technique>,
    /// The bytes of disk for derived tables.
    pub budget: u64,
    /// The bytes of memory for building one.
    pub memory: usize,
}

/// The methods that list or steer tables may block, because in a cluster they ask the other nodes.
pub(crate) struct AdaptationService {
    adaptation: Arc<Adaptation>,
    is_on: bool,
}

impl AdaptationService {
    pub(crate) fn start(store: Arc<Store>, settings: AdaptationSettings) -> Result<Self, Error> {
        let AdaptationSettings { is_on, techniques, budget, memory } = settings;
        let mode = if is_on { Mode::Background } else { Mode::Off };
        let options = AdaptOptions { mode, techniques, budget, memory, ..AdaptOptions::default() };
        let adaptation = Adaptation::start(store, options)
            .map_err(|cause| Error::new(ErrorKind::Server, format!("cannot start the advisor: {cause}")))?;
        Ok(Self { adaptation: Arc::new(adaptation), is_on })
    }

    /// What the cluster needs to run parts of other nodes' queries here, within the memory and limits of `options`.
    pub(crate) fn task_host(&self, options: Options) -> Arc<impl NodeServices + use<>> {
        Arc::new(TaskHost { adaptation: Arc::clone(&self.adaptation), options })
    }

    /// Lets the advisor reach the other nodes, once there are any.
    pub(crate) fn link_to_cluster(&self, membership: &Arc<ClusterHandle>) {
        self.adaptation.follow(ClusterLink(Arc::downgrade(membership)));
    }

    /// The tables that a planner may read.
    pub(crate) fn derived(&self) -> Option<Arc<dyn Rewriter>> {
        self.adaptation.derived()
    }

    /// Tells the advisor of a query that has succeeded.
    pub(crate) fn observe(&self, report: QueryReport, request: &Request, options: &Options) {
        // A trial runs a query again to measure the tables that it read. Only this node goes without them, which shows
        // in a query that waits for its scan, and is lost in the round trips of a mere join.
        let suits_a_trial = !report.used.is_empty() && (options.peers.is_none() || !report.searches.is_empty());
        let sample = SampleQuery {
            text: if suits_a_trial { request.text.clone() } else { String::new() },
            base: request.base.clone(),
            dataset: options.dataset.clone(),
            union_default_graph: options.union_default_graph,
        };
        self.adaptation.observe(report, sample);
    }

    pub(crate) fn totals(&self) -> Totals {
        self.adaptation.totals()
    }

    pub(crate) fn tables(&self) -> Result<Vec<Table>, Error> {
        let tables = self.adaptation.tables().map_err(from_adaptation)?;
        Ok(tables.into_iter().map(|info| describe::table(info, self.is_on)).collect())
    }

    pub(crate) fn table(&self, id: u64) -> Result<TableSample, Error> {
        let TableExcerpt { table, columns, rows } = self.adaptation.table(id).map_err(from_adaptation)?;
        let mut sample = TableSample::default();
        sample.table = describe::table(table, self.is_on);
        sample.columns = columns;
        sample.rows = rows;
        Ok(sample)
    }

    pub(crate) fn workload(&self) -> Result<Vec<Shape>, Error> {
        Ok(self.adaptation.workload().map_err(from_adaptation)?.into_iter().map(describe::shape).collect())
    }

    pub(crate) fn history(&self) -> Result<Vec<Decision>, Error> {
        Ok(self.adaptation.history().map_err(from_adaptation)?.into_iter().map(describe::decision).collect())
    }

    pub(crate) fn pin_table(&self, id: u64, is_pinned: bool) -> Result<(), Error> {
        self.adaptation.pin(id, is_pinned).map_err(from_adaptation)
    }

    pub(crate) fn drop_table(&self, id: u64) -> Result<(), Error> {
        self.adaptation.drop_table(id).map_err(from_adaptation)
    }

    /// Builds the tables that some queries would use. `plan` plans a query without running it.
    pub(crate) fn build_tables(
        &self,
        request: &BuildRequest,
        plan: impl Fn(&Request) -> Result<QueryReport, Error>,
    ) -> Result<BuildReport, Error> {
        let techniques = request.techniques.as_deref().map(Technique::parse_list).transpose();
        let techniques =
            techniques.map_err(|wanted| Error::new(ErrorKind::Invalid, format!("the techniques must be {wanted}")))?;
        let request_for = |patterns, searches| tropism_adapt::BuildRequest {
            patterns,
            searches,
            techniques: techniques.clone(),
            pin: request.pin,
        };
        let mut report = BuildReport::default();
        let mut plans = plan_all(request, &plan, &mut report);

        // The patterns that span several nodes get their replicas first.
        let distributed: Vec<_> = plans.iter().flat_map(|plan| plan.spread.clone()).collect();
        let mut replicas = Built::default();
        if !distributed.is_empty() {
            replicas = self.adaptation.redistribute(&request_for(distributed, Vec::new())).map_err(from_storage)?;
            // The plans now read the replicas, and so should their tables.
            plans = plan_all(request, &plan, &mut report);
        }
        let searches = plans.iter().flat_map(|plan| &plan.searches).map(|timed| timed.search.clone()).collect();
        let patterns = plans.into_iter().flat_map(|plan| plan.patterns).collect();
        let local = self.adaptation.build(&request_for(patterns, searches)).map_err(from_adaptation)?;

        report.tables = self.tables()?;
        report.tables.retain(|table| replicas.tables.contains(&table.id) || local.tables.contains(&table.id));
        report.refusals = [replicas.refusals, local.refusals].concat();
        Ok(report)
    }

    /// Writes a group as lines of JSON arrays: first the names of its columns, and then its rows.
    pub(crate) fn write_group(&self, id: u64, out: &mut dyn Write) -> Result<(), Error> {
        let sample = self.table(id)?;
        if sample.table.kind != "group" {
            return Err(Error::new(ErrorKind::Invalid, format!("table {id} is not a group")));
        }
        let mut written = writeln!(out, "{}", Value::from(sample.columns));
        // The visit ends at the first row that cannot be written.
        let write_row = |TableRow { terms, cells, matches }| {
            let cells = cells.into_iter().map(|cell| cell.values.into());
            let row: Value = terms.into_iter().map(Value::from).chain(cells).chain(matches.map(Value::from)).collect();
            if written.is_ok() {
                written = writeln!(out, "{row}");
            }
            written.is_ok()
        };
        self.adaptation.each_row(id, write_row).map_err(from_adaptation)?;
        written.map_err(|error| from_query(error.into()))
    }
}

/// The plans of the queries that have one. The others are listed in `report`, in place of any earlier list.
fn plan_all(
    request: &BuildRequest,
    plan: impl Fn(&Request) -> Result<QueryReport, Error>,
    report: &mut BuildReport,
) -> Vec<QueryReport> {
    report.skipped.clear();
    let mut plans = Vec::new();
    for (position, query) in (0..).zip(&request.queries) {
        match plan(query) {
            Ok(planned) => plans.push(planned),
            Err(error) => report.skipped.push((position, error.to_string())),
        }
    }
    plans
}
