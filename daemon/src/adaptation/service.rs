//! Starts the advisor, and lets queries feed it and clients steer it.

use std::io::Write;
use std::sync::Arc;

use serde_json::Value;
use tropism_adapt::{AdaptOptions, Adaptation, Built, Mode, SampleQuery, TableRow};
pub(crate) use tropism_adapt::{KindTotals, Technique, Totals};
use tropism_client::{
    BuildReport, BuildRequest, Decision, Error, ErrorKind, QueryTemplate, Request, Shape, Table, TableSample,
};
use tropism_cluster::{ClusterHandle, NodeServices};
use tropism_query::{Format, Options, QueryReport, Rewriter};
use tropism_storage::Store;

use super::cluster_link::{ClusterLink, TaskHost};
use super::describe;
use super::listing::{OwnListing, from_adaptation};
use super::overview::{OtherNodes, Question, RemoteTable, qualified};
use crate::errors::{from_query, from_storage};

/// Every technique, as the `adapt-techniques` setting lists them.
pub(crate) fn all_techniques() -> String {
    Technique::all().into_iter().map(Technique::name).collect::<Vec<_>>().join(",")
}

pub(crate) struct AdaptationSettings {
    pub is_on: bool,
    pub is_advise_only: bool,
    pub techniques: Vec<Technique>,
    /// The bytes for derived tables.
    pub budget: u64,
    /// The bytes of memory for building one.
    pub memory: usize,
}

/// The methods that list or steer tables may block, because in a cluster they ask the other nodes.
pub(crate) struct AdaptationService {
    adaptation: Arc<Adaptation>,
    own: OwnListing,
    others: OtherNodes,
}

impl AdaptationService {
    pub(crate) fn start(store: Arc<Store>, settings: AdaptationSettings) -> Result<Self, Error> {
        let AdaptationSettings { is_on, is_advise_only, techniques, budget, memory } = settings;
        let mode = if is_on { Mode::Background } else { Mode::Off };
        let options = AdaptOptions { mode, techniques, is_advise_only, budget, memory, ..AdaptOptions::default() };
        let adaptation = Adaptation::start(store, options)
            .map_err(|cause| Error::new(ErrorKind::Server, format!("cannot start the advisor: {cause}")))?;
        let adaptation = Arc::new(adaptation);
        let own = OwnListing { adaptation: Arc::clone(&adaptation), is_on };
        Ok(Self { adaptation, own, others: OtherNodes::default() })
    }

    /// What the cluster needs to run parts of other nodes' queries here, within the memory and limits of `options`.
    pub(crate) fn task_host(&self, options: Options) -> Arc<impl NodeServices + use<>> {
        Arc::new(TaskHost { listing: self.own.clone(), options })
    }

    /// Lets the advisor reach the other nodes, once there are any.
    pub(crate) fn link_to_cluster(&self, membership: &Arc<ClusterHandle>) {
        self.adaptation.follow(ClusterLink(Arc::downgrade(membership)));
        self.others.0.get_or_init(|| Arc::downgrade(membership));
    }

    /// The tables that a planner may read.
    pub(crate) fn derived(&self) -> Option<Arc<dyn Rewriter>> {
        self.adaptation.derived()
    }

    /// Whether equal queries that arrive together should run once.
    pub(crate) fn shares_runs(&self) -> bool {
        self.adaptation.shares_runs()
    }

    /// Tells the advisor of a query that has succeeded.
    pub(crate) fn observe(&self, report: QueryReport, request: &Request, options: &Options, format: Format) {
        // A trial runs a query again for the tables that it read.
        let sample = SampleQuery {
            text: if report.used.is_empty() { String::new() } else { request.text.clone() },
            base: request.base.clone(),
            dataset: options.dataset.clone(),
            union_default_graph: options.union_default_graph,
            format: Some(format),
        };
        self.adaptation.observe(report, sample);
    }

    pub(crate) fn totals(&self) -> Totals {
        self.adaptation.totals()
    }

    /// This node's own.
    pub(crate) fn tables(&self) -> Result<Vec<Table>, Error> {
        self.own.tables()
    }

    /// Those of all nodes.
    pub(crate) fn cluster_tables(&self) -> Result<Vec<Table>, Error> {
        let mut tables = self.own.tables()?;
        self.others.complete_tables(&mut tables);
        Ok(tables)
    }

    pub(crate) fn table(&self, id: u64) -> Result<TableSample, Error> {
        let Some(RemoteTable { node, id }) = self.others.locate(id) else { return self.own.table(id) };
        let mut sample: TableSample = self.others.ask(node, &Question::Table { id })?;
        sample.table.id = qualified(node, id);
        Ok(sample)
    }

    /// Those of all nodes.
    pub(crate) fn templates(&self) -> Vec<QueryTemplate> {
        let mut templates = self.own.templates();
        self.others.complete_templates(&mut templates);
        templates
    }

    pub(crate) fn workload(&self) -> Result<Vec<Shape>, Error> {
        Ok(self.adaptation.workload().map_err(from_adaptation)?.into_iter().map(describe::shape).collect())
    }

    pub(crate) fn history(&self) -> Result<Vec<Decision>, Error> {
        Ok(self.adaptation.history().map_err(from_adaptation)?.into_iter().map(describe::decision).collect())
    }

    pub(crate) fn pin_table(&self, id: u64, is_pinned: bool) -> Result<(), Error> {
        match self.others.locate(id) {
            Some(RemoteTable { node, id }) => self.others.ask(node, &Question::Pin { id, is_pinned }),
            None => self.own.pin_table(id, is_pinned),
        }
    }

    pub(crate) fn drop_table(&self, id: u64) -> Result<(), Error> {
        match self.others.locate(id) {
            Some(RemoteTable { node, id }) => self.others.ask(node, &Question::Drop { id }),
            None => self.own.drop_table(id),
        }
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
        let request_for = |patterns, searches, queries| tropism_adapt::BuildRequest {
            patterns,
            searches,
            queries,
            techniques: techniques.clone(),
            pin: request.pin,
        };
        let mut report = BuildReport::default();
        let mut plans = plan_all(request, &plan, &mut report);

        // The patterns that span several nodes get their replicas first.
        let distributed: Vec<_> = plans.iter().flat_map(|plan| plan.spread.clone()).collect();
        let mut replicas = Built::default();
        if !distributed.is_empty() {
            replicas = self
                .adaptation
                .redistribute(&request_for(distributed, Vec::new(), Vec::new()))
                .map_err(from_storage)?;
            // The plans now read the replicas, and so should their tables.
            plans = plan_all(request, &plan, &mut report);
        }
        let searches = plans.iter().flat_map(|plan| &plan.searches).map(|timed| timed.search.clone()).collect();
        let patterns = plans.iter().flat_map(|plan| plan.patterns.clone()).collect();
        let local = self.adaptation.build(&request_for(patterns, searches, plans)).map_err(from_adaptation)?;

        report.tables = self.own.tables()?;
        report.tables.retain(|table| replicas.tables.contains(&table.id) || local.tables.contains(&table.id));
        report.refusals = [replicas.refusals, local.refusals].concat();
        Ok(report)
    }

    /// Writes a group as lines of JSON arrays: first the names of its columns, and then its rows.
    pub(crate) fn write_group(&self, id: u64, out: &mut dyn Write) -> Result<(), Error> {
        if let Some(RemoteTable { node, .. }) = self.others.locate(id) {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("table {id} can be exported only through node {node}, by its id there"),
            ));
        }
        let sample = self.own.table(id)?;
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
