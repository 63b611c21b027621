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
use tropism_client::rpc::LoadInput;
use tropism_client::{Error, ErrorKind, LoadProgress, RejectedLine};
use tropism_query::{CancelOnDrop, Cancellation, Options, context_loader};
use tropism_storage::{Document, LoadOptions, parse_format};

use crate::access::request_id;
use crate::engine::Engine;
use crate::errors::{crashed, from_query, from_storage};

use crate::telemetry;

const PIECES_AHEAD: usize = 4;
/// A load holds up other writers, so one whose client sends nothing for this long is abandoned.
const IDLE: Duration = Duration::from_secs(600);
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
    pub(super) fn start(engine: Arc<Engine>, lenient: bool) -> Self {
        let ((inputs, received), (report, outcome)) = (mpsc::channel(PIECES_AHEAD), watch::channel(None));
        let (shared, cancellation) = (Arc::new(Shared::default()), Cancellation::default());
        let upload = Self { inputs, shared: Arc::clone(&shared), outcome, _cancel: CancelOnDrop(cancellation.clone()) };
        let inbox = Mutex::new(Inbox { received, runtime: Handle::current(), next: None });
        tokio::task::spawn_blocking(move || {
            let options = Options { cancellation, ..engine.options() };
            report.send_replace(Some(telemetry::measure(
                "load",
                Instant::now(),
                load(&engine, &inbox, &shared, lenient, &options),
            )));
        });
        upload
    }

    pub(super) async fn advance(&self, input: Option<LoadInput>) -> Result<LoadProgress, Error> {
        let mut outcome = self.outcome.clone();
        let wait = match input {
            // The input is refused only once the load has ended, and then its outcome is on the way.
            Some(input) => self.inputs.send(input).await.map_or(IDLE, |()| Duration::ZERO),
            None => POLL,
        };
        if !wait.is_zero() && matches!(tokio::time::timeout(wait, outcome.wait_for(Option::is_some)).await, Ok(Err(_)))
        {
            return Err(crashed());
        }
        let mut progress = LoadProgress::default();
        progress.added = outcome.borrow().clone().transpose()?;
        (progress.read, progress.indexed) =
            (self.shared.progress.read.load(Relaxed), self.shared.progress.indexed.load(Relaxed));
        progress.rejected = std::mem::take(&mut *self.shared.rejected.lock());
        Ok(progress)
    }
}

fn load(
    engine: &Engine,
    inbox: &Mutex<Inbox>,
    shared: &Shared,
    lenient: bool,
    options: &Options,
) -> Result<u64, Error> {
    let skip = |line: tropism_storage::RejectedLine| {
        let mut rejected = RejectedLine::default();
        (rejected.reason, rejected.text) = (line.error.to_string(), line.text);
        shared.rejected.lock().push(rejected);
    };
    let settings = LoadOptions {
        lenient: lenient.then_some(&skip),
        contexts: Some(context_loader(options)),
        progress: Some(&shared.progress),
    };
    let outcome = engine.transact(request_id(None), &options.cancellation, |mut transaction| {
        let mut failure = None;
        let documents =
            std::iter::from_fn(|| next_document(inbox).map_err(|error| failure = Some(error)).ok()?.map(Ok));
        tropism_storage::load(transaction.target(), documents, &settings).map_err(from_storage)?;
        failure.map_or(Ok(()), Err)?;
        options.cancellation.check().map_err(from_query)?;
        transaction.commit().map_err(from_storage)
    });
    Ok(outcome?.unwrap_or_else(|earlier| earlier).added)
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
    let (format, graph) = (info.format.map(format).transpose()?, info.graph.map(graph).transpose()?);
    let content = Content { inbox, piece: Bytes::new() };
    Ok(Some(Document { format, graph, encoding: info.encoding, base: info.base, ..Document::new(info.name, content) }))
}

struct Inbox {
    received: mpsc::Receiver<LoadInput>,
    runtime: Handle,
    /// The input that ended the previous document.
    next: Option<LoadInput>,
}

impl Inbox {
    fn take(&mut self) -> io::Result<LoadInput> {
        if let Some(input) = self.next.take().or_else(|| self.received.try_recv().ok()) {
            return Ok(input);
        }
        let received = self.runtime.block_on(async { tokio::time::timeout(IDLE, self.received.recv()).await });
        received.ok().flatten().ok_or_else(|| io::Error::other("the client stopped sending"))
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
