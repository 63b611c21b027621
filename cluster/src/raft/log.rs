//! The Raft log: in memory, and as a file of changes that is written anew when entries are forgotten.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{Entry, LogId, LogState, RaftLogReader, Vote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::disk::Trouble;
use super::{Stored, Types};
use crate::{NodeId, files};

/// One append to a follower carries about this much at most, so that it ends within a heartbeat.
const MOST_BYTES_SENT: u64 = 512 << 10;

/// Each is fsynced before the next is written, so only the last can be torn.
#[derive(Serialize, Deserialize)]
enum Change {
    Vote(Vote<NodeId>),
    Append(Vec<Entry<Types>>),
    /// Removes the entries from this index on.
    Truncate(u64),
    Purge(LogId<NodeId>),
}

#[derive(Default)]
struct Content {
    vote: Option<Vote<NodeId>>,
    purged: Option<LogId<NodeId>>,
    entries: BTreeMap<u64, Entry<Types>>,
}

impl Content {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Vote(vote) => self.vote = Some(vote),
            Change::Append(entries) => {
                self.entries.extend(entries.into_iter().map(|entry| (entry.log_id.index, entry)))
            }
            Change::Truncate(index) => _ = self.entries.split_off(&index),
            Change::Purge(last) => {
                (self.purged, self.entries) = (Some(last), self.entries.split_off(&(last.index + 1)))
            }
        }
    }

    /// Replaces the file, and opens it for further changes.
    fn rewrite(content: &Mutex<Self>, path: &Path) -> io::Result<File> {
        let content = content.lock();
        let changes = [
            content.vote.map(Change::Vote),
            content.purged.map(Change::Purge),
            Some(Change::Append(content.entries.values().cloned().collect())),
        ];
        drop(content);
        // An empty change comes last, so that damage to the others is not taken for a tear.
        let changes = changes.into_iter().flatten().chain([Change::Append(Vec::new())]);
        files::replace(path, &changes.map(|change| files::record(&change)).collect::<io::Result<Vec<_>>>()?.concat())?;
        File::options().append(true).open(path)
    }
}

#[derive(Clone)]
pub(crate) struct Log {
    content: Arc<Mutex<Content>>,
    /// There is no file after a failed write, until it has been written anew.
    file: Arc<Mutex<(Option<File>, PathBuf)>>,
    pub trouble: Arc<Trouble>,
    /// See [`super::Replica::saved_index`]. openraft may purge the log while it is still installing a snapshot.
    pub saved_index: Option<watch::Receiver<u64>>,
}

impl Log {
    pub(crate) fn open(path: &Path, own: NodeId) -> io::Result<Self> {
        let (bytes, mut content) = (files::read(path)?.unwrap_or_default(), Content::default());
        let mut rest = &bytes[..];
        std::iter::from_fn(|| files::take_record(&mut rest)).for_each(|change| content.apply(change));
        if (1..rest.len()).any(|at| files::take_record::<Change>(&mut &rest[at..]).is_some()) {
            return Err(files::damaged(path));
        }
        // A leader that restarts has forgotten what it committed and whose turn it was, so it must win a new term.
        content.vote.iter_mut().filter(|vote| vote.leader_id.node_id == own).for_each(|vote| vote.committed = false);
        let content = Arc::new(Mutex::new(content));
        Ok(Self {
            file: Arc::new(Mutex::new((Some(Content::rewrite(&content, path)?), path.to_owned()))),
            content,
            trouble: Arc::default(),
            saved_index: None,
        })
    }

    /// The index of the last entry on disk, or of the last that was.
    pub(crate) fn last_index(&self) -> u64 {
        let content = self.content.lock();
        content.entries.last_key_value().map_or(content.purged.map_or(0, |purged| purged.index), |(index, _)| *index)
    }

    async fn write(&self, change: Change) -> Stored<()> {
        let (Self { content, file, .. }, mut change) = (self.clone(), Some(change));
        let write = move || {
            let (file, path) = &mut *file.lock();
            if let Some(purge) = change.take_if(|change| matches!(change, Change::Purge(_))) {
                content.lock().apply(purge);
                *file = None;
            }
            let mut open = file.take().map_or_else(|| Content::rewrite(&content, path), Ok)?;
            change
                .iter()
                .try_for_each(|change| open.write_all(&files::record(change)?).and_then(|()| open.sync_data()))?;
            change.take().into_iter().for_each(|change| content.lock().apply(change));
            *file = Some(open);
            Ok(())
        };
        self.trouble.on_disk(write).await
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(&mut self, range: R) -> Stored<Vec<Entry<Types>>> {
        Ok(self.content.lock().entries.range(range).map(|(_, entry)| entry.clone()).collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry<Types>>> {
        let (content, mut bytes) = (self.content.lock(), 0);
        let fits = |entry: &&Entry<Types>| {
            let before = bytes;
            bytes += bincode::serialized_size(entry).unwrap_or(0);
            before < MOST_BYTES_SENT
        };
        Ok(content.entries.range(start..end).map(|(_, entry)| entry).take_while(fits).cloned().collect())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let content = self.content.lock();
        let last = content.entries.last_key_value().map(|(_, entry)| entry.log_id);
        Ok(LogState { last_purged_log_id: content.purged, last_log_id: last.or(content.purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<NodeId>) -> Stored<()> {
        self.write(Change::Vote(*vote)).await
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<NodeId>>> {
        Ok(self.content.lock().vote)
    }

    async fn append<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Stored<()> {
        self.write(Change::Append(entries.into_iter().collect())).await.map(|()| flushed.log_io_completed(Ok(())))
    }

    async fn truncate(&mut self, first: LogId<NodeId>) -> Stored<()> {
        self.write(Change::Truncate(first.index)).await
    }

    async fn purge(&mut self, last: LogId<NodeId>) -> Stored<()> {
        if let Some(saved) = &mut self.saved_index {
            saved
                .wait_for(|saved| *saved >= last.index)
                .await
                .map_err(|error| openraft::StorageIOError::write(&error))?;
        }
        self.write(Change::Purge(last)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_torn_last_change_is_dropped_and_damage_before_it_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let append = |index| files::record(&Change::Append(vec![openraft::testing::blank_ent(1, 1, index)])).unwrap();
        let (bytes, size) = ([1, 2, 3].map(append).concat(), append(1).len());
        let open = |bytes: &[u8]| {
            std::fs::write(&path, bytes).and_then(|()| Log::open(&path, 1)).map(|log| log.content.lock().entries.len())
        };
        for cut in (0..=bytes.len()).step_by(7) {
            assert_eq!(open(&bytes[..cut]).unwrap(), cut / size);
        }
        for at in 0..2 * size {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert!(open(&flipped).unwrap_err().to_string().contains("is damaged"));
        }
    }
}
