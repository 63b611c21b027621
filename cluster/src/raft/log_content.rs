//! The Raft log in memory, and the records of its file that add up to it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use serde::{Deserialize, Serialize};
use tropism_storage::{Error, Result};

use crate::files;
use crate::raft::types::{LogId, RaftEntry, Vote};

/// What an entry takes in memory beside its content.
const ENTRY_OVERHEAD: u64 = 256;

/// One change to the log. Each is fsynced before the next is written, so only the last can be torn.
#[derive(Serialize, Deserialize)]
pub(super) enum LogRecord {
    Vote(Vote),
    Append(Vec<RaftEntry>),
    /// Removes the entries from this index on.
    Truncate(u64),
    /// Removes the entries up to and including this one.
    Purge(LogId),
}

/// What the records add up to.
#[derive(Default)]
pub(crate) struct LogContent {
    pub vote: Option<Vote>,
    /// The last entry that has been purged.
    pub purged: Option<LogId>,
    pub entries: BTreeMap<u64, RaftEntry>,
    /// The memory that the entries take.
    pub bytes: u64,
}

/// A log as its file has it.
pub(crate) struct ReplayedLog {
    pub content: LogContent,
    /// Where the file's whole records end. Anything after that is torn.
    pub length: u64,
}

/// The memory that an entry takes.
pub(super) fn entry_bytes(entry: &RaftEntry) -> u64 {
    ENTRY_OVERHEAD + bincode::serialized_size(entry).unwrap_or(0)
}

impl LogContent {
    /// A missing file is an empty log.
    pub(crate) fn read(path: &Path) -> Result<ReplayedLog> {
        let unreadable = Error::io("read", path);
        let mut content = Self::default();
        let mut length = 0;
        let mut reader = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(ReplayedLog { content, length }),
            file => BufReader::new(file.map_err(unreadable)?),
        };
        while let Some(record) = files::read_record(&mut reader).map_err(unreadable)? {
            content.apply(record.value);
            length += record.bytes;
        }
        // A whole record after a broken one shows that the broken one was not torn, but damaged.
        let mut rest = Vec::new();
        reader.seek(SeekFrom::Start(length)).and_then(|_| reader.read_to_end(&mut rest)).map_err(unreadable)?;
        if (1..rest.len()).any(|at| !matches!(files::read_record::<LogRecord>(&mut &rest[at..]), Ok(None))) {
            return Err(files::damaged(path));
        }
        Ok(ReplayedLog { content, length })
    }

    pub(super) fn apply(&mut self, record: LogRecord) {
        let removed_bytes = match record {
            LogRecord::Vote(vote) => {
                self.vote = Some(vote);
                0
            }
            LogRecord::Append(entries) => {
                self.bytes += entries.iter().map(entry_bytes).sum::<u64>();
                // An entry takes the place of any that has its index.
                let replace = |entry: RaftEntry| self.entries.insert(entry.log_id.index, entry);
                entries.into_iter().filter_map(replace).map(|entry| entry_bytes(&entry)).sum::<u64>()
            }
            LogRecord::Truncate(index) => self.entries.split_off(&index).values().map(entry_bytes).sum(),
            LogRecord::Purge(last) => {
                self.purged = Some(last);
                let kept = self.entries.split_off(&(last.index + 1));
                std::mem::replace(&mut self.entries, kept).values().map(entry_bytes).sum()
            }
        };
        self.bytes -= removed_bytes;
    }

    /// The last entry, or the last that there was.
    pub(crate) fn last(&self) -> Option<LogId> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }

    /// The index after which the log has at most so many entries and bytes.
    pub(crate) fn tail_start(&self, entries: u64, mut bytes: u64) -> u64 {
        let mut kept = 0;
        for entry in self.entries.values().rev().take(entries as usize) {
            let Some(left) = bytes.checked_sub(entry_bytes(entry)) else { break };
            bytes = left;
            kept += 1;
        }
        self.last().map_or(0, |last| last.index.saturating_sub(kept))
    }

    /// The records that make it from nothing.
    pub(super) fn records(&self) -> Vec<LogRecord> {
        let mut records = Vec::new();
        records.extend(self.vote.map(LogRecord::Vote));
        records.extend(self.purged.map(LogRecord::Purge));
        records.extend(self.entries.values().map(|entry| LogRecord::Append(vec![entry.clone()])));
        // An empty record comes last, so that damage to the others is not taken for a tear.
        records.push(LogRecord::Append(Vec::new()));
        records
    }
}
