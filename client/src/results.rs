//! Results that arrive as they are asked for. Dropping one cancels its query.

use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use futures::future::BoxFuture;
use oxrdf::{Triple, Variable};
use oxttl::NTriplesParser;
use oxttl::ntriples::LowLevelNTriplesParser;
use parking_lot::Mutex;
use sparesults::{QueryResultsFormat, QueryResultsParser, QuerySolution, SliceQueryResultsParserOutput};

use crate::error::{Error, ErrorKind};
use crate::pool::connection::{NodeConnection, RemoteHandle};
use crate::pool::deadline::CallDeadline;
use crate::rpc::{Page, context, from_rpc_error};

pub(crate) const TSV: &str = "text/tab-separated-values";

/// A result as bytes.
pub struct Response {
    media_type: String,
    pending: Option<Bytes>,
    remote: RemoteHandle,
    /// The call for the next page, which outlives a caller that stops waiting for it. The lock only makes it `Sync`.
    in_flight: Mutex<Option<BoxFuture<'static, Result<Page, Error>>>>,
    deadline: CallDeadline,
    _connection: Arc<NodeConnection>,
}

impl Response {
    pub(crate) fn new(
        media_type: String,
        first: Page,
        mut remote: RemoteHandle,
        connection: Arc<NodeConnection>,
        deadline: CallDeadline,
    ) -> Self {
        remote.has_ended = first.is_last;
        Self {
            media_type,
            pending: Some(first.bytes),
            remote,
            in_flight: Mutex::default(),
            deadline,
            _connection: connection,
        }
    }

    /// The format of the bytes.
    pub fn media_type(&self) -> &str {
        &self.media_type
    }

    /// Whether [`Self::into_solutions`] can read it. Ask before taking any bytes.
    pub fn is_solutions(&self) -> bool {
        // A header starts with a variable, or is empty. The result of `ASK` has none.
        self.media_type == TSV && self.pending.as_ref().is_some_and(|start| matches!(start[..], [b'?' | b'\n', ..]))
    }

    /// The next bytes, or `None` once the result is complete. A call that is dropped loses none.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        if self.pending.is_none() && !self.remote.has_ended {
            let service = self.remote.service.clone();
            let handle = self.remote.handle;
            let in_flight = self.in_flight.get_mut();
            let next = in_flight.get_or_insert_with(|| {
                Box::pin(async move { service.next_page(context(), handle).await.map_err(from_rpc_error)? })
            });
            // If the deadline passes, the call stays in flight, and its page is not lost.
            let page = self.deadline.limit(async { Ok(next.await) }).await?;
            *in_flight = None;
            let page = page?;
            self.pending = Some(page.bytes);
            self.remote.has_ended = page.is_last;
        }
        Ok(self.pending.take())
    }

    /// Reads the result of a `SELECT` query in `text/tab-separated-values` as terms.
    pub async fn into_solutions(self) -> Result<Solutions, Error> {
        let mut solutions = Solutions {
            response: self,
            text: Vec::new(),
            header_bytes: 0,
            variables: Vec::new(),
            parsed: Default::default(),
        };
        solutions.refill().await?;
        Ok(solutions)
    }
}

/// The solutions of a `SELECT` query.
pub struct Solutions {
    response: Response,
    /// The header line, and after it what has arrived and is not yet parsed.
    text: Vec<u8>,
    header_bytes: usize,
    variables: Vec<Variable>,
    parsed: std::vec::IntoIter<QuerySolution>,
}

impl Solutions {
    /// The projected variables.
    pub fn variables(&self) -> &[Variable] {
        &self.variables
    }

    /// The next solution, or `None` once the result is complete.
    pub async fn next(&mut self) -> Result<Option<QuerySolution>, Error> {
        while self.parsed.len() == 0 && self.refill().await? {}
        Ok(self.parsed.next())
    }

    /// The same solutions as a [`Stream`], which ends after an error.
    pub fn into_stream(self) -> impl Stream<Item = Result<QuerySolution, Error>> + Send + Unpin {
        Box::pin(futures::stream::try_unfold(self, |mut rest| async {
            Ok(rest.next().await?.map(|next| (next, rest)))
        }))
    }

    /// Parses the whole lines of one more chunk, or returns false at the end.
    async fn refill(&mut self) -> Result<bool, Error> {
        let Some(chunk) = self.response.chunk().await? else { return Ok(false) };
        self.text.extend_from_slice(&chunk);
        let line_end = |at: Option<usize>| at.map_or(0, |at| at + 1);
        self.header_bytes = line_end(self.text.iter().position(|byte| *byte == b'\n'));
        let end = line_end(self.text.iter().rposition(|byte| *byte == b'\n'));
        let unreadable = |cause: &dyn std::fmt::Display| {
            Error::new(ErrorKind::Invalid, format!("the result is not that of a SELECT query: {cause}"))
        };
        let parser = QueryResultsParser::from_format(QueryResultsFormat::Tsv).for_slice(&self.text[..end]);
        let SliceQueryResultsParserOutput::Solutions(rows) = parser.map_err(|error| unreadable(&error))? else {
            return Err(unreadable(&"it is a boolean"));
        };
        self.variables = rows.variables().to_vec();
        self.parsed = rows.collect::<Result<Vec<_>, _>>().map_err(|error| unreadable(&error))?.into_iter();
        // The header stays, so that the next lines can be parsed as a document of their own.
        self.text.drain(self.header_bytes..end);
        Ok(true)
    }
}

/// The triples of a `CONSTRUCT` or `DESCRIBE` query.
pub struct Triples {
    response: Response,
    parser: LowLevelNTriplesParser,
}

impl Triples {
    pub(crate) fn new(response: Response) -> Self {
        // The node has checked each term.
        Self { response, parser: NTriplesParser::new().lenient().low_level() }
    }

    /// The next triple, or `None` once the result is complete.
    pub async fn next(&mut self) -> Result<Option<Triple>, Error> {
        loop {
            if let Some(parsed) = self.parser.parse_next() {
                return parsed
                    .map(Some)
                    .map_err(|error| Error::new(ErrorKind::Server, format!("the result is unreadable: {error}")));
            } else if self.parser.is_end() {
                return Ok(None);
            }
            match self.response.chunk().await? {
                Some(chunk) => self.parser.extend_from_slice(&chunk),
                None => self.parser.end(),
            }
        }
    }

    /// The same triples as a [`Stream`], which ends after an error.
    pub fn into_stream(self) -> impl Stream<Item = Result<Triple, Error>> + Send + Unpin {
        Box::pin(futures::stream::try_unfold(self, |mut rest| async {
            Ok(rest.next().await?.map(|next| (next, rest)))
        }))
    }
}
