//! Runs requests against the store. Nothing here knows how they arrived.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{oneshot, watch};
use tropism_adapt::{AdaptOptions, Adaptation, Mode, Sample};
use tropism_client::{Changes, Error, ErrorKind, Request, Status};
use tropism_query::{Cancellation, Dataset, Options, Query, Remote, Report, Update};
use tropism_storage::{Store, StoreOptions};

use crate::errors::{crashed, from_query, from_storage};
use crate::remote::AllowedHosts;
use crate::stream::{self, CancelOnDrop, Output};
use crate::{Config, negotiate, telemetry};

/// A longer query is not even parsed on a thread that serves connections.
const LONGEST_IN_PLACE: usize = 4 << 10;

pub(crate) struct Engine {
    pub adaptation: Adaptation,
    pub store: Arc<Store>,
    pub config: Config,
    remote: Arc<dyn Remote>,
    /// Turns true when the node starts to close.
    pub closing: watch::Sender<bool>,
    /// Dropped last, which tells the node that the store is closed.
    _alive: oneshot::Sender<()>,
}

/// A request, and the dataset that the protocol gave it.
pub(crate) struct Job {
    pub request: Request,
    pub dataset: Option<Dataset>,
}

impl From<Request> for Job {
    fn from(request: Request) -> Self {
        Self { request, dataset: None }
    }
}

impl Engine {
    pub(crate) fn open(data: &Path, config: Config, create: bool, alive: oneshot::Sender<()>) -> Result<Self, Error> {
        let memory = usize::try_from(config.memory).unwrap_or(usize::MAX);
        let store = Arc::new(
            Store::open(data, &StoreOptions { memory, create, ..StoreOptions::default() }).map_err(from_storage)?,
        );
        let options = AdaptOptions {
            mode: if config.adapt { Mode::Background } else { Mode::Off },
            techniques: config.adapt_techniques.clone(),
            budget: config.adapt_budget,
            memory: memory / 4,
            ..AdaptOptions::default()
        };
        let adaptation = Adaptation::start(Arc::clone(&store), options);
        let adaptation =
            adaptation.map_err(|cause| Error::new(ErrorKind::Server, format!("cannot start the advisor: {cause}")))?;
        let remote = Arc::new(AllowedHosts::new(config.allow_hosts.clone()));
        Ok(Self { adaptation, store, config, remote, closing: watch::Sender::new(false), _alive: alive })
    }

    /// The options of a request that starts now.
    pub(crate) fn options(&self) -> Options {
        Options {
            dataset: None,
            union_default_graph: self.config.union_default_graph,
            memory: usize::try_from(self.config.memory / 2).unwrap_or(usize::MAX),
            cancellation: self.config.timeout.map(Cancellation::after).unwrap_or_default(),
            derived: self.adaptation.derived(),
            remote: Some(Arc::clone(&self.remote)),
        }
    }

    pub(crate) fn accept(&self, job: Job) -> Result<(Request, Options), Error> {
        if job.request.text.len() as u64 > self.config.max_request_size {
            return Err(self.too_large());
        }
        let options = self.options();
        let union_default_graph = job.request.union_default_graph.unwrap_or(options.union_default_graph);
        let timeout = [self.config.timeout, job.request.timeout].into_iter().flatten().min();
        let cancellation = timeout.map(Cancellation::after).unwrap_or_default();
        Ok((job.request, Options { dataset: job.dataset, union_default_graph, cancellation, ..options }))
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
        let (engine, _cancel) = (Arc::clone(self), CancelOnDrop(cancellation));
        tokio::task::spawn_blocking(move || work(&engine)).await.map_err(|_| crashed())?
    }

    /// Starts a query, and waits for the first bytes of its result or for its failure.
    ///
    /// With `in_place`, a small one runs on the caller's thread. Waking another and being woken by it would take as
    /// long as the query does.
    pub(crate) async fn query(self: &Arc<Self>, job: Job, accept: String, in_place: bool) -> Result<Output, Error> {
        let ((request, options), engine, started) = (self.accept(job)?, Arc::clone(self), Instant::now());
        let prepare = move |request: &Request| {
            let query = Query::parse(&request.text, request.base.as_deref()).map_err(from_query)?;
            Ok((negotiate::choose(&accept, query.form().formats())?, query))
        };
        let prepared = (in_place && request.text.len() <= LONGEST_IN_PLACE).then(|| prepare(&request));
        if let Some(Ok((format, query))) = &prepared
            && let Some((result, report)) = query.run_if_small(&self.store.snapshot(), &options, *format)
        {
            self.observe(report, request, options);
            return telemetry::measure(
                "query",
                started,
                Ok(Output { format: *format, first: result.into(), rest: None }),
            );
        }
        let cancellation = options.cancellation.clone();
        let run = move |out: &mut stream::Writer| {
            let (format, query) = prepared.unwrap_or_else(|| prepare(&request))?;
            let report =
                query.run(&engine.store.snapshot(), &options, format, out.start(format)).map_err(from_query)?;
            engine.observe(report, request, options);
            Ok(())
        };
        stream::produce(cancellation, move |out| telemetry::measure("query", started, run(out))).await
    }

    fn observe(&self, report: Report, Request { text, base, .. }: Request, options: Options) {
        let Options { dataset, union_default_graph, .. } = options;
        self.adaptation.observe(report, Sample { text, base, dataset, union_default_graph });
    }

    pub(crate) async fn explain(self: &Arc<Self>, job: Job, analyze: bool) -> Result<String, Error> {
        let (request, options) = self.accept(job)?;
        self.blocking(options.cancellation.clone(), move |engine| {
            let query = Query::parse(&request.text, request.base.as_deref());
            query.and_then(|query| query.explain(&engine.store.snapshot(), &options, analyze)).map_err(from_query)
        })
        .await
    }

    pub(crate) async fn update(self: &Arc<Self>, job: Job) -> Result<Changes, Error> {
        let ((request, options), started) = (self.accept(job)?, Instant::now());
        let done = self.blocking(options.cancellation.clone(), move |engine| {
            let update = Update::parse(&request.text, request.base.as_deref());
            update.and_then(|update| update.run(&engine.store, &options)).map_err(from_query)
        });
        let done = telemetry::measure("update", started, done.await)?;
        let mut changes = Changes::default();
        (changes.added, changes.removed) = (done.added, done.removed);
        Ok(changes)
    }

    pub(crate) fn status(&self) -> Status {
        let (snapshot, mut status) = (self.store.snapshot(), Status::default());
        (status.version, status.quads, status.terms) = (snapshot.version().0, snapshot.quads(), snapshot.terms());
        (status.predicates, status.named_graphs) = (snapshot.tables().len() as u64, snapshot.named_graphs().rows());
        (status.shards, status.derived_bytes) = (snapshot.shards() as u64, self.adaptation.totals().bytes);
        (status.live_bytes, status.disk_bytes) = (self.store.live_bytes(), self.store.disk_bytes());
        status.cache_bytes = self.store.cache_bytes();
        status
    }

    /// Completes when the node starts to close.
    pub(crate) fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut closing = self.closing.subscribe();
        async move { _ = closing.wait_for(|closing| *closing).await }
    }
}
