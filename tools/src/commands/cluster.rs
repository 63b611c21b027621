//! `tropism cluster`.

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::{Result, bail};
use tropism_client::{Client, ClusterStatus, Member};

use crate::cli::arguments::{ClusterAction, ClusterArgs};
use crate::cli::target::ListingArgs;
use crate::connect::StoreAccess;
use crate::output::columns::print_listing;
use crate::output::text::{count, printable, size, write_json};

const POLL_EVERY: Duration = Duration::from_millis(200);

pub(super) async fn run(ClusterArgs { action, listing: ListingArgs { json, target } }: ClusterArgs) -> Result<()> {
    let work = async |client: &Client| match (action, client.cluster().await?) {
        (Some(ClusterAction::Remove { node, no_wait }), _) => remove(client, &node, !no_wait).await,
        (None, status) if json => write_json(&status.unwrap_or_default()),
        (None, Some(status)) => write_status(&status),
        (None, None) => {
            eprintln!("This node stands alone. `tropism serve --join URL` adds another to it.");
            Ok(())
        }
    };
    target.with_client(StoreAccess::Read, work).await
}

fn write_status(status: &ClusterStatus) -> Result<()> {
    let row = |member: &Member| {
        let condition = match member.condition.as_str() {
            _ if !member.up => "down",
            "" | "sound" => "up",
            other => other,
        };
        let state = [condition, if member.leaving { ", leaving" } else { "" }].concat();
        let lag = count(member.lag);
        let shards = member.shards.len().to_string();
        vec![
            member.id.to_string(),
            member.url.clone(),
            member.role.clone(),
            state,
            lag,
            shards,
            size(member.live_bytes),
        ]
    };
    print_listing(&["id", "url", "role", "state", "lag", "shards", "size"], status.members.iter().map(row))?;
    let mut out = stdout().lock();
    let balance = if status.shards_moving == 0 {
        "balanced".into()
    } else {
        format!("{} still to be made", status.shards_moving)
    };
    writeln!(out, "\nCopies of each shard: {}; {balance}.", status.replicas)?;
    if status.shards_at_risk > 0 {
        writeln!(out, "{} shards have too few sound copies on live nodes.", status.shards_at_risk)?;
    }
    for member in status.members.iter().filter(|member| !member.cause.is_empty()) {
        writeln!(out, "Node {} is {}: {}", member.id, member.condition, printable(&member.cause, false))?;
    }
    Ok(())
}

async fn remove(client: &Client, name: &str, wait: bool) -> Result<()> {
    let id = client.remove_node(name).await?;
    eprintln!("Removing node {id}");
    while wait && let Some(status) = client.cluster().await? {
        // The node that is removed may never hear that it was.
        let is_done = |member: &Member| id == status.node && member.shards.is_empty();
        // Shards move only while every node that is to keep some is up.
        let has_shards = status.members.iter().any(|member| member.id == id && !member.shards.is_empty());
        let is_awaited = |member: &Member| has_shards && !member.up && !member.leaving && !member.shards.is_empty();
        if status.members.iter().find(|member| member.id == id).is_none_or(is_done) {
            eprintln!("Node {id} is removed, and can be stopped");
            break;
        } else if let Some(down) = status.members.iter().find(|member| is_awaited(member)) {
            bail!("the removal goes on once node {} at {} is back, or is removed too", down.id, down.url);
        }
        tokio::time::sleep(POLL_EVERY).await;
    }
    Ok(())
}
