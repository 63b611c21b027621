//! Copies rows from the other nodes, for a table that reads peers.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use tropism_query::{Peers, Selection};
use tropism_storage::{Error, Shards, Side, Snapshot, Table};

use super::effort::{BuildError, Effort};

/// The other nodes, if this one has a use for their rows and can ask for them.
pub(crate) fn reachable<'a>(
    peers: Option<&'a Arc<dyn Peers>>,
    snapshot: &Snapshot,
) -> Result<&'a dyn Peers, BuildError> {
    match snapshot.held() {
        Shards::ALL => Err(BuildError::Unsuitable("this node holds every shard")),
        // Such a node's store stands still, so its versions are not the cluster's.
        Shards::NONE => Err(BuildError::Unsuitable("this node holds no shard")),
        _ => Ok(&**peers.ok_or_else(|| Error::unavailable("this node is catching up with the cluster"))?),
    }
}

/// Writes the selected rows of all shards as a table.
pub(crate) fn fetch_table(
    selection: &Selection,
    snapshot: &Snapshot,
    peers: &dyn Peers,
    effort: &mut Effort,
) -> Result<Table, BuildError> {
    let by_subject = selection.rows(snapshot, peers, Side::Subject, &effort.cancellation());
    let by_object = selection.rows(snapshot, peers, Side::Object, &effort.cancellation());
    // The writer takes plain streams, so one that runs out of effort just ends, and leaves the reason here.
    let effort = RefCell::new(effort);
    let failure = Cell::new(None);
    let is_within_effort = |_: &_| effort.borrow_mut().spend(1).map_err(|error| failure.set(Some(error))).is_ok();
    let table = snapshot.store_table([by_subject?, by_object?].map(|rows| rows.take_while(is_within_effort)))?;
    failure.take().map_or(Ok(table), Err)
}
