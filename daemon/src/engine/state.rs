//! The parts of a node that every request shares, and the options that a request runs with.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::oneshot;
use tropism_client::rpc::Dialer;
use tropism_client::{Error, ErrorKind, Request, Status};
use tropism_cluster::{ClusterHandle, ClusterSettings};
use tropism_query::{Cancellation, Dataset, Options, PlanCache};
use tropism_storage::{Store, StoreOptions};

use super::remote::AllowedHosts;
use crate::adaptation::service::{AdaptationService, AdaptationSettings};
use crate::config::settings::Config;
use crate::database::access::Database;
use crate::errors::{from_query, from_storage};
use crate::requests::executor::RequestExecutor;
use crate::telemetry::recorder::QueryRecorder;

/// The fields are dropped in this order, when the last request has let go of the engine.
pub(crate) struct Engine {
    pub database: Database,
    pub adaptation: AdaptationService,
    pub requests: RequestExecutor,
    pub recorder: QueryRecorder,
    pub config: Config,
    pub plans: PlanCache,
    /// Names this process to its clients.
    pub instance: String,
    /// The memory, the limits and the HTTP client that all requests share.
    base_options: Options,
    _signals: DropSignals,
}

/// Senders that never send. Their receivers learn when the engine has been dropped, and so the store is closed.
pub(crate) struct DropSignals {
    pub _sweeper: mpsc::Sender<()>,
    pub _node: oneshot::Sender<()>,
}

/// A query or an update, and the dataset that the protocol gave it.
pub(crate) struct SparqlRequest {
    pub request: Request,
    pub dataset: Option<Dataset>,
}

impl From<Request> for SparqlRequest {
    fn from(request: Request) -> Self {
        Self { request, dataset: None }
    }
}

/// How this node connects to the others.
fn peer_dialer(config: &Config) -> Result<Dialer, Error> {
    let read = |path: &Path| {
        std::fs::read(path)
            .map_err(|cause| Error::new(ErrorKind::Invalid, format!("cannot read {}: {cause}", path.display())))
    };
    let authorities = config.tls_ca.as_deref().map(read).transpose()?;
    Dialer::new(config.peer_secret.as_ref().map(|secret| secret.0.as_str()), authorities.as_deref())
}

impl Engine {
    pub(crate) fn open(
        data: &Path,
        config: Config,
        store_options: StoreOptions,
        signals: DropSignals,
    ) -> Result<Arc<Self>, Error> {
        // `tls-ca` and the query log come first, so that a mistake in them creates no store.
        let dialer = peer_dialer(&config)?;
        let recorder =
            QueryRecorder::open(config.query_log.as_deref()).map_err(|cause| Error::new(ErrorKind::Invalid, cause))?;

        let memory = usize::try_from(config.memory).unwrap_or(usize::MAX);
        let store = Arc::new(Store::open(data, &StoreOptions { memory, ..store_options }).map_err(from_storage)?);
        let adaptation_settings = AdaptationSettings {
            is_on: config.adapt,
            is_advise_only: config.adapt_advise_only,
            techniques: config.adapt_techniques.clone(),
            budget: config.adapt_budget,
            memory: memory / 4,
        };
        let adaptation = AdaptationService::start(Arc::clone(&store), adaptation_settings)?;

        // The block cache has the other half of the memory.
        let mut base_options = Options {
            memory: memory / 2,
            spill_limit: config.spill_limit,
            limits: config.limits(),
            ..Options::default()
        };
        let cluster_settings = ClusterSettings {
            replicas: config.replicas,
            log_entries: config.log_entries,
            rebuild_after: config.rebuild_after,
            memory,
            dialer,
        };
        let task_host = adaptation.task_host(base_options.clone());
        let membership = Arc::new(ClusterHandle::new(Arc::clone(&store), task_host, cluster_settings));
        adaptation.link_to_cluster(&membership);
        // Only the node's own requests may fetch from other hosts, and not the tasks that it runs for its peers.
        base_options.remote = Some(Arc::new(AllowedHosts::new(config.allow_hosts.clone())));
        base_options.shared_runs = adaptation.shares_runs().then(Arc::default);

        Ok(Arc::new(Self {
            database: Database::new(store, membership),
            adaptation,
            requests: RequestExecutor::new(config.max_queries, config.slow_query, config.client_timeout),
            recorder,
            plans: PlanCache::new(config.limits()),
            config,
            instance: uuid::Uuid::new_v4().to_string(),
            base_options,
            _signals: signals,
        }))
    }

    /// The options of a request that starts now.
    pub(crate) fn options(&self) -> Options {
        Options {
            union_default_graph: self.config.union_default_graph,
            cancellation: self.deadline(None),
            derived: self.adaptation.derived(),
            ..self.base_options.clone()
        }
    }

    /// The earlier of the node's timeout and a request's own, from now.
    pub(super) fn deadline(&self, own: Option<Duration>) -> Cancellation {
        [self.config.timeout, own].into_iter().flatten().min().map(Cancellation::after).unwrap_or_default()
    }

    /// Checks a request's size, puts its parameters into its text, and starts its deadline.
    pub(super) fn prepare(
        &self,
        SparqlRequest { mut request, dataset }: SparqlRequest,
    ) -> Result<(Request, Options), Error> {
        let max_bytes = usize::try_from(self.config.max_request_size).unwrap_or(usize::MAX);
        if request.text.len() + request.parameters.values().map(String::len).sum::<usize>() > max_bytes {
            return Err(self.too_large());
        }
        if !request.parameters.is_empty() {
            // A parameter that is used many times can make the text outgrow the limit, so that is checked again.
            let parameters = std::mem::take(&mut request.parameters);
            request.text = tropism_query::bind(&request.text, &parameters, max_bytes).map_err(from_query)?;
        }
        let options = self.options();
        let union_default_graph = request.union_default_graph.unwrap_or(options.union_default_graph);
        let cancellation = self.deadline(request.timeout);
        Ok((request, Options { dataset, union_default_graph, cancellation, ..options }))
    }

    pub(crate) fn too_large(&self) -> Error {
        let limit = bytesize::ByteSize(self.config.max_request_size);
        Error::new(ErrorKind::Limit, format!("the request is larger than the node's max-request-size of {limit}"))
    }

    /// Runs `work` on a thread that may block. If the caller stops waiting, `cancellation` is cancelled.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        cancellation: Cancellation,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let engine = Arc::clone(self);
        self.requests.run(cancellation, move || work(&engine)).await
    }

    pub(crate) fn status(&self) -> Status {
        let store = &self.database.store;
        let snapshot = store.snapshot();
        // A member's own snapshot counts only the shards that it holds.
        let (version, quads, terms) = match self.database.running_cluster() {
            Some(cluster) => cluster.totals(),
            None => (snapshot.version(), snapshot.quads(), snapshot.terms()),
        };
        let mut status = Status::default();
        status.version = version.0;
        status.quads = quads;
        status.terms = terms;
        status.predicates = snapshot.tables().len() as u64;
        status.named_graphs = snapshot.named_graphs().rows();
        status.shards = snapshot.shards() as u64;
        status.derived_bytes = self.adaptation.totals().bytes;
        status.live_bytes = store.live_bytes();
        status.disk_bytes = store.disk_bytes();
        status.cache_bytes = store.cache_bytes();
        status.derived_budget = self.config.adapt_budget;
        status
    }
}
