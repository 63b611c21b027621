//! Which node of which cluster a folder is. It is saved as `identity.json`.

use serde::{Deserialize, Serialize};

use crate::metadata::command::Bootstrap;
use crate::node_id::NodeId;

/// A store with this file is a member.
#[derive(Serialize, Deserialize)]
pub(crate) struct NodeIdentity {
    /// The cluster's random name.
    pub cluster: String,
    pub node: NodeId,
    pub url: String,
    /// On the first node, the store as it was then.
    #[serde(rename = "founding")]
    pub bootstrap: Option<Bootstrap>,
}
