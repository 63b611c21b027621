//! The log, on standard error.

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tropism_daemon::Config;

pub(crate) fn start(config: &Config) {
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let log =
        if config.logs_json() { log.json().flatten_event(true).with_span_list(false).boxed() } else { log.boxed() };
    // Only Tropism's own crates are logged.
    tracing_subscriber::registry().with(log).with(Targets::new().with_target("tropism", config.log_level())).init();
}
