//! What a run has measured of one endpoint.

use std::collections::BTreeMap;

use serde::Serialize;

/// One endpoint's part. A query that fails counts as taking the whole timeout.
#[derive(Default, Serialize)]
pub(super) struct Score {
    pub name: String,
    pub answered: u64,
    pub failed: u64,
    /// The answers that are not the first endpoint's.
    pub differing: u64,
    pub queries_per_second: f64,
    /// Of all its requests.
    pub total_seconds: f64,
    /// How many of those were updates.
    pub writes: u64,
    pub median_write_seconds: f64,
    pub median_seconds: f64,
    pub p90_seconds: f64,
    pub p99_seconds: f64,
    /// Of the templates' medians.
    pub geometric_mean_seconds: f64,
    /// The median seconds of each. A query with no name is a template of its own.
    pub templates: BTreeMap<String, f64>,
}
