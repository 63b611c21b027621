//! Runs requests against the store. Nothing here knows how they arrived.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use futures::FutureExt;
use tokio::sync::{oneshot, watch};
use tropism_adapt::{AdaptOptions, Adaptation, Mode, Sample};
use tropism_client::rpc::Dialer;
use tropism_client::{Error, ErrorKind, Request, Status};
use tropism_cluster::{Cluster, Seat, Settings};
use tropism_query::{CancelOnDrop, Cancellation, Dataset, Format, Options, Query, Report};
use tropism_storage::{Store, StoreOptions, Version};

use crate::access::Source;
use crate::activity::Activity;
use crate::admission::{Place, Places};
use crate::errors::{crashed, from_query, from_storage};
use crate::fellows::{Membership, Worker};
use crate::query_log::QueryLog;
use crate::remote::AllowedHosts;
use crate::stream::Output;
use crate::timeline::Timeline;
use crate::{Config, negotiate, sweep, telemetry};

/// A longer query is not even parsed on a thread that serves connections.
const LONGEST_IN_PLACE: usize = 4 << 10;
/// How often a request is run in a cluster whose nodes fail under it.
pub(crate) const TRIES: usize = 3;
const READY_WITHIN: Duration = Duration::from_secs(1);

pub(crate) struct Engine {
    pub seat: Arc<Seat>,
    /// Names this process to its clients.
    pub instance: String,
    /// Whether a stopped member that lacks some of the data may be dumped and backed up.
    pub allows_partial_export: AtomicBool,
    pub adaptation: Arc<Adaptation>,
    pub store: Arc<Store>,
    pub config: Config,
    pub activity: Arc<Activity>,
    pub timeline: Timeline,
    query_log: Option<QueryLog>,
    /// What all requests share.
    shared: Options,
    pub readers: Places,
    pub writers: Places,
    /// Dropping it ends the thread that sweeps.
    _sweeper: mpsc::Sender<()>,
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

/// A query that may have to be run more than once.
struct Asked {
    request: Request,
    options: Options,
    started: Instant,
    prepare: Box<dyn Fn(&Request) -> Prepared + Send + Sync>,
    prepared: OnceLock<Prepared>,
    _place: Place,
}

type Prepared = Result<(Format, Query), Error>;

impl From<Request> for Job {
    fn from(request: Request) -> Self {
        Self { request, dataset: None }
    }
}

impl Engine {
    pub(crate) fn open(
        data: &Path,
        config: Config,
        opening: StoreOptions,
        alive: oneshot::Sender<()>,
    ) -> Result<Arc<Self>, Error> {
        let unusable = |cause: std::io::Error| Error::new(ErrorKind::Invalid, cause);
        let read = |path: &PathBuf| {
            std::fs::read(path)
                .map_err(|cause| unusable(std::io::Error::other(format!("cannot read {}: {cause}", path.display()))))
        };
        let authorities = config.tls_ca.as_ref().map(read).transpose()?;
        let dialer = Dialer::new(config.peer_secret.as_ref().map(|secret| secret.0.as_str()), authorities.as_deref())?;
        let query_log = config.query_log.as_deref().map(QueryLog::open).transpose().map_err(unusable)?;
        let memory = usize::try_from(config.memory).unwrap_or(usize::MAX);
        let store = Arc::new(Store::open(data, &StoreOptions { memory, ..opening }).map_err(from_storage)?);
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
        let adaptation = Arc::new(adaptation);
        let shared = Options { memory: memory / 2, limits: config.limits, ..Options::default() };
        let worker = Arc::new(Worker { adaptation: Arc::clone(&adaptation), options: shared.clone() });
        let settings = Settings {
            replicas: config.replicas,
            log_entries: config.log_entries,
            rebuild_after: config.rebuild_after,
            memory,
            dialer,
        };
        let seat = Arc::new(Seat::new(Arc::clone(&store), worker, settings));
        adaptation.follow(Membership(Arc::downgrade(&seat)));
        let shared = Options { remote: Some(Arc::new(AllowedHosts::new(config.allow_hosts.clone()))), ..shared };
        let [readers, writers] = ["queries", "writes"].map(|what| Places::new(config.max_queries, what));
        let (sweeper, swept) = mpsc::channel();
        let activity = Activity::new(config.slow_query);
        let timeline = Timeline::default();
        let engine = Arc::new(Self {
            seat,
            instance: uuid::Uuid::new_v4().to_string(),
            allows_partial_export: false.into(),
            adaptation,
            store,
            config,
            activity,
            timeline,
            query_log,
            shared,
            readers,
            writers,
            _sweeper: sweeper,
            closing: watch::Sender::new(false),
            _alive: alive,
        });
        let own = Arc::downgrade(&engine);
        let started = std::thread::Builder::new().name("sweeper".into()).spawn(move || sweep::run(&own, &swept));
        started
            .map(|_| engine)
            .map_err(|cause| Error::new(ErrorKind::Server, format!("cannot start a thread: {cause}")))
    }

    /// The options of a request that starts now.
    pub(crate) fn options(&self) -> Options {
        Options {
            union_default_graph: self.config.union_default_graph,
            cancellation: self.deadline(None),
            derived: self.adaptation.derived(),
            ..self.shared.clone()
        }
    }

    /// The earlier of the node's timeout and a request's own, from now.
    pub(crate) fn deadline(&self, own: Option<Duration>) -> Cancellation {
        [self.config.timeout, own].into_iter().flatten().min().map(Cancellation::after).unwrap_or_default()
    }

    pub(crate) fn accept(&self, mut job: Job) -> Result<(Request, Options), Error> {
        let Request { text, parameters, .. } = &mut job.request;
        let most = usize::try_from(self.config.max_request_size).unwrap_or(usize::MAX);
        if text.len() + parameters.values().map(String::len).sum::<usize>() > most {
            return Err(self.too_large());
        } else if !parameters.is_empty() {
            *text = tropism_query::bind(text, &std::mem::take(parameters), most).map_err(from_query)?;
        }
        let options = self.options();
        let union_default_graph = job.request.union_default_graph.unwrap_or(options.union_default_graph);
        let cancellation = self.deadline(job.request.timeout);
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
        let engine = Arc::clone(self);
        let _cancel = CancelOnDrop(cancellation);
        let outcome = tokio::task::spawn_blocking(move || work(&engine)).await.map_err(|_| crashed())?;
        outcome.map_err(|error| self.blame_closing(error))
    }

    /// A request that was cancelled because the node closes is one to send elsewhere, unlike one that was killed.
    pub(crate) fn blame_closing(&self, error: Error) -> Error {
        match error.kind() {
            ErrorKind::Cancelled if *self.closing.borrow() => {
                Error::new(ErrorKind::Unavailable, "the node is stopping")
            }
            _ => error,
        }
    }

    /// Starts a query, and waits for the first bytes of its result or for its failure.
    ///
    /// With `in_place`, a small one runs on the caller's thread. Waking another and being woken by it would take as
    /// long as the query does.
    pub(crate) async fn query(self: &Arc<Self>, job: Job, accept: String, in_place: bool) -> Result<Output, Error> {
        let (request, options) = self.accept(job)?;
        let started = Instant::now();
        let snapshot = self.store.snapshot();
        let limits = options.limits;
        let prepare = move |request: &Request| {
            let query = Query::parse_within(&request.text, request.base.as_deref(), &limits).map_err(from_query)?;
            Ok((negotiate::choose(&accept, query.form().formats())?, query))
        };
        let prepared = (in_place && request.text.len() <= LONGEST_IN_PLACE).then(|| prepare(&request));
        let cluster = self.cluster()?;
        if let (None, Some(Ok((format, query)))) = (cluster, &prepared)
            && let Some((result, report)) = query.run_if_small(&snapshot, &options, *format)
        {
            self.observe(report, &request, options);
            self.activity.log_if_slow("query", &request.text, started.elapsed());
            return self.record(&request, started, Ok(Output { format: *format, first: result.into(), rest: None }));
        }
        let prepared = prepared.map_or_else(OnceLock::new, OnceLock::from);
        let asked = Arc::new(Asked {
            request,
            options,
            started,
            prepare: Box::new(prepare),
            prepared,
            _place: self.readers.take().await?,
        });
        match cluster {
            None => self.run(&asked, Source::Alone(snapshot)).await,
            Some(cluster) => self.run_in_cluster(&asked, cluster).await,
        }
    }

    async fn run(self: &Arc<Self>, asked: &Arc<Asked>, source: Source) -> Result<Output, Error> {
        let (engine, asked, cancellation) = (Arc::clone(self), Arc::clone(asked), asked.options.cancellation.renewed());
        let mut options = Options { cancellation: cancellation.clone(), ..asked.options.clone() };
        self.produce(cancellation, move |out| {
            let _listed = engine.activity.list("query", &asked.request.text, &options.cancellation);
            let mut run = || {
                let (format, query) =
                    asked.prepared.get_or_init(|| (asked.prepare)(&asked.request)).as_ref().map_err(Error::clone)?;
                query.run(&*source.open(&mut options)?, &options, *format, out.start(*format)).map_err(from_query)
            };
            let outcome = run();
            if let (Err(_), Err(tropism_query::Error::Cancelled)) = (&outcome, options.cancellation.check()) {
                return outcome.map(drop);
            }
            engine
                .record(&asked.request, asked.started, outcome)
                .map(|report| engine.observe(report, &asked.request, options))
        })
        .await
    }

    /// This node's latest version is nearly always the cluster's, so the query starts on it while that is confirmed.
    async fn run_in_cluster(self: &Arc<Self>, asked: &Arc<Asked>, cluster: &Arc<Cluster>) -> Result<Output, Error> {
        let retry = self.retry();
        if let Ok(read) = cluster.read() {
            let version = read.version();
            let confirmed = async {
                let latest = cluster.catch_up().await.map_err(|error| Some(from_storage(error)))?;
                if latest == version { Ok(()) } else { Err(None) }
            };
            match futures::future::try_join(confirmed, self.run(asked, Source::Member(read)).map(Ok)).await {
                Ok(((), outcome)) if !retry.may_help(&outcome) => return outcome,
                Err(Some(error)) => return self.record(&asked.request, asked.started, Err(error)),
                _ => {}
            }
        }
        for _ in 1..TRIES {
            let retry = self.retry();
            let outcome = self.run(asked, self.fresh().await?).await;
            if !retry.may_help(&outcome) {
                return outcome;
            }
        }
        self.run(asked, self.fresh().await?).await
    }

    /// Takes note of a query that has ended, and passes its outcome on.
    fn record<T>(&self, request: &Request, started: Instant, outcome: Result<T, Error>) -> Result<T, Error> {
        self.timeline.add(started.elapsed());
        self.query_log.iter().for_each(|log| log.add(request, started.elapsed(), outcome.as_ref().err()));
        telemetry::measure("query", started, outcome)
    }

    fn observe(&self, report: Report, request: &Request, Options { dataset, union_default_graph, peers, .. }: Options) {
        // A trial runs on this node alone, so a query that needs the others cannot serve for one.
        let text = if peers.is_none() && !report.used.is_empty() { request.text.clone() } else { String::new() };
        self.adaptation.observe(report, Sample { text, base: request.base.clone(), dataset, union_default_graph });
    }

    pub(crate) async fn explain(self: &Arc<Self>, job: Job, analyze: bool) -> Result<String, Error> {
        let (request, mut options) = self.accept(job)?;
        let place = self.readers.take().await?;
        let source = self.fresh().await?;
        self.blocking(options.cancellation.clone(), move |engine| {
            let _held = (place, engine.activity.list("explain", &request.text, &options.cancellation));
            let query = Query::parse_within(&request.text, request.base.as_deref(), &options.limits);
            let snapshot = source.open(&mut options)?;
            query.and_then(|query| query.explain(&snapshot, &options, analyze)).map_err(from_query)
        })
        .await
    }

    pub(crate) fn status(&self) -> Status {
        let snapshot = self.store.snapshot();
        let mut status = Status::default();
        let alone = (snapshot.version(), snapshot.quads(), snapshot.terms());
        (Version(status.version), status.quads, status.terms) =
            self.cluster().ok().flatten().map_or(alone, |cluster| cluster.totals());
        status.predicates = snapshot.tables().len() as u64;
        status.named_graphs = snapshot.named_graphs().rows();
        status.shards = snapshot.shards() as u64;
        status.derived_bytes = self.adaptation.totals().bytes;
        status.live_bytes = self.store.live_bytes();
        status.disk_bytes = self.store.disk_bytes();
        status.cache_bytes = self.store.cache_bytes();
        status.derived_budget = self.config.adapt_budget;
        status
    }

    /// For a report, which should reflect every acknowledged write. A node that cannot catch up soon tells what it has.
    pub(crate) async fn caught_up(&self) -> &Self {
        let _ = tokio::time::timeout(READY_WITHIN, self.fresh()).await;
        self
    }

    /// Fails, soon, unless this node can answer completely, and does its whole part in its cluster.
    pub(crate) async fn check_ready(&self) -> Result<(), Error> {
        let late = |_| {
            Error::new(ErrorKind::Unavailable, "this node cannot reach a majority of the voters, or is catching up")
        };
        let Some(cluster) = self.cluster()? else { return Ok(()) };
        tokio::time::timeout(READY_WITHIN, cluster.check_ready()).await.map_err(late)?.map_err(from_storage)
    }

    /// Completes when the node starts to close.
    pub(crate) fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut closing = self.closing.subscribe();
        async move { _ = closing.wait_for(|closing| *closing).await }
    }
}
