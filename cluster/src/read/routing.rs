//! Chooses, by their health, the holders that a read or a write turns to.

use tropism_storage::{Shards, Version};

use crate::error::{PeerError, PeerResult};
use crate::health::Condition;
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;
use crate::transport::links::PeerLinks;

struct RankedHolder {
    condition: Condition,
    node: NodeId,
    shards: Shards,
}

/// The holders to ask for `wanted`. One that is not sound is listed only for the shards that no better one has.
pub(crate) fn live_holders(
    links: &PeerLinks,
    map: &ShardMap,
    version: Version,
    wanted: Shards,
) -> PeerResult<ShardMap> {
    let rank = |(node, shards)| RankedHolder { condition: links.condition_at(node, version), node, shards };
    let mut holders: Vec<RankedHolder> = map.holders().map(rank).collect();
    holders.sort_by_key(|holder| holder.condition);
    let mut live = Vec::new();
    let mut missing = wanted;
    for holder in holders.iter().filter(|holder| holder.condition < Condition::Stale) {
        let offered = if holder.condition == Condition::Sound { holder.shards } else { holder.shards & missing };
        live.push((holder.node, offered));
        missing = missing - holder.shards;
    }
    if missing.is_empty() {
        return Ok(live.into_iter().collect());
    }
    // The error names each node that an operator could bring back.
    let explain = |node: NodeId| match (links.condition(node), links.get(node)) {
        (Condition::Down, Ok(link)) => link.down_error().to_string(),
        _ => format!("node {node} cannot serve ({})", links.health(node).cause),
    };
    let absent = holders.iter().filter(|holder| !(holder.shards & missing).is_empty());
    let causes: Vec<String> = absent.map(|holder| explain(holder.node)).collect();
    Err(PeerError::Unavailable(format!(
        "shards {} have no live copy: {}",
        missing.display(links.local.machine.shard_count()),
        causes.join("; ")
    )))
}
