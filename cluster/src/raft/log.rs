//! The Raft log: in memory, and as a file of changes that is written anew once most of it is forgotten.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tropism_storage::{Disk, DiskStep, Result};

use super::disk::{Trouble, on_disk};
use super::{Entry, LogId, Replica, Types, Vote};
use crate::files;

/// One append to a follower carries about this much at most, so that it ends within a heartbeat.
const MOST_BYTES_SENT: u64 = 512 << 10;
/// What an entry takes in memory beside its content.
const ENTRY_OVERHEAD: u64 = 256;

/// Each is fsynced before the next is written, so only the last can be torn.
#[derive(Serialize, Deserialize)]
enum Change {
    Vote(Vote),
    Append(Vec<Entry>),
    /// Removes the entries from this index on.
    Truncate(u64),
    Purge(LogId),
}

/// What the changes add up to.
#[derive(Default)]
pub(crate) struct LogContent {
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub entries: BTreeMap<u64, Entry>,
    /// The memory that the entries take.
    pub bytes: u64,
}

fn size(entry: &Entry) -> u64 {
    ENTRY_OVERHEAD + bincode::serialized_size(entry).unwrap_or(0)
}

impl LogContent {
    /// Returns the length of the file's whole records too. A missing file is an empty log.
    pub(crate) fn read(path: &Path) -> Result<(Self, u64)> {
        let unreadable = files::failed("read", path);
        let mut content = Self::default();
        let mut length = 0;
        let mut reader = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((content, length)),
            file => BufReader::new(file.map_err(unreadable)?),
        };
        while let Some((change, bytes)) = files::read_record(&mut reader).map_err(unreadable)? {
            content.apply(change);
            length += bytes;
        }
        // A whole record after a broken one shows that the broken one was not torn, but damaged.
        let mut rest = Vec::new();
        reader.seek(SeekFrom::Start(length)).and_then(|_| reader.read_to_end(&mut rest)).map_err(unreadable)?;
        if (1..rest.len()).any(|at| !matches!(files::read_record::<Change>(&mut &rest[at..]), Ok(None))) {
            return Err(files::damaged(path));
        }
        Ok((content, length))
    }

    fn apply(&mut self, change: Change) {
        let removed = match change {
            Change::Vote(vote) => return self.vote = Some(vote),
            Change::Append(entries) => {
                self.bytes += entries.iter().map(size).sum::<u64>();
                let replace = |entry: Entry| self.entries.insert(entry.log_id.index, entry);
                entries.into_iter().filter_map(replace).map(|entry| size(&entry)).sum::<u64>()
            }
            Change::Truncate(index) => self.entries.split_off(&index).values().map(size).sum(),
            Change::Purge(last) => {
                self.purged = Some(last);
                let kept = self.entries.split_off(&(last.index + 1));
                std::mem::replace(&mut self.entries, kept).values().map(size).sum()
            }
        };
        self.bytes -= removed;
    }

    /// The last entry, or the last that there was.
    pub(crate) fn last(&self) -> Option<LogId> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }

    /// The index after which the log has at most so many entries and bytes.
    pub(crate) fn tail_start(&self, entries: u64, mut bytes: u64) -> u64 {
        let fits = |entry: &&Entry| bytes.checked_sub(size(entry)).map(|left| bytes = left).is_some();
        let kept = self.entries.values().rev().take(entries as usize).take_while(fits).count();
        self.last().map_or(0, |last| last.index.saturating_sub(kept as u64))
    }

    /// The changes that make it from nothing.
    fn changes(&self) -> Vec<Change> {
        let entries = self.entries.values().map(|entry| Change::Append(vec![entry.clone()]));
        // An empty change comes last, so that damage to the others is not taken for a tear.
        let end = Change::Append(Vec::new());
        self.vote
            .map(Change::Vote)
            .into_iter()
            .chain(self.purged.map(Change::Purge))
            .chain(entries)
            .chain([end])
            .collect()
    }
}

struct LogFile {
    disk: Disk,
    path: PathBuf,
    /// Of the records that are durable.
    length: u64,
    /// There is none after a failure, until the file has been cut back to its length.
    open: Option<File>,
}

impl LogFile {
    /// Cuts off what is torn, and makes the rest durable. That takes no space, so a node starts on a full disk.
    fn reopen(&self) -> Result<File> {
        let file = self.disk.step(DiskStep::Write, &self.path, || {
            let file = File::options().create(true).append(true).open(&self.path)?;
            if file.metadata()?.len() != self.length {
                file.set_len(self.length)?;
            }
            Ok(file)
        })?;
        self.disk.sync(&self.path)?;
        self.path.parent().map_or(Ok(()), |folder| self.disk.sync(folder))?;
        Ok(file)
    }

    fn append(&mut self, record: &[u8]) -> Result<()> {
        let mut file = self.open.take().map_or_else(|| self.reopen(), Ok)?;
        self.disk.step(DiskStep::Write, &self.path, || file.write_all(record))?;
        self.disk.step(DiskStep::Sync, &self.path, || file.sync_data())?;
        self.length += record.len() as u64;
        self.open = Some(file);
        Ok(())
    }

    /// If it fails, the file has the same content, in its old records or in the new ones.
    fn rewrite(&mut self, changes: &[Change]) -> Result<()> {
        let draft = self.path.with_extension("new");
        let write = || {
            let mut file = BufWriter::new(File::create(&draft)?);
            changes.iter().try_for_each(|change| file.write_all(&files::record(change)?))?;
            file.stream_position()
        };
        let length = self.disk.step(DiskStep::Write, &draft, write).and_then(|length| {
            self.disk.sync(&draft)?;
            self.disk.step(DiskStep::Rename, &self.path, || std::fs::rename(&draft, &self.path))?;
            Ok(length)
        });
        self.length = length.inspect_err(|_| _ = std::fs::remove_file(&draft))?;
        // The next append reopens the file, which makes its new name durable first.
        self.open = None;
        Ok(())
    }
}

#[derive(Clone)]
pub(crate) struct Log {
    content: Arc<Mutex<LogContent>>,
    file: Arc<Mutex<LogFile>>,
    pub trouble: Arc<Trouble>,
    /// What the log is applied to, which bounds what may be cut from either end.
    pub replica: Option<Arc<Replica>>,
}

impl Log {
    pub(crate) fn open(disk: Disk, path: &Path, stopping: CancellationToken) -> Result<Self> {
        let (content, length) = LogContent::read(path)?;
        let mut file = LogFile { disk, path: path.to_owned(), length, open: None };
        file.open = Some(file.reopen()?);
        Ok(Self {
            content: Arc::new(Mutex::new(content)),
            file: Arc::new(Mutex::new(file)),
            trouble: Arc::new(Trouble::new(stopping)),
            replica: None,
        })
    }

    /// It has only what is durable.
    pub(crate) fn content(&self) -> MutexGuard<'_, LogContent> {
        self.content.lock()
    }

    async fn write(&self, change: Change) -> io::Result<()> {
        let log = self.clone();
        let record = files::record(&change)?;
        on_disk(move || {
            let mut file = log.file.lock();
            log.trouble.persist(|| file.append(&record))?;
            let is_purge = matches!(change, Change::Purge(_));
            log.content().apply(change);
            if is_purge && file.length > log.content().bytes {
                let changes = log.content().changes();
                file.rewrite(&changes).unwrap_or_else(|error| tracing::warn!("the cluster's log stays long: {error}"));
            }
            Ok(())
        })
        .await
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(&mut self, range: R) -> io::Result<Vec<Entry>> {
        Ok(self.content().entries.range(range).map(|(_, entry)| entry.clone()).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.content().vote)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let before = bytes;
            bytes += size(entry);
            before < MOST_BYTES_SENT
        };
        Ok(self.content().entries.range(start..end).map(|(_, entry)| entry).take_while(fits).cloned().collect())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let content = self.content();
        Ok(LogState { last_purged_log_id: content.purged, last_log_id: content.last() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(Change::Vote(*vote)).await
    }

    async fn append<I: IntoIterator<Item = Entry> + Send>(
        &mut self,
        entries: I,
        flushed: IOFlushed<Types>,
    ) -> io::Result<()> {
        self.write(Change::Append(entries.into_iter().collect())).await.map(|()| flushed.io_completed(Ok(())))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let end = last.map_or(0, |last| last.index + 1);
        if let Some(replica) = &self.replica {
            let kept: Vec<Entry> = self.content().entries.range(..end).map(|(_, entry)| entry.clone()).collect();
            replica.check_covered_by(&kept).map_err(io::Error::other)?;
        }
        self.write(Change::Truncate(end)).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        // openraft may purge the log while it is still installing a snapshot.
        if let Some(replica) = &self.replica {
            replica.saved_index.subscribe().wait_for(|saved| *saved >= last.index).await.map_err(io::Error::other)?;
        }
        self.write(Change::Purge(last)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn append(index: u64) -> Change {
        Change::Append(vec![openraft::testing::blank_ent::<Types>(1, 1, index)])
    }

    #[test]
    fn a_torn_last_change_is_dropped_and_damage_before_it_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let bytes = [1, 2, 3].map(|index| files::record(&append(index)).unwrap()).concat();
        let size = bytes.len() / 3;
        let open = |bytes: &[u8]| {
            std::fs::write(&path, bytes).unwrap();
            Log::open(Disk::default(), &path, Default::default()).map(|log| log.content().entries.len())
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
        content.apply(Change::Purge(openraft::testing::log_id::<Types>(1, 1, 2)));
        content.apply(Change::Truncate(9));
        assert_eq!(content.bytes, 6 * each);
    }
}
