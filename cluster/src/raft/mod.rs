//! What openraft needs: a log, a state machine and a network.

mod disk;
mod log;
mod machine;
mod network;
mod replica;

pub(crate) use log::{Log, LogContent};
pub(crate) use machine::Machine;
pub(crate) use network::Network;
use openraft::type_config::alias;
use openraft::{BasicNode, Config, SnapshotPolicy};
pub(crate) use replica::{Replica, State};

use crate::NodeId;
use crate::ledger::Command;

openraft::declare_raft_types!(pub(crate) Types: D = Command, R = bool, NodeId = NodeId, Node = BasicNode);

pub(crate) type Raft = openraft::Raft<Types, Machine>;
pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Vote = alias::VoteOf<Types>;
pub(crate) type Membership = alias::StoredMembershipOf<Types>;
pub(crate) type SnapshotMeta = alias::SnapshotMetaOf<Types>;
pub(crate) type Snapshot = alias::SnapshotOf<Types, Vec<u8>>;

pub(crate) fn config() -> Config {
    Config {
        heartbeat_interval: 250,
        // A follower waits for the leader's lease, which is the longer of these, and then for a time between them.
        election_timeout_min: 600,
        election_timeout_max: 1100,
        install_snapshot_timeout: 10_000,
        // The log is forgotten only up to the ledger's floor.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        // A follower that was cut off asks before it starts a term, and so does not depose the leader on its return.
        enable_pre_vote: Some(true),
        // A leader that restarts has forgotten what it committed and whose turn it was, so it must win a new term.
        enable_leader_restore: Some(false),
        // A node that was started from an older folder is sent the log again, behind the fence of `rollback`.
        allow_log_reversion: Some(true),
        ..Config::default()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};
    use tropism_storage::{Store, StoreOptions};

    use super::*;

    struct Fresh;

    impl StoreBuilder<Types, Log, Machine, tempfile::TempDir> for Fresh {
        async fn build(&self) -> Result<(tempfile::TempDir, Log, Machine), StorageError<Types>> {
            let folder = tempfile::tempdir().unwrap();
            let store = Arc::new(Store::open(folder.path(), &StoreOptions::default()).unwrap());
            let log = Log::open(store.disk().unwrap(), &folder.path().join("raft"), Default::default()).unwrap();
            let replica = Replica::open(99, store, folder.path().join("snapshot"), Default::default()).unwrap();
            Ok((folder, log, Machine { replica, replay: Arc::new(|_, _| Ok(())) }))
        }
    }

    #[tokio::test]
    async fn the_log_and_the_machine_pass_openrafts_suite() {
        Suite::test_all(Fresh).await.unwrap();
    }
}
