//! What openraft needs: a log, a state machine and a network.

mod disk;
mod log;
mod machine;
mod network;

pub(crate) use log::Log;
pub(crate) use machine::{Machine, Replica};
pub(crate) use network::Network;
use openraft::{BasicNode, Config, SnapshotPolicy, StorageError};

use crate::NodeId;
use crate::ledger::Command;

openraft::declare_raft_types!(
    pub(crate) Types: D = Command, R = bool, NodeId = NodeId, Node = BasicNode, SnapshotData = Vec<u8>
);

pub(crate) type Raft = openraft::Raft<Types>;
type Stored<T> = Result<T, StorageError<NodeId>>;

pub(crate) fn config() -> Config {
    Config {
        // It is also how long an append may take, fsync included.
        heartbeat_interval: 250,
        // A follower waits for the leader's lease, which is the longer of these, and then for a time between them.
        election_timeout_min: 600,
        election_timeout_max: 1100,
        install_snapshot_timeout: 10_000,
        // The log is forgotten only up to the ledger's floor.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use openraft::testing::{StoreBuilder, Suite};
    use tropism_storage::{Store, StoreOptions};

    use super::*;

    struct Fresh;

    impl StoreBuilder<Types, Log, Machine, tempfile::TempDir> for Fresh {
        async fn build(&self) -> Stored<(tempfile::TempDir, Log, Machine)> {
            let folder = tempfile::tempdir().unwrap();
            let store = Arc::new(Store::open(folder.path(), &StoreOptions::default()).unwrap());
            let (log, replica) = (
                Log::open(&folder.path().join("raft"), 99).unwrap(),
                Replica::open(99, store, folder.path().join("snapshot")).unwrap(),
            );
            Ok((folder, log, Machine(replica)))
        }
    }

    #[test]
    fn the_log_and_the_machine_pass_openrafts_suite() {
        Suite::test_all(Fresh).unwrap();
    }
}
