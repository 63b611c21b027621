//! A bulk load whose documents arrive in pieces.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use oxrdf::NamedNode;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tropism_client::rpc::{LoadInput, LoadKind};
use tropism_client::{Error, ErrorKind, LoadProgress, RejectedLine};
use tropism_query::{CancelOnDrop, Cancellation, Options};
use tropism_storage::{Document, InputLimits, LoadOptions, RequestId, Target, parse_format};

use crate::admission::Place;
use crate::engine::Engine;
use crate::errors::{crashed, from_query, from_storage};
use crate::stream::CHECK_EVERY;
use crate::{backup, telemetry};

const PIECES_AHEAD: usize = 4;
/// A load holds up other writers, so its client must send this much within each `client-timeout` of waiting.
const LEAST_BYTES: usize = 1 << 20;
const POLL: Duration = Duration::from_millis(100);

/// Dropping it abandons the load, unless that has been committed.
pub(super) struct Upload {
    inputs: mpsc::Sender<LoadInput>,
    shared: Arc<Shared>,
    outcome: watch::Receiver<Option<Result<u64, Error>>>,
    _cancel: CancelOnDrop,
}

#[derive(Default)]
struct Shared {
    progress: tropism_storage::LoadProgress,
    rejected: Mutex<Vec<RejectedLine>>,
}

impl Upload {
    pub(super) fn start(engine: Arc<Engine>, kind: LoadKind, place: Place) -> Self {
        let (inputs, received) = mpsc::channel(PIECES_AHEAD);
        let (report, outcome) = watch::channel(None);
        let shared = Arc::new(Shared::default());
        let cancellation = Cancellation::default();
        let upload = Self { inputs, shared: Arc::clone(&shared), outcome, _cancel: CancelOnDrop(cancellation.clone()) };
        let inbox = Mutex::new(Inbox {
            received,
            runtime: Handle::current(),
            next: None,
            cancellation: cancellation.clone(),
            patience: engine.config.client_timeout,
            waited: Duration::ZERO,
            bytes: 0,
        });
        tokio::task::spawn_blocking(move || {
            let options = Options { cancellation, ..engine.options() };
            let _held = (place, engine.activity.list("load", "", &options.cancellation));
            report.send_replace(Some(telemetry::measure(
                "load",
                Instant::now(),
                load(&engine, &inbox, &shared, kind, &options),
            )));
        });
        upload
    }

    pub(super) async fn advance(&self, input: Option<LoadInput>) -> Result<LoadProgress, Error> {
        let mut outcome = self.outcome.clone();
        let wait = match input {
            // The input is refused only once the load has ended, and then its outcome is on the way.
            Some(input) => self.inputs.send(input).await.map_or(Duration::MAX, |()| Duration::ZERO),
            None => POLL,
        };
        if !wait.is_zero() && matches!(tokio::time::timeout(wait, outcome.wait_for(Option::is_some)).await, Ok(Err(_)))
        {
            return Err(crashed());
        }
        let mut progress = LoadProgress::default();
        progress.added = outcome.borrow().clone().transpose()?;
        progress.read = self.shared.progress.read.load(Relaxed);
        progress.indexed = self.shared.progress.indexed.load(Relaxed);
        progress.rejected = std::mem::take(&mut *self.shared.rejected.lock());
        Ok(progress)
    }
}

fn load(
    engine: &Engine,
    inbox: &Mutex<Inbox>,
    shared: &Shared,
    kind: LoadKind,
    options: &Options,
) -> Result<u64, Error> {
    let skip = |line: tropism_storage::RejectedLine| {
        let mut rejected = RejectedLine::default();
        rejected.reason = line.error.to_string();
        rejected.text = line.text;
        shared.rejected.lock().push(rejected);
    };
    let settings = LoadOptions {
        lenient: (kind == LoadKind::Lenient).then_some(&skip),
        limits: InputLimits { document_bytes: u64::MAX, ..options.limits.input },
        progress: Some(&shared.progress),
        ..options.for_load()
    };
    let outcome = engine.transact(RequestId::random(), &options.cancellation, |mut transaction| {
        let read = match kind {
            LoadKind::Restore => restore(engine, inbox, transaction.target(), &settings),
            LoadKind::Strict | LoadKind::Lenient => read_documents(inbox, transaction.target(), &settings),
        };
        options.cancellation.check().map_err(from_query).and(read)?;
        transaction.commit().map_err(from_storage)
    });
    Ok(outcome?.unwrap_or_else(|earlier| earlier).added)
}

fn read_documents(inbox: &Mutex<Inbox>, target: &mut dyn Target, settings: &LoadOptions<'_>) -> Result<(), Error> {
    let mut failure = None;
    let documents = std::iter::from_fn(|| next_document(inbox).map_err(|error| failure = Some(error)).ok()?.map(Ok));
    tropism_storage::load(target, documents, settings).map_err(from_storage)?;
    failure.map_or(Ok(()), Err)
}

fn restore(
    engine: &Engine,
    inbox: &Mutex<Inbox>,
    target: &mut dyn Target,
    settings: &LoadOptions<'_>,
) -> Result<(), Error> {
    let invalid = |problem| Error::new(ErrorKind::Invalid, problem);
    if engine.status().quads > 0 || target.snapshot().map_err(from_storage)?.named_graphs().rows() > 0 {
        return Err(invalid("a backup is restored only into an empty store; use a new folder, or run DROP ALL first"));
    }
    backup::restore(next_document(inbox)?.ok_or_else(|| invalid("no backup was sent"))?.content, target, settings)?;
    next_document(inbox)?.map_or(Ok(()), |_| Err(invalid("a restore takes one backup and nothing else")))
}

fn next_document(inbox: &Mutex<Inbox>) -> Result<Option<Document<'_>>, Error> {
    let invalid = |problem: String| Error::new(ErrorKind::Invalid, problem);
    let info = match inbox.lock().take().map_err(|error| invalid(error.to_string()))? {
        LoadInput::Document(info) => info,
        LoadInput::Data(_) => return Err(invalid("data was sent before any document was started".into())),
        LoadInput::End => return Ok(None),
    };
    let format = |name: String| {
        parse_format(&name)
            .ok_or_else(|| invalid(format!("the format {name:?} is not one of nt, nq, ttl, trig, rdfxml and jsonld")))
    };
    let graph = |iri: String| {
        NamedNode::new(&iri).map_err(|error| invalid(format!("the graph <{iri}> is not an IRI: {error}")))
    };
    let format = info.format.map(format).transpose()?;
    let graph = info.graph.map(graph).transpose()?;
    let content = Content { inbox, piece: Bytes::new() };
    Ok(Some(Document { format, graph, encoding: info.encoding, base: info.base, ..Document::new(info.name, content) }))
}

struct Inbox {
    received: mpsc::Receiver<LoadInput>,
    runtime: Handle,
    /// The input that ended the previous document.
    next: Option<LoadInput>,
    cancellation: Cancellation,
    patience: Duration,
    /// The time spent waiting for the latest `bytes`.
    waited: Duration,
    bytes: usize,
}

impl Inbox {
    fn take(&mut self) -> io::Result<LoadInput> {
        while self.cancellation.check().is_ok() && self.waited < self.patience {
            if let Some(input) = self.next.take().or_else(|| self.received.try_recv().ok()) {
                self.bytes += if let LoadInput::Data(piece) = &input { piece.len() } else { 0 };
                if self.bytes >= LEAST_BYTES {
                    (self.waited, self.bytes) = Default::default();
                }
                return Ok(input);
            }
            let started = Instant::now();
            match self.runtime.block_on(async { tokio::time::timeout(CHECK_EVERY, self.received.recv()).await }) {
                Ok(None) => break,
                received => self.next = received.ok().flatten(),
            }
            self.waited += started.elapsed();
        }
        Err(io::Error::other("the client stopped sending, or sent less than 1 MiB within the node's client-timeout"))
    }
}

/// One document's bytes.
struct Content<'a> {
    inbox: &'a Mutex<Inbox>,
    piece: Bytes,
}

impl Read for Content<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            let mut inbox = self.inbox.lock();
            match inbox.take()? {
                LoadInput::Data(piece) => self.piece = piece,
                other => {
                    inbox.next = Some(other);
                    return Ok(0);
                }
            }
        }
        (&mut self.piece).reader().read(buffer)
    }
}
