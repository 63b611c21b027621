//! The path of a query, and the requests that only plan one.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use futures::FutureExt;
use tropism_client::{BuildReport, BuildRequest, Error, Request};
use tropism_cluster::{Cluster, ClusterRead};
use tropism_query::{Cancellation, Format, Options, Query, QueryReport};
use tropism_storage::Snapshot;

use super::state::{Engine, SparqlRequest};
use crate::database::access::{MAX_ATTEMPTS, ReadVersion};
use crate::errors::{from_query, from_storage};
use crate::formats::negotiate;
use crate::requests::admission::Permit;
use crate::requests::entity_tag::{TagRequest, TagSlot};
use crate::requests::stream::{ChunkWriter, ResultStream};

/// A longer query is not even parsed on a thread that serves connections.
const MAX_IN_PLACE_BYTES: usize = 4 << 10;

/// Whether a small query may run on the caller's thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum InPlace {
    IfSmall,
    Never,
}

/// How a query's result is wanted.
pub(crate) struct Delivery {
    /// The `Accept` header.
    pub accept: String,
    pub in_place: InPlace,
    /// Over HTTP, the `If-None-Match` header, which may be empty. With it, the result has an entity tag.
    pub known_tags: Option<String>,
}

/// A query that may have to be run more than once.
struct PendingQuery {
    request: Request,
    options: Options,
    /// The `Accept` header.
    accept: String,
    tags: Option<TagRequest>,
    started: Instant,
    parsed: OnceLock<Result<NegotiatedQuery, Error>>,
}

/// A parsed query, and the format of its result.
struct NegotiatedQuery {
    query: Query,
    format: Format,
}

/// What a query that ran in place has made.
struct SmallAnswer {
    result: ResultStream,
    report: QueryReport,
}

/// A query that may take a thread. Its attempts share it, so the permit is free only when the last has ended.
struct AdmittedQuery {
    pending: PendingQuery,
    _permit: Permit,
}

/// Why the result of a query that began on this node's own version cannot be used.
enum Unconfirmed {
    /// The cluster has a later version.
    Stale,
    /// The cluster did not tell its version.
    Failed(Error),
}

impl PendingQuery {
    /// The text is parsed once, by the first step that needs it.
    fn parsed(&self, engine: &Engine) -> Result<&NegotiatedQuery, Error> {
        let parsed = self.parsed.get_or_init(|| {
            let query = engine.parse(&self.request)?;
            let format = negotiate::choose(&self.accept, query.form().formats())?;
            Ok(NegotiatedQuery { query, format })
        });
        parsed.as_ref().map_err(Error::clone)
    }

    /// Has an attempt with these options leave its entity tag in `tag`.
    fn ask_for_tag(&self, format: Format, options: &mut Options, tag: &TagSlot) {
        if let Some(tags) = &self.tags {
            tags.attach(&self.request, format, options, tag);
        }
    }
}

impl Engine {
    fn parse(&self, request: &Request) -> Result<Query, Error> {
        self.plans.query(&request.text, request.base.as_deref()).map_err(from_query)
    }

    /// Starts a query, and waits for the first bytes of its result or for its failure.
    pub(crate) async fn query(
        self: &Arc<Self>,
        request: SparqlRequest,
        Delivery { accept, in_place, known_tags }: Delivery,
    ) -> Result<ResultStream, Error> {
        let (request, options) = self.prepare(request)?;
        let started = Instant::now();
        // Taken first, because a store that has just become a member may give up shards.
        let snapshot = self.database.store.snapshot();
        let cluster = self.database.cluster()?;
        let history = || cluster.map_or(&self.instance[..], |cluster| cluster.name()).to_owned();
        let tags = known_tags.map(|known| TagRequest { known, history: history() });
        let pending = PendingQuery { request, options, accept, tags, started, parsed: OnceLock::new() };

        let may_be_small = in_place == InPlace::IfSmall && pending.request.text.len() <= MAX_IN_PLACE_BYTES;
        if may_be_small
            && cluster.is_none()
            && let Some(answer) = self.run_in_place(&pending, &snapshot, pending.options.clone())
        {
            return self.deliver(&pending, answer);
        }

        let permit = self.requests.reads.acquire().await?;
        if may_be_small && let Some(cluster) = cluster {
            match self.run_in_place_in_cluster(&pending, cluster).await {
                Ok(Some(answer)) => return self.deliver(&pending, answer),
                Ok(None) => {}
                Err(error) => return self.recorder.record(&pending.request, pending.started, Err(error)),
            }
        }
        let query = Arc::new(AdmittedQuery { pending, _permit: permit });
        match cluster {
            None => self.run_on_thread(&query, ReadVersion::Standalone(snapshot)).await,
            Some(cluster) => self.run_in_cluster(&query, cluster).await,
        }
    }

    /// Runs a small query on the caller's thread. Waking another and being woken by it would take as long as the query
    /// does. It gives `None` for a query that is not small or that fails, which then takes the usual path.
    fn run_in_place(&self, pending: &PendingQuery, snapshot: &Snapshot, mut options: Options) -> Option<SmallAnswer> {
        let NegotiatedQuery { query, format } = pending.parsed(self).ok()?;
        let tag = TagSlot::default();
        pending.ask_for_tag(*format, &mut options, &tag);
        let (bytes, report) = query.run_if_small(snapshot, &options, *format)?;
        let result = ResultStream { tag: tag.get().cloned(), ..ResultStream::complete(*format, bytes) };
        Some(SmallAnswer { result, report })
    }

    /// As [`Self::run_in_place`], on a version that has every acknowledged write.
    async fn run_in_place_in_cluster(
        &self,
        pending: &PendingQuery,
        cluster: &Cluster,
    ) -> Result<Option<SmallAnswer>, Error> {
        let run = |read: &ClusterRead| {
            let mut options = pending.options.clone();
            let snapshot = read.open(&mut options).ok()?;
            self.run_in_place(pending, &snapshot, options)
        };
        // A query may wait for a replica that the advisor is patching, and the advisor's calls need the runtime.
        let may_block = pending.options.derived.is_some();
        let answer = cluster.read_small(may_block, run).await.map_err(from_storage)?;
        Ok(answer.inspect(|_| metrics::counter!("tropism_direct_queries_total").increment(1)))
    }

    /// Takes note of a small query, now that its answer is the one to send.
    fn deliver(
        &self,
        pending: &PendingQuery,
        SmallAnswer { result, report }: SmallAnswer,
    ) -> Result<ResultStream, Error> {
        let PendingQuery { request, options, started, .. } = pending;
        self.adaptation.observe(report, request, options, result.format);
        self.requests.running.log_if_slow("query", &request.text, started.elapsed());
        self.recorder.record(request, *started, Ok(result))
    }

    /// Makes one attempt at a query, on a thread that may block.
    async fn run_on_thread(
        self: &Arc<Self>,
        query: &Arc<AdmittedQuery>,
        version: ReadVersion,
    ) -> Result<ResultStream, Error> {
        let engine = Arc::clone(self);
        let query = Arc::clone(query);
        // An attempt keeps the query's deadline, and can be cancelled without cancelling the next.
        let cancellation = query.pending.options.cancellation.renewed();
        let mut options = Options { cancellation: cancellation.clone(), ..query.pending.options.clone() };
        let tag = TagSlot::default();
        let own_tag = Arc::clone(&tag);
        let run = move |out: &mut ChunkWriter| {
            let pending = &query.pending;
            let _registration = engine.requests.running.register("query", &pending.request.text, &options.cancellation);
            let outcome = pending.parsed(&engine).and_then(|NegotiatedQuery { query, format }| {
                let snapshot = version.open(&mut options)?;
                pending.ask_for_tag(*format, &mut options, &own_tag);
                let report = query.run(&snapshot, &options, *format, out.start(*format)).map_err(from_query)?;
                Ok((report, *format))
            });
            // An attempt that was abandoned or killed tells nothing about the query, so it is not recorded.
            if outcome.is_err() && matches!(options.cancellation.check(), Err(tropism_query::Error::Cancelled)) {
                return outcome.map(drop);
            }
            let (report, format) = engine.recorder.record(&pending.request, pending.started, outcome)?;
            engine.adaptation.observe(report, &pending.request, &options, format);
            Ok(())
        };
        // The tag is known before the first byte is written.
        self.requests.stream(cancellation, run).await.map(|result| ResultStream { tag: tag.get().cloned(), ..result })
    }

    async fn run_in_cluster(
        self: &Arc<Self>,
        query: &Arc<AdmittedQuery>,
        cluster: &Arc<Cluster>,
    ) -> Result<ResultStream, Error> {
        match self.run_speculatively(query, cluster).await {
            Some(outcome) => outcome,
            None => self.run_with_retries(query).await,
        }
    }

    /// This node's latest version is nearly always the cluster's, so the query starts on it while the read index
    /// confirms that. No byte of the result leaves before then. It gives `None` if the query has to be run again.
    async fn run_speculatively(
        self: &Arc<Self>,
        query: &Arc<AdmittedQuery>,
        cluster: &Arc<Cluster>,
    ) -> Option<Result<ResultStream, Error>> {
        let check = self.database.begin_attempt();
        let read = cluster.read().ok()?;
        let version = read.version();
        let confirmation = async {
            let latest = cluster.catch_up().await.map_err(|error| Unconfirmed::Failed(from_storage(error)))?;
            if latest == version { Ok(()) } else { Err(Unconfirmed::Stale) }
        };
        // A failed confirmation drops the attempt, which cancels it. A failed attempt still waits for the confirmation.
        let attempt = self.run_on_thread(query, ReadVersion::Clustered(read)).map(Ok);
        match futures::future::try_join(confirmation, attempt).await {
            Ok(((), outcome)) if check.should_retry(&outcome) => None,
            Ok(((), outcome)) => Some(outcome),
            Err(Unconfirmed::Stale) => None,
            Err(Unconfirmed::Failed(error)) => {
                Some(self.recorder.record(&query.pending.request, query.pending.started, Err(error)))
            }
        }
    }

    /// Waits for the read index before each attempt, and makes another if a node fails under the query.
    async fn run_with_retries(self: &Arc<Self>, query: &Arc<AdmittedQuery>) -> Result<ResultStream, Error> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let check = self.database.begin_attempt();
            let version = self.database.linearizable_read().await?;
            let outcome = self.run_on_thread(query, version).await;
            if attempts == MAX_ATTEMPTS || !check.should_retry(&outcome) {
                return outcome;
            }
        }
    }

    /// A query's plan as text. With `analyze`, the query is run too.
    pub(crate) async fn explain(self: &Arc<Self>, request: SparqlRequest, analyze: bool) -> Result<String, Error> {
        let (request, mut options) = self.prepare(request)?;
        let permit = self.requests.reads.acquire().await?;
        let version = self.database.linearizable_read().await?;
        self.blocking(options.cancellation.clone(), move |engine| {
            let _held = (permit, engine.requests.running.register("explain", &request.text, &options.cancellation));
            let query = engine.parse(&request);
            let snapshot = version.open(&mut options)?;
            query?.explain(&snapshot, &options, analyze).map_err(from_query)
        })
        .await
    }

    /// Builds the derived tables that some queries would use, without running those.
    pub(crate) async fn build_tables(self: &Arc<Self>, request: BuildRequest) -> Result<BuildReport, Error> {
        let version = self.database.linearizable_read().await?;
        self.blocking(Cancellation::default(), move |engine| {
            engine.adaptation.build_tables(&request, |query| engine.plan(query, &version))
        })
        .await
    }

    fn plan(&self, request: &Request, version: &ReadVersion) -> Result<QueryReport, Error> {
        let (request, mut options) = self.prepare(request.clone().into())?;
        let snapshot = version.open(&mut options)?;
        self.parse(&request)?.plan(&snapshot, &options).map_err(from_query)
    }
}
