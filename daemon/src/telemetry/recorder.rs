//! Takes note of each query that has ended.

use std::io;
use std::path::Path;
use std::time::Instant;

use tropism_client::{Error, Request};

use super::prometheus;
use super::query_log::QueryLog;
use super::timeline::Timeline;

pub(crate) struct QueryRecorder {
    pub timeline: Timeline,
    log: Option<QueryLog>,
}

impl QueryRecorder {
    pub(crate) fn open(log: Option<&Path>) -> io::Result<Self> {
        Ok(Self { timeline: Timeline::default(), log: log.map(QueryLog::open).transpose()? })
    }

    /// Passes the query's outcome on.
    pub(crate) fn record<T>(&self, request: &Request, started: Instant, outcome: Result<T, Error>) -> Result<T, Error> {
        self.timeline.add(started.elapsed());
        if let Some(log) = &self.log {
            log.add(request, started.elapsed(), outcome.as_ref().err());
        }
        prometheus::measure("query", started, outcome)
    }
}
