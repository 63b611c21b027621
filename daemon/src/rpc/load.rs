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
use tropism_storage::{InputDocument, InputLimits, LoadOptions, RequestId, WriteTarget, parse_format};

use crate::engine::state::Engine;
use crate::errors::{crashed, from_query, from_storage};
use crate::formats::backup;
use crate::requests::admission::Permit;
use crate::requests::stream::CHECK_EVERY;
use crate::telemetry::prometheus;

const PIECES_AHEAD: usize = 4;
/// A load holds up other writers, so its client must send this much within each `client-timeout` of waiting.
const MIN_BYTES_PER_TIMEOUT: usize = 1 << 20;
/// How long a call with no input waits for the load to end.
const POLL_WAIT: Duration = Duration::from_millis(100);

/// Dropping it abandons the load, unless that has been committed.
pub(super) struct Upload {
    inputs: mpsc::Sender<LoadInput>,
    shared: Arc<UploadProgress>,
    outcome: watch::Receiver<Option<Result<u64, Error>>>,
    _cancel: CancelOnDrop,
}

#[derive(Default)]
struct UploadProgress {
    counts: tropism_storage::LoadProgress,
    /// The lines that the client has not yet been told of.
    rejected: Mutex<Vec<RejectedLine>>,
}

impl Upload {
    pub(super) fn start(engine: Arc<Engine>, kind: LoadKind, permit: Permit) -> Self {
        let (inputs, received) = mpsc::channel(PIECES_AHEAD);
        let (report, outcome) = watch::channel(None);
        let shared = Arc::new(UploadProgress::default());
        let cancellation = Cancellation::default();
        let upload = Self { inputs, shared: Arc::clone(&shared), outcome, _cancel: CancelOnDrop(cancellation.clone()) };
        let receiver = Mutex::new(UploadReceiver {
            received,
            runtime: Handle::current(),
            next: None,
            cancellation: cancellation.clone(),
            client_timeout: engine.config.client_timeout,
            waited: Duration::ZERO,
            bytes: 0,
        });
        tokio::task::spawn_blocking(move || {
            let options = Options { cancellation, ..engine.options() };
            let _held = (permit, engine.requests.running.register("load", "", &options.cancellation));
            let outcome =
                prometheus::measure("load", Instant::now(), load(&engine, &receiver, &shared, kind, &options));
            report.send_replace(Some(outcome));
        });
        upload
    }

    /// Hands the load its next input, or with `None` waits a moment for its end.
    pub(super) async fn advance(&self, input: Option<LoadInput>) -> Result<LoadProgress, Error> {
        let mut outcome = self.outcome.clone();
        let wait = match input {
            // The input is refused only once the load has ended, and then its outcome is on the way.
            Some(input) => self.inputs.send(input).await.map_or(Duration::MAX, |()| Duration::ZERO),
            None => POLL_WAIT,
        };
        // A thread that has ended with no outcome has panicked.
        if !wait.is_zero() && matches!(tokio::time::timeout(wait, outcome.wait_for(Option::is_some)).await, Ok(Err(_)))
        {
            return Err(crashed());
        }
        let mut progress = LoadProgress::default();
        progress.added = outcome.borrow().clone().transpose()?;
        progress.read = self.shared.counts.read.load(Relaxed);
        progress.indexed = self.shared.counts.indexed.load(Relaxed);
        progress.rejected = std::mem::take(&mut *self.shared.rejected.lock());
        Ok(progress)
    }
}

fn load(
    engine: &Engine,
    receiver: &Mutex<UploadReceiver>,
    shared: &UploadProgress,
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
        // `max-upload-size` is not for bulk loads.
        limits: InputLimits { document_bytes: u64::MAX, ..options.limits.input },
        progress: Some(&shared.counts),
        ..options.for_load()
    };
    // The input cannot be read twice, so a bulk load is never retried.
    let outcome = engine.database.transact(RequestId::random(), &options.cancellation, |mut transaction| {
        let read = match kind {
            LoadKind::Restore => restore(engine, receiver, transaction.target(), &settings),
            LoadKind::Strict | LoadKind::Lenient => read_documents(receiver, transaction.target(), &settings),
        };
        // A load that was cancelled fails for that reason, whatever the reader made of it.
        options.cancellation.check().map_err(from_query).and(read)?;
        transaction.commit().map_err(from_storage)
    });
    Ok(outcome?.changes().added)
}

fn read_documents(
    receiver: &Mutex<UploadReceiver>,
    target: &mut dyn WriteTarget,
    settings: &LoadOptions<'_>,
) -> Result<(), Error> {
    let mut failure = None;
    // The loader takes only its own errors, so one of these ends the documents and is returned afterwards.
    let documents = std::iter::from_fn(|| match next_document(receiver) {
        Ok(document) => document.map(Ok),
        Err(error) => {
            failure = Some(error);
            None
        }
    });
    tropism_storage::load(target, documents, settings).map_err(from_storage)?;
    failure.map_or(Ok(()), Err)
}

fn restore(
    engine: &Engine,
    receiver: &Mutex<UploadReceiver>,
    target: &mut dyn WriteTarget,
    settings: &LoadOptions<'_>,
) -> Result<(), Error> {
    let invalid = |problem| Error::new(ErrorKind::Invalid, problem);
    if engine.status().quads > 0 || target.snapshot().map_err(from_storage)?.named_graphs().rows() > 0 {
        return Err(invalid("a backup is restored only into an empty store; use a new folder, or run DROP ALL first"));
    }
    let document = next_document(receiver)?.ok_or_else(|| invalid("no backup was sent"))?;
    backup::restore(document.content, target, settings)?;
    match next_document(receiver)? {
        None => Ok(()),
        Some(_) => Err(invalid("a restore takes one backup and nothing else")),
    }
}

fn next_document(receiver: &Mutex<UploadReceiver>) -> Result<Option<InputDocument<'_>>, Error> {
    let invalid = |problem: String| Error::new(ErrorKind::Invalid, problem);
    let info = match receiver.lock().take().map_err(|error| invalid(error.to_string()))? {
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
    let content = DocumentReader { receiver, piece: Bytes::new() };
    Ok(Some(InputDocument {
        format,
        graph,
        encoding: info.encoding,
        base: info.base,
        ..InputDocument::new(info.name, content)
    }))
}

/// The loading thread's end of an upload. It gives up on a client that sends too slowly.
struct UploadReceiver {
    received: mpsc::Receiver<LoadInput>,
    runtime: Handle,
    /// The input that ended the previous document.
    next: Option<LoadInput>,
    cancellation: Cancellation,
    client_timeout: Duration,
    /// The time spent waiting for the latest `bytes`.
    waited: Duration,
    bytes: usize,
}

impl UploadReceiver {
    fn take(&mut self) -> io::Result<LoadInput> {
        while self.cancellation.check().is_ok() && self.waited < self.client_timeout {
            if let Some(input) = self.next.take().or_else(|| self.received.try_recv().ok()) {
                if let LoadInput::Data(piece) = &input {
                    self.bytes += piece.len();
                }
                // The client has sent enough to earn a new timeout.
                if self.bytes >= MIN_BYTES_PER_TIMEOUT {
                    self.waited = Duration::ZERO;
                    self.bytes = 0;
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
struct DocumentReader<'a> {
    receiver: &'a Mutex<UploadReceiver>,
    piece: Bytes,
}

impl Read for DocumentReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            let mut receiver = self.receiver.lock();
            match receiver.take()? {
                LoadInput::Data(piece) => self.piece = piece,
                other => {
                    // This input belongs to whoever reads the next document.
                    receiver.next = Some(other);
                    return Ok(0);
                }
            }
        }
        (&mut self.piece).reader().read(buffer)
    }
}
