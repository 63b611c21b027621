//! `tropism queries`.

use anyhow::Result;
use tropism_client::{Client, Running};

use crate::cli::operation::{QueriesAction, QueriesArgs};
use crate::cli::target::ListingArgs;
use crate::connect::StoreAccess;
use crate::output::columns::print_listing;
use crate::output::text::{time, write_json};

const MAX_SHOWN_CHARACTERS: usize = 120;

pub(super) async fn run(QueriesArgs { action, listing: ListingArgs { json, target } }: QueriesArgs) -> Result<()> {
    let work = async |client: &Client| match action {
        Some(QueriesAction::Kill { id }) => Ok(client.kill(id).await.map(|()| eprintln!("Killed request {id}"))?),
        None if json => write_json(&client.queries().await?),
        None => list(&client.queries().await?),
    };
    target.with_client(StoreAccess::Read, work).await
}

/// On one line, from after the prefixes, which would fill it.
fn summary(text: &str) -> String {
    let mut words = text.split_whitespace().peekable();
    while words.next_if(|word| word.eq_ignore_ascii_case("prefix")).is_some() {
        // A declaration ends with its IRI.
        words.find(|word| word.ends_with('>'));
    }
    let line = words.collect::<Vec<_>>().join(" ");
    match line.char_indices().nth(MAX_SHOWN_CHARACTERS) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line,
    }
}

fn list(requests: &[Running]) -> Result<()> {
    if requests.is_empty() {
        eprintln!("Nothing is running.");
        return Ok(());
    }
    let row = |request: &Running| {
        vec![request.id.to_string(), request.kind.clone(), time(request.seconds), summary(&request.text)]
    };
    Ok(print_listing(&["id", "kind", "time", "text"], requests.iter().map(row))?)
}
