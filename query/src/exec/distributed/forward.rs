//! Sends a whole query to the one node that holds all that it reads, and passes the encoded answer on.

use std::io::Write;

use tropism_storage::Shards;

use super::call::call_node;
use crate::context::Context;
use crate::error::Result;
use crate::peers::Traffic;
use crate::peers::task::{PeerWork, WholeQuery};

pub(crate) fn forward(
    context: &Context<'_>,
    holder: u64,
    shards: Shards,
    query: WholeQuery,
    out: &mut dyn Write,
) -> Result<()> {
    call_node(context, holder, shards, &Traffic::default(), PeerWork::Whole(query))?.copy_to(out)?;
    metrics::counter!("tropism_forwarded_queries_total").increment(1);
    Ok(())
}
