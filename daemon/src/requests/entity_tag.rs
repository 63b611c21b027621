//! The validators of HTTP's conditional requests. They are made from a query's stamp, before the query runs.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, OnceLock};

use tropism_client::Request;
use tropism_query::{Format, Options, Stamp};

/// The tag of one answer.
#[derive(Clone)]
pub(crate) struct EntityTag {
    /// As the `ETag` header has it. It is weak, because two runs may give the same rows in another order.
    pub value: String,
    /// Whether the client has this answer, so that the query has not been run.
    pub is_known: bool,
}

/// Where a query leaves its tag. One whose answer can change with no write leaves none.
pub(crate) type TagSlot = Arc<OnceLock<EntityTag>>;

/// What a request's tag is made from, and what it is compared with.
pub(crate) struct TagRequest {
    /// The `If-None-Match` header.
    pub known: String,
    /// Names the history that the versions of a stamp are from, which a restore starts anew: the cluster, or else this
    /// run of the node.
    pub history: String,
}

impl TagRequest {
    /// Has a query that is run with `options` fill `tag`, and write nothing if the client has that.
    pub(crate) fn attach(&self, request: &Request, format: Format, options: &mut Options, tag: &TagSlot) {
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        // The base is the node's own URL. It is a part of what a client keeps the tag under.
        let asked = (&request.text, &options.dataset, options.union_default_graph, format.media_type());
        let question = hasher.hash_one((env!("CARGO_PKG_VERSION"), &self.history, asked));
        let known = self.known.clone();
        let found = Arc::clone(tag);
        options.stamp_check = Some(Arc::new(move |stamp: &Stamp| {
            let value = format!("W/\"{:016x}\"", hasher.hash_one((question, stamp)));
            !found.get_or_init(|| EntityTag { is_known: lists(&known, &value), value }).is_known
        }));
    }
}

/// Whether an `If-None-Match` header has a weak tag, by the weak comparison.
fn lists(header: &str, tag: &str) -> bool {
    let strong = tag.trim_start_matches("W/");
    header.split(',').map(str::trim).any(|listed| listed == "*" || listed.trim_start_matches("W/") == strong)
}
