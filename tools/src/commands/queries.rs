//! `tropism queries`.

use std::io::stdout;

use anyhow::Result;
use tropism_client::{Client, Running};

use super::{Access, write_json};
use crate::cli::{Listing, Queries, QueriesAction};
use crate::display::{Columns, time};

const MOST_SHOWN: usize = 120;

pub(super) async fn run(Queries { action, listing: Listing { json, target } }: Queries) -> Result<()> {
    let work = async |client: &Client| match action {
        Some(QueriesAction::Kill { id }) => Ok(client.kill(id).await.map(|()| eprintln!("Killed request {id}"))?),
        None if json => write_json(&client.queries().await?),
        None => list(&client.queries().await?),
    };
    target.with_client(Access::Read, work).await
}

/// On one line, from after the prefixes, which would fill it.
fn gist(text: &str) -> String {
    let mut words = text.split_whitespace().peekable();
    while words.next_if(|word| word.eq_ignore_ascii_case("prefix")).is_some() {
        words.find(|word| word.ends_with('>'));
    }
    let line = words.collect::<Vec<_>>().join(" ");
    line.char_indices().nth(MOST_SHOWN).map_or_else(|| line.clone(), |(end, _)| format!("{}…", &line[..end]))
}

fn list(requests: &[Running]) -> Result<()> {
    if requests.is_empty() {
        eprintln!("Nothing is running.");
        return Ok(());
    }
    let row = |request: &Running| {
        vec![request.id.to_string(), request.kind.clone(), time(request.seconds), gist(&request.text)]
    };
    Ok(Columns::start(&mut stdout().lock(), &["id", "kind", "time", "text"], &Vec::from_iter(requests.iter().map(row)))
        .map(drop)?)
}
