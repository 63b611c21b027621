//! Metrics in Prometheus's text format.

use std::sync::OnceLock;
use std::time::Instant;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tropism_adapt::Totals;
use tropism_client::{ClusterStatus, Error, Status};

const BUCKETS: [f64; 12] = [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 60.0];

/// These are shown from the start, so that a rate can be taken of each.
const COUNTERS: [(&str, &str); 22] = [
    ("tropism_overloads_total", "Requests and connections refused because the node had its limit of them"),
    ("tropism_sweeps_total", "Times that this node has swept unused terms away"),
    ("tropism_reclaim_copied_bytes_total", "Bytes of blocks copied so that the volumes they were in could be deleted"),
    ("tropism_maintenance_failures_total", "Failed tries to merge commits or to reclaim space"),
    ("tropism_refusals_total", "HTTP requests and calls refused for their token, role, host or origin"),
    ("tropism_query_log_dropped_total", "Queries that could not be written to the query log"),
    ("tropism_exchanges_total", "Requests for join rows sent to other nodes"),
    ("tropism_gathered_bytes_total", "Bytes of results sent to the nodes that coordinate queries"),
    ("tropism_replica_bytes_total", "Bytes sent to other nodes to build and to patch replicas"),
    ("tropism_exchange_bytes_total", "Bytes of join keys and join rows sent to other nodes for queries"),
    ("tropism_term_bytes_total", "Bytes of terms fetched from other nodes"),
    ("tropism_shard_bytes_total", "Bytes of shards copied from other nodes"),
    ("tropism_handoff_bytes_total", "Bytes of missed writes fetched from other nodes"),
    (
        "tropism_rebuilds_total",
        "Times that this node, as leader, has had a dead or sick node's shards rebuilt on others",
    ),
    ("tropism_repairs_total", "Times that this node, as leader, has had a damaged store repaired from other copies"),
    ("tropism_commits_total", "Transactions that changed the store"),
    ("tropism_log_syncs_total", "Fsyncs of the commit log; one can serve many commits"),
    ("tropism_merges_total", "Merges of recent commits into blocks"),
    ("tropism_cache_misses_total", "Blocks and bitmaps that had to be decoded"),
    ("tropism_adapt_patches_total", "Times that a derived table followed some writes"),
    ("tropism_adapt_trials_total", "Measurements of what a derived table saves"),
    ("tropism_adapt_hits_total", "Uses of a derived table by a query"),
];

/// The process's recorder. There is none if the embedding program has installed its own, which then gets the metrics.
pub(crate) fn recorder() -> Option<&'static PrometheusHandle> {
    static RECORDER: OnceLock<Option<PrometheusHandle>> = OnceLock::new();
    let install = || {
        let handle = PrometheusBuilder::new().set_buckets(&BUCKETS).ok()?.install_recorder().ok()?;
        for (name, help) in COUNTERS {
            describe_counter!(name, help);
            counter!(name).increment(0);
        }
        describe_gauge!("tropism_tasks_running", "Parts of queries and copies of shards that run here for other nodes");
        gauge!("tropism_tasks_running").set(0);
        describe_histogram!("tropism_request_seconds", "The time that requests took");
        describe_counter!("tropism_request_errors_total", "Requests that failed");
        // An alert on the first failure needs a sample from before it.
        for (kind, cause) in
            ["query", "update", "load", "store"].into_iter().flat_map(|kind| [(kind, "server"), (kind, "indoubt")])
        {
            counter!("tropism_request_errors_total", "kind" => kind, "cause" => cause).increment(0);
        }
        describe_counter!(
            "tropism_adapt_decisions_total",
            "Derived tables built, declined, evicted and so on, by action"
        );
        describe_histogram!("tropism_adapt_build_seconds", "The time that derived tables took to build");
        Some(handle)
    };
    RECORDER.get_or_init(install).as_ref()
}

/// Records a finished request, and passes its outcome on.
pub(crate) fn measure<T>(kind: &'static str, started: Instant, outcome: Result<T, Error>) -> Result<T, Error> {
    histogram!("tropism_request_seconds", "kind" => kind).record(started.elapsed());
    if let Err(error) = &outcome {
        counter!("tropism_request_errors_total", "kind" => kind, "cause" => format!("{:?}", error.kind()).to_lowercase()).increment(1);
    }
    outcome
}

pub(crate) fn render(status: &Status, adaptation: Totals, cluster: &ClusterStatus, running: u64) -> String {
    let own = cluster.members.iter().find(|member| member.id == cluster.node);
    for (name, help, value) in [
        ("tropism_shards_moving", "Copies of shards still to be made in the whole cluster", cluster.shards_moving),
        (
            "tropism_shards_held",
            "Shards on this node",
            own.map_or(status.shards * u64::from(cluster.node == 0), |own| own.shards.len() as u64),
        ),
        ("tropism_shards_at_risk", "Shards with fewer sound live copies than they are to have", cluster.shards_at_risk),
        ("tropism_cluster_log_bytes", "Bytes of Raft's log in memory", cluster.log_bytes),
        (
            "tropism_handoff_kept_bytes",
            "Bytes of writes that this node keeps for nodes that missed them",
            cluster.handoff_bytes,
        ),
        (
            "tropism_cluster_is_sick",
            "Whether this node is damaged, stale or stuck",
            own.is_some_and(|own| ["damaged", "stale", "stuck"].contains(&own.condition.as_str())).into(),
        ),
        ("tropism_cluster_nodes", "Members of the cluster", cluster.members.len() as u64),
        (
            "tropism_cluster_nodes_down",
            "Members that this node cannot reach",
            cluster.members.iter().filter(|member| !member.up).count() as u64,
        ),
        (
            "tropism_cluster_is_leader",
            "Whether this node leads the cluster",
            own.is_some_and(|own| own.role == "leader").into(),
        ),
        ("tropism_cluster_lag", "Entries of the log that this node has yet to apply", own.map_or(0, |own| own.lag)),
        ("tropism_version", "The number of the latest commit", status.version),
        ("tropism_quads", "Quads in all graphs", status.quads),
        ("tropism_terms", "Terms in the dictionary", status.terms),
        ("tropism_live_bytes", "Bytes of the blocks in use", status.live_bytes),
        ("tropism_disk_bytes", "Bytes of the store's files", status.disk_bytes),
        ("tropism_cache_bytes", "Bytes in the block cache", status.cache_bytes),
        ("tropism_adapt_bytes", "Bytes of derived tables and replicas", adaptation.bytes),
        ("tropism_adapt_budget_bytes", "The most bytes that those may take", status.derived_budget),
        ("tropism_requests_running", "Requests that this node is working on", running),
        ("tropism_adapt_tables", "Derived tables", adaptation.tables),
        ("tropism_adapt_shapes", "Shapes that the monitor remembers", adaptation.shapes),
        ("tropism_adapt_linked_predicates", "Predicates that the summary graph links", adaptation.summary_predicates),
    ] {
        describe_gauge!(name, help);
        gauge!(name).set(value as f64);
    }
    describe_gauge!("tropism_adapt_saved_seconds", "The time that the present derived tables have saved");
    gauge!("tropism_adapt_saved_seconds").set(adaptation.saved_seconds);
    recorder().map(PrometheusHandle::render).unwrap_or_default()
}
