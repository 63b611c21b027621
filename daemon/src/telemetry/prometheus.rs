//! Metrics in Prometheus's text format.

use std::sync::OnceLock;
use std::time::Instant;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tropism_client::{ClusterStatus, Error, Member, Status};

use crate::adaptation::service::{KindTotals, Totals};

/// The histograms' bounds, in seconds.
const BUCKETS: [f64; 12] = [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 60.0];

struct Metric {
    name: &'static str,
    help: &'static str,
    instrument: Instrument,
}

enum Instrument {
    /// It is shown from the start, so that a rate can be taken of it.
    Counter,
    /// It has a series for each value of its labels that has occurred.
    LabelledCounter,
    Histogram,
    /// It is raised and lowered where the work is done.
    Gauge,
    /// It is read from the node at each scrape.
    SampledGauge(fn(&NodeReadings) -> f64),
    /// Likewise, with a series for each kind of derived table.
    GaugeByKind(fn(&KindTotals) -> f64),
}

/// What the gauges are read from.
pub(crate) struct NodeReadings {
    pub status: Status,
    pub adaptation: Totals,
    /// The default for a standalone node.
    pub cluster: ClusterStatus,
    pub running_requests: u64,
}

impl NodeReadings {
    fn own(&self) -> Option<&Member> {
        self.cluster.members.iter().find(|member| member.id == self.cluster.node)
    }

    fn shards_held(&self) -> u64 {
        match self.own() {
            Some(own) => own.shards.len() as u64,
            // A standalone node has no id, and every shard.
            None if self.cluster.node == 0 => self.status.shards,
            None => 0,
        }
    }

    fn is_sick(&self) -> bool {
        self.own().is_some_and(|own| ["damaged", "stale", "stuck"].contains(&own.condition.as_str()))
    }
}

impl Metric {
    const fn new(name: &'static str, help: &'static str, instrument: Instrument) -> Self {
        Self { name, help, instrument }
    }

    const fn counter(name: &'static str, help: &'static str) -> Self {
        Self::new(name, help, Instrument::Counter)
    }

    const fn sampled(name: &'static str, help: &'static str, read: fn(&NodeReadings) -> f64) -> Self {
        Self::new(name, help, Instrument::SampledGauge(read))
    }

    const fn by_kind(name: &'static str, help: &'static str, read: fn(&KindTotals) -> f64) -> Self {
        Self::new(name, help, Instrument::GaugeByKind(read))
    }
}

/// Every metric of a node, whichever crate records it.
const METRICS: &[Metric] = &[
    Metric::counter(
        "tropism_overloads_total",
        "Requests and connections refused because the node had its limit of them",
    ),
    Metric::counter("tropism_sweeps_total", "Times that this node has swept unused terms away"),
    Metric::counter(
        "tropism_reclaim_copied_bytes_total",
        "Bytes of blocks copied so that the volumes they were in could be deleted",
    ),
    Metric::counter("tropism_maintenance_failures_total", "Failed tries to merge commits or to reclaim space"),
    Metric::counter("tropism_refusals_total", "HTTP requests and calls refused for their token, role, host or origin"),
    Metric::counter("tropism_query_log_dropped_total", "Queries that could not be written to the query log"),
    Metric::counter("tropism_direct_queries_total", "Small queries that a member answered with direct calls"),
    Metric::counter("tropism_forwarded_queries_total", "Small queries that another node answered whole"),
    Metric::counter("tropism_exchanges_total", "Requests for join rows sent to other nodes"),
    Metric::counter("tropism_gathered_bytes_total", "Bytes of results sent to the nodes that coordinate queries"),
    Metric::counter("tropism_replica_bytes_total", "Bytes sent to other nodes to build and to patch replicas"),
    Metric::counter("tropism_exchange_bytes_total", "Bytes of join keys and join rows sent to other nodes for queries"),
    Metric::counter("tropism_term_bytes_total", "Bytes of terms fetched from other nodes"),
    Metric::counter("tropism_shard_bytes_total", "Bytes of shards copied from other nodes"),
    Metric::counter("tropism_handoff_bytes_total", "Bytes of missed writes fetched from other nodes"),
    Metric::counter(
        "tropism_rebuilds_total",
        "Times that this node, as leader, has had a dead or sick node's shards rebuilt on others",
    ),
    Metric::counter(
        "tropism_repairs_total",
        "Times that this node, as leader, has had a damaged store repaired from other copies",
    ),
    Metric::counter("tropism_commits_total", "Transactions that changed the store"),
    Metric::counter("tropism_log_syncs_total", "Fsyncs of the write-ahead log; one can serve many commits"),
    Metric::counter("tropism_merges_total", "Merges of recent commits into blocks"),
    Metric::counter("tropism_cache_misses_total", "Blocks and bitmaps that had to be decoded"),
    Metric::counter("tropism_spilled_bytes_total", "Bytes that queries wrote to disk for lack of memory"),
    Metric::new("tropism_spill_bytes", "Bytes that running queries have on disk", Instrument::Gauge),
    Metric::counter("tropism_adapt_patches_total", "Times that a derived table followed some writes"),
    Metric::counter("tropism_adapt_trials_total", "Measurements of what a derived table saves"),
    Metric::counter("tropism_adapt_mismatches_total", "Trials in which a derived table changed an answer"),
    Metric::counter("tropism_plan_cache_hits_total", "Queries whose template did not have to be parsed"),
    Metric::counter("tropism_queries_shared_total", "Queries that took the answer of an equal one which was running"),
    Metric::new(
        "tropism_adapt_view_updates_total",
        "Keys of views that writes have touched, by how each was brought up to date",
        Instrument::LabelledCounter,
    ),
    Metric::counter("tropism_adapt_hits_total", "Uses of a derived table by a query"),
    Metric::new("tropism_request_errors_total", "Requests that failed", Instrument::LabelledCounter),
    Metric::new(
        "tropism_adapt_decisions_total",
        "Derived tables built, declined, evicted and so on, by action",
        Instrument::LabelledCounter,
    ),
    Metric::new("tropism_request_seconds", "The time that requests took", Instrument::Histogram),
    Metric::new("tropism_adapt_build_seconds", "The time that derived tables took to build", Instrument::Histogram),
    Metric::new(
        "tropism_tasks_running",
        "Parts of queries and copies of shards that run here for other nodes",
        Instrument::Gauge,
    ),
    Metric::sampled("tropism_shards_moving", "Copies of shards still to be made in the whole cluster", |node| {
        node.cluster.shards_moving as f64
    }),
    Metric::sampled("tropism_shards_held", "Shards on this node", |node| node.shards_held() as f64),
    Metric::sampled("tropism_shards_at_risk", "Shards with fewer sound live copies than they are to have", |node| {
        node.cluster.shards_at_risk as f64
    }),
    Metric::sampled("tropism_cluster_log_bytes", "Bytes of Raft's log in memory", |node| node.cluster.log_bytes as f64),
    Metric::sampled(
        "tropism_handoff_kept_bytes",
        "Bytes of writes that this node keeps for nodes that missed them",
        |node| node.cluster.handoff_bytes as f64,
    ),
    Metric::sampled("tropism_cluster_is_sick", "Whether this node is damaged, stale or stuck", |node| {
        u8::from(node.is_sick()).into()
    }),
    Metric::sampled("tropism_cluster_nodes", "Members of the cluster", |node| node.cluster.members.len() as f64),
    Metric::sampled("tropism_cluster_nodes_down", "Members that this node cannot reach", |node| {
        node.cluster.members.iter().filter(|member| !member.up).count() as f64
    }),
    Metric::sampled("tropism_cluster_is_leader", "Whether this node leads the cluster", |node| {
        u8::from(node.own().is_some_and(|own| own.role == "leader")).into()
    }),
    Metric::sampled("tropism_cluster_lag", "Entries of the log that this node has yet to apply", |node| {
        node.own().map_or(0, |own| own.lag) as f64
    }),
    Metric::sampled("tropism_version", "The number of the latest commit", |node| node.status.version as f64),
    Metric::sampled("tropism_quads", "Quads in all graphs", |node| node.status.quads as f64),
    Metric::sampled("tropism_terms", "Terms in the dictionary", |node| node.status.terms as f64),
    Metric::sampled("tropism_live_bytes", "Bytes of the blocks in use", |node| node.status.live_bytes as f64),
    Metric::sampled("tropism_disk_bytes", "Bytes of the store's files, without a member's Raft files", |node| {
        node.status.disk_bytes as f64
    }),
    Metric::sampled("tropism_cache_bytes", "Bytes in the block cache", |node| node.status.cache_bytes as f64),
    Metric::sampled("tropism_adapt_bytes", "Bytes of derived tables and replicas", |node| node.adaptation.bytes as f64),
    Metric::sampled("tropism_adapt_budget_bytes", "The most bytes that those may take", |node| {
        node.status.derived_budget as f64
    }),
    Metric::sampled("tropism_requests_running", "Requests that this node is working on", |node| {
        node.running_requests as f64
    }),
    Metric::sampled("tropism_adapt_tables", "Derived tables", |node| node.adaptation.tables as f64),
    Metric::sampled("tropism_adapt_shapes", "Shapes that the monitor remembers", |node| node.adaptation.shapes as f64),
    Metric::sampled("tropism_adapt_linked_predicates", "Predicates that the summary graph links", |node| {
        node.adaptation.summary_predicates as f64
    }),
    Metric::sampled("tropism_adapt_saved_seconds", "The time that the present derived tables have saved", |node| {
        node.adaptation.saved_seconds
    }),
    Metric::by_kind("tropism_adapt_kind_tables", "Derived tables, by kind", |kind| kind.tables as f64),
    Metric::by_kind("tropism_adapt_kind_bytes", "Bytes of derived tables, by kind", |kind| kind.bytes as f64),
    Metric::by_kind("tropism_adapt_kind_hits", "Uses of the present derived tables, by kind", |kind| kind.hits as f64),
    Metric::by_kind("tropism_adapt_kind_saved_seconds", "The time that those have saved, by kind", |kind| {
        kind.saved_seconds
    }),
    Metric::by_kind(
        "tropism_adapt_kind_maintenance_seconds",
        "The time that those have taken to follow writes, by kind",
        |kind| kind.maintenance_seconds,
    ),
];

/// The process's recorder. There is none if the embedding program has installed its own, which then gets the metrics.
pub(crate) fn recorder() -> Option<&'static PrometheusHandle> {
    static RECORDER: OnceLock<Option<PrometheusHandle>> = OnceLock::new();
    RECORDER.get_or_init(install).as_ref()
}

fn install() -> Option<PrometheusHandle> {
    let handle = PrometheusBuilder::new().set_buckets(&BUCKETS).ok()?.install_recorder().ok()?;
    for &Metric { name, help, ref instrument } in METRICS {
        match instrument {
            Instrument::Counter => {
                describe_counter!(name, help);
                counter!(name).increment(0);
            }
            Instrument::LabelledCounter => describe_counter!(name, help),
            Instrument::Histogram => describe_histogram!(name, help),
            Instrument::Gauge => {
                describe_gauge!(name, help);
                gauge!(name).set(0);
            }
            // `render` describes these, so that an embedding program's recorder gets the descriptions too.
            Instrument::SampledGauge(_) | Instrument::GaugeByKind(_) => {}
        }
    }
    // An alert on the first failure needs a sample from before it.
    for operation in ["query", "update", "load", "store"] {
        for cause in ["server", "indoubt"] {
            counter!("tropism_request_errors_total", "kind" => operation, "cause" => cause).increment(0);
        }
    }
    Some(handle)
}

/// Records a finished request, and passes its outcome on.
pub(crate) fn measure<T>(operation: &'static str, started: Instant, outcome: Result<T, Error>) -> Result<T, Error> {
    histogram!("tropism_request_seconds", "kind" => operation).record(started.elapsed());
    if let Err(error) = &outcome {
        let cause = format!("{:?}", error.kind()).to_lowercase();
        counter!("tropism_request_errors_total", "kind" => operation, "cause" => cause).increment(1);
    }
    outcome
}

pub(crate) fn render(node: &NodeReadings) -> String {
    for &Metric { name, help, ref instrument } in METRICS {
        match instrument {
            Instrument::SampledGauge(read) => gauge!(name).set(read(node)),
            Instrument::GaugeByKind(read) => {
                node.adaptation.kinds.iter().for_each(|kind| gauge!(name, "kind" => kind.kind).set(read(kind)));
            }
            _ => continue,
        }
        describe_gauge!(name, help);
    }
    recorder().map(PrometheusHandle::render).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_a_row_for_every_metric() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/metrics.md")).unwrap();
        let has_row = |name: &str| manual.lines().any(|line| line.starts_with(&format!("| `{name}`")));
        let missing: Vec<_> = METRICS.iter().map(|metric| metric.name).filter(|name| !has_row(name)).collect();
        assert!(missing.is_empty(), "docs/metrics.md lacks {missing:?}");
    }
}
