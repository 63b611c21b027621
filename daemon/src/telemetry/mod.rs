//! What the node tells about its own work.
//!
//! Any crate counts events through the `metrics` facade. `prometheus` describes every metric, samples the gauges at
//! each scrape, and renders the text for `/metrics`. A query that ends also goes through `recorder` to the `timeline`
//! that the console draws, and to the `query_log` if the node keeps one.

pub(crate) mod prometheus;
mod query_log;
pub(crate) mod recorder;
pub(crate) mod timeline;
