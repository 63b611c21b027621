//! Results that arrive as they are asked for. Dropping one cancels its query.

use bytes::Bytes;
use oxrdf::Variable;
use sparesults::{QueryResultsFormat, QueryResultsParser, QuerySolution, SliceQueryResultsParserOutput};

use crate::error::broken;
use crate::rpc::{Open, context};
use crate::{Error, ErrorKind};

/// A query's result as bytes.
pub struct Response {
    media_type: String,
    pending: Option<Bytes>,
    open: Open,
}

impl Response {
    pub(crate) fn new(media_type: String, first: Bytes, open: Open) -> Self {
        Self { media_type, pending: Some(first), open }
    }

    /// The format of the bytes.
    pub fn media_type(&self) -> &str {
        &self.media_type
    }

    /// Whether [`Self::into_solutions`] can read it. Ask before taking any bytes.
    pub fn is_solutions(&self) -> bool {
        self.media_type == crate::client::TSV
            && self.pending.as_ref().is_some_and(|start| matches!(start[..], [b'?' | b'\n', ..]))
    }

    /// The next bytes, or `None` once the result is complete.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        if let (None, Some(handle)) = (&self.pending, self.open.handle) {
            let page = self.open.service.next_page(context(), handle).await.map_err(broken)??;
            (self.pending, self.open.handle) = (Some(page.bytes), page.rest);
        }
        Ok(self.pending.take())
    }

    /// Reads the result of a `SELECT` query in `text/tab-separated-values` as terms.
    pub async fn into_solutions(self) -> Result<Solutions, Error> {
        let (text, variables, parsed) = Default::default();
        let mut solutions = Solutions { response: self, text, header: 0, variables, parsed };
        solutions.refill().await?;
        Ok(solutions)
    }
}

/// The solutions of a `SELECT` query.
pub struct Solutions {
    response: Response,
    /// The header line, and after it what has arrived and is not yet parsed.
    text: Vec<u8>,
    header: usize,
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

    /// Parses the whole lines of one more chunk, or returns false at the end.
    async fn refill(&mut self) -> Result<bool, Error> {
        let Some(chunk) = self.response.chunk().await? else { return Ok(false) };
        self.text.extend_from_slice(&chunk);
        let line_end = |at: Option<usize>| at.map_or(0, |at| at + 1);
        self.header = line_end(self.text.iter().position(|byte| *byte == b'\n'));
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
        self.text.drain(self.header..end);
        Ok(true)
    }
}
