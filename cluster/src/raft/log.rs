//! The Raft log, as openraft stores it. It is whole in memory, and each change to it is fsynced before it shows.

use std::io;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;
use tropism_storage::{Disk, Result};

use crate::files;
use crate::raft::disk_monitor::{DiskMonitor, on_blocking_thread};
use crate::raft::log_content::{LogContent, LogRecord, ReplayedLog, entry_bytes};
use crate::raft::log_file::RaftLogFile;
use crate::raft::state_machine::StateMachine;
use crate::raft::types::{LogId, RaftEntry, RaftTypes, Vote};

/// One append to a follower carries about this much at most, so that it ends within a heartbeat.
const MAX_APPEND_BYTES: u64 = 512 << 10;

/// Clones share one log.
#[derive(Clone)]
pub(crate) struct RaftLog {
    content: Arc<Mutex<LogContent>>,
    file: Arc<Mutex<RaftLogFile>>,
    pub disk_monitor: Arc<DiskMonitor>,
    /// What the log is applied to, which bounds what may be cut from either end.
    machine: Option<Arc<StateMachine>>,
}

impl RaftLog {
    pub(crate) fn open(disk: Disk, path: &Path, stopping: CancellationToken) -> Result<Self> {
        let ReplayedLog { content, length } = LogContent::read(path)?;
        let file = RaftLogFile::open(disk, path, length)?;
        Ok(Self {
            content: Arc::new(Mutex::new(content)),
            file: Arc::new(Mutex::new(file)),
            disk_monitor: Arc::new(DiskMonitor::new(stopping)),
            machine: None,
        })
    }

    /// Keeps the log from being cut further than `machine` allows.
    pub(crate) fn applied_to(self, machine: Arc<StateMachine>) -> Self {
        Self { machine: Some(machine), ..self }
    }

    /// It has only what is durable.
    pub(crate) fn content(&self) -> MutexGuard<'_, LogContent> {
        self.content.lock()
    }

    /// Makes a record durable, and only then shows it in memory.
    async fn write(&self, record: LogRecord) -> io::Result<()> {
        let log = self.clone();
        let encoded = files::record(&record)?;
        on_blocking_thread(move || {
            let mut file = log.file.lock();
            log.disk_monitor.retry_until_done(|| file.append(&encoded))?;
            let is_purge = matches!(record, LogRecord::Purge(_));
            log.content().apply(record);
            // The file is written anew once it is larger than what is left of the log.
            if is_purge && file.length() > log.content().bytes {
                let records = log.content().records();
                file.rewrite(&records).unwrap_or_else(|error| tracing::warn!("the cluster's log stays long: {error}"));
            }
            Ok(())
        })
        .await
    }
}

impl RaftLogReader<RaftTypes> for RaftLog {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(&mut self, range: R) -> io::Result<Vec<RaftEntry>> {
        Ok(self.content().entries.range(range).map(|(_, entry)| entry.clone()).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.content().vote)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<RaftEntry>> {
        // The entry that passes the limit is still sent, so that an append is never empty.
        let mut bytes = 0;
        let fits = |entry: &&RaftEntry| {
            let before = bytes;
            bytes += entry_bytes(entry);
            before < MAX_APPEND_BYTES
        };
        Ok(self.content().entries.range(start..end).map(|(_, entry)| entry).take_while(fits).cloned().collect())
    }
}

impl RaftLogStorage<RaftTypes> for RaftLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<RaftTypes>> {
        let content = self.content();
        Ok(LogState { last_purged_log_id: content.purged, last_log_id: content.last() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(LogRecord::Vote(*vote)).await
    }

    async fn append<I: IntoIterator<Item = RaftEntry> + Send>(
        &mut self,
        entries: I,
        flushed: IOFlushed<RaftTypes>,
    ) -> io::Result<()> {
        self.write(LogRecord::Append(entries.into_iter().collect())).await?;
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let end = last.map_or(0, |last| last.index + 1);
        // A new leader must not take away an entry that the store has committed.
        if let Some(machine) = &self.machine {
            let kept: Vec<RaftEntry> = self.content().entries.range(..end).map(|(_, entry)| entry.clone()).collect();
            machine.check_covered_by(&kept).map_err(io::Error::other)?;
        }
        self.write(LogRecord::Truncate(end)).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        // openraft may purge the log while it is still installing a snapshot.
        if let Some(machine) = &self.machine {
            machine.saved_index.subscribe().wait_for(|saved| *saved >= last.index).await.map_err(io::Error::other)?;
        }
        self.write(LogRecord::Purge(last)).await
    }
}

#[cfg(test)]
mod tests {
    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};
    use tropism_storage::{Store, StoreOptions};

    use super::*;
    use crate::raft::state_machine_adapter::StateMachineAdapter;

    fn append(index: u64) -> LogRecord {
        LogRecord::Append(vec![openraft::testing::blank_ent::<RaftTypes>(1, 1, index)])
    }

    #[test]
    fn a_torn_last_record_is_dropped_and_damage_before_it_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let bytes = [1, 2, 3].map(|index| files::record(&append(index)).unwrap()).concat();
        let size = bytes.len() / 3;
        let open = |bytes: &[u8]| {
            std::fs::write(&path, bytes).unwrap();
            RaftLog::open(Disk::default(), &path, Default::default()).map(|log| log.content().entries.len())
        };
        for cut in (0..=bytes.len()).step_by(7) {
            assert_eq!(open(&bytes[..cut]).unwrap(), cut / size);
            assert_eq!(path.metadata().unwrap().len() as usize, cut / size * size);
        }
        for at in 0..2 * size {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert!(open(&flipped).unwrap_err().to_string().contains("is damaged"));
        }
    }

    #[test]
    fn the_tail_is_bounded_by_entries_and_by_bytes() {
        let mut content = LogContent::default();
        (1..=10).for_each(|index| content.apply(append(index)));
        let each = content.bytes / 10;
        assert_eq!([content.tail_start(3, u64::MAX), content.tail_start(99, 4 * each)], [7, 6]);
        content.apply(LogRecord::Purge(openraft::testing::log_id::<RaftTypes>(1, 1, 2)));
        content.apply(LogRecord::Truncate(9));
        assert_eq!(content.bytes, 6 * each);
    }

    struct EmptyNode;

    impl StoreBuilder<RaftTypes, RaftLog, StateMachineAdapter, tempfile::TempDir> for EmptyNode {
        async fn build(&self) -> Result<(tempfile::TempDir, RaftLog, StateMachineAdapter), StorageError<RaftTypes>> {
            let folder = tempfile::tempdir().unwrap();
            let store = Arc::new(Store::open(folder.path(), &StoreOptions::default()).unwrap());
            let log = RaftLog::open(store.disk().unwrap(), &folder.path().join("raft"), Default::default()).unwrap();
            let machine = StateMachine::open(99, store, folder.path().join("snapshot"), Default::default()).unwrap();
            Ok((folder, log, StateMachineAdapter { machine, replay_handoff: Arc::new(|_, _| Ok(())) }))
        }
    }

    #[tokio::test]
    async fn the_log_and_the_state_machine_pass_openrafts_suite() {
        Suite::test_all(EmptyNode).await.unwrap();
    }
}
