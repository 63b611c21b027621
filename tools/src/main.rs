//! The `tropism` binary. Every command but `serve` works through the client library, against a node that is either
//! remote or opened in this process.

mod cli;
mod commands;
mod display;
mod output;
mod prefixes;
mod query_log;
mod sample;
mod screen;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tropism_daemon::Config;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn start_logging(config: &Config) {
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let log =
        if config.logs_json() { log.json().flatten_event(true).with_span_list(false).boxed() } else { log.boxed() };
    tracing_subscriber::registry().with(log).with(Targets::new().with_target("tropism", config.log_level())).init();
}

fn main() -> ExitCode {
    let arguments = cli::Arguments::parse();
    if !matches!(arguments.command, cli::Command::Serve(_)) {
        start_logging(&Config::default());
    }
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(commands::run(arguments.command));
        // A read of standard input may still be waiting, and nothing else is left.
        runtime.shutdown_background();
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let message = format!("{error:#}");
    eprintln!(
        "tropism: {}",
        if std::io::stderr().is_terminal() { display::printable(&message, true) } else { message }
    );
    ExitCode::from(if error.is::<tropism_daemon::ConfigError>() { 2 } else { 1 })
}
