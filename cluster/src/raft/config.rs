//! Raft's timing and options.

use openraft::{Config, SnapshotPolicy};

pub(crate) fn raft_config() -> Config {
    Config {
        heartbeat_interval: 250,
        // A follower waits for the leader's lease, which is the longer of these, and then for a time between them.
        election_timeout_min: 600,
        election_timeout_max: 1100,
        install_snapshot_timeout: 10_000,
        // The log is purged only up to the metadata's purge floor.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        // A follower that was cut off asks before it starts a term, and so does not depose the leader on its return.
        enable_pre_vote: Some(true),
        // A leader that restarts has forgotten what it committed and who had the write lease, so it must win a new
        // term.
        enable_leader_restore: Some(false),
        // A node that was started from an older folder is sent the log again, behind the rollback fence.
        allow_log_reversion: Some(true),
        ..Config::default()
    }
}
