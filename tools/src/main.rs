//! The `tropism` binary. Every command but `serve` works through the client library, against a node that is either
//! remote or opened in this process.
//!
//! `cli` declares the commands and their flags, and `commands` runs them. They get their client from `connect`, read
//! files through `input`, and write through `output`.

mod cli;
mod commands;
mod connect;
mod input;
mod logging;
mod output;
mod sample;
mod signals;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use tropism_daemon::Config;

use crate::cli::arguments::{Arguments, CliCommand};
use crate::output::text::printable;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // A node starts its log itself, once it has read its settings.
    if !matches!(arguments.command, CliCommand::Serve(_)) {
        logging::start(&Config::default());
    }
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(commands::run(arguments.command));
        // A read of standard input may still be waiting, and nothing else is left.
        runtime.shutdown_background();
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // A reader such as `head` has had all that it wants.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let message = format!("{error:#}");
    eprintln!("tropism: {}", if std::io::stderr().is_terminal() { printable(&message, true) } else { message });
    // A wrong setting is a mistake of usage, with the status that clap gives those.
    ExitCode::from(if error.is::<tropism_daemon::ConfigError>() { 2 } else { 1 })
}
