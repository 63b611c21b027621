//! The commit log: what happened after the manifest's version.
//!
//! The log is a series of files, each named after the first version that it may hold. A record is a header and an rkyv
//! [`Commit`]. A crash can tear the records that were not yet fsynced, in any order, and recovery drops those. Each
//! header says which version was durable when it was written, which tells such a tear from damage to an acknowledged
//! commit.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::commit::Commit;
use crate::folder::{files_in, sync};
use crate::pages::{aligned, archive, unarchive};
use crate::{Error, ErrorKind, Result, Version};

/// The body's length (8 bytes), the durable version (8), the body's checksum (4) and a checksum of those three (4).
const HEADER: usize = 24;

pub(crate) struct Log {
    folder: PathBuf,
    file: Arc<LogFile>,
    len: u64,
}

/// The file being appended to, shared with whoever fsyncs it.
pub(crate) struct LogFile {
    file: File,
    path: PathBuf,
}

impl LogFile {
    fn open(folder: &Path, first: Version) -> Result<Arc<Self>> {
        let path = folder.join(format!("{:020}.log", first.0));
        let file = File::options().create(true).append(true).open(&path).map_err(Error::io("create", &path))?;
        sync(folder)?;
        Ok(Arc::new(Self { file, path }))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file.sync_data().map_err(Error::io("sync", &self.path))
    }
}

impl Log {
    /// Opens the log, and returns its commits after `checkpoint`.
    pub(crate) fn recover(folder: PathBuf, checkpoint: Version) -> Result<(Self, Vec<Commit>)> {
        let files = list(&folder)?;
        let mut commits = Vec::new();
        let mut next = checkpoint.next();
        for (index, (first, path)) in files.iter().enumerate() {
            if files.get(index + 1).is_some_and(|(later, _)| *later <= checkpoint.next()) {
                continue;
            }
            let missing =
                |next| Error::damaged(format_args!("commit {next} is missing or unreadable in {}", path.display()));
            if *first > next {
                return Err(missing(next));
            }
            let bytes = fs::read(path).map_err(Error::io("read", path))?;
            let mut rest = &bytes[..];
            while let Some((_, body)) = record(rest) {
                let commit: Commit = unarchive(&aligned(body), "commit")?;
                rest = &rest[HEADER + body.len()..];
                if commit.version > next {
                    return Err(missing(next));
                } else if commit.version == next {
                    next = next.next();
                    commits.push(commit);
                }
            }
            if (0..rest.len()).filter_map(|at| record(&rest[at..])).any(|(durable, _)| durable >= next) {
                return Err(missing(next));
            }
            if !rest.is_empty() {
                tracing::warn!(
                    "{} ends in {} bytes of a commit that was not acknowledged; they are dropped",
                    path.display(),
                    rest.len()
                );
            }
            // Syncing what was read keeps a later power loss from taking back a commit that readers have now seen.
            let keep = |file: File| file.set_len((bytes.len() - rest.len()) as u64).and_then(|()| file.sync_all());
            File::options().write(true).open(path).and_then(keep).map_err(Error::io("repair", path))?;
        }
        let (first, _) = files
            .last()
            .ok_or_else(|| Error::damaged(format_args!("the log files in {} are missing", folder.display())))?;
        let file = LogFile::open(&folder, *first)?;
        let len = file.file.metadata().map_err(Error::io("read", &file.path))?.len();
        Ok((Self { folder, file, len }, commits))
    }

    /// Checks the commits up to `durable`, while later ones are appended and old files removed. Returns the bytes read.
    pub(crate) fn verify(folder: &Path, durable: Version) -> Result<u64> {
        let mut total = 0;
        for (mut next, path) in list(folder)? {
            let bytes = match fs::read(&path) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                outcome => outcome.map_err(Error::io("read", &path))?,
            };
            let mut rest = &bytes[..];
            while let Some((_, body)) = record(rest) {
                (next, rest) =
                    (unarchive::<Commit>(&aligned(body), "commit")?.version.next(), &rest[HEADER + body.len()..]);
            }
            if !rest.is_empty() && next <= durable {
                return Err(Error::damaged(format_args!("commit {next} is unreadable in {}", path.display())));
            }
            total += bytes.len() as u64;
        }
        Ok(total)
    }

    /// Makes the log of a new store, before its first manifest. Returns false if the log is that of a used one.
    pub(crate) fn create(folder: &Path) -> Result<bool> {
        let is_unused = |(first, path): &(Version, PathBuf)| {
            *first == Version(1) && path.metadata().is_ok_and(|file| file.len() == 0)
        };
        Ok(list(folder)?.iter().all(is_unused) && LogFile::open(folder, Version(1)).map(|_| true)?)
    }

    pub(crate) fn file(&self) -> Arc<LogFile> {
        Arc::clone(&self.file)
    }

    /// Writes a commit without syncing it. After a failure the log is as it was, unless the error stops all writes.
    pub(crate) fn append(&mut self, commit: &Commit, durable: Version) -> Result<()> {
        let body = archive(commit)?;
        let mut bytes = Vec::with_capacity(HEADER + body.len());
        bytes.extend((body.len() as u64).to_le_bytes());
        bytes.extend(durable.0.to_le_bytes());
        bytes.extend(crc32fast::hash(&body).to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes.extend_from_slice(&body);
        if let Err(cause) = (&self.file.file).write_all(&bytes) {
            let error = Error::io("append to", &self.file.path)(cause);
            return Err(match self.file.file.set_len(self.len) {
                Ok(()) => error,
                Err(_) => ErrorKind::WritesStopped(error.to_string()).into(),
            });
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Starts a new file for the commits from `first` on. The earlier ones must be durable.
    pub(crate) fn rotate(&mut self, first: Version) -> Result<()> {
        (self.file, self.len) = (LogFile::open(&self.folder, first)?, 0);
        Ok(())
    }

    /// Removes the files that hold nothing after `checkpoint`.
    pub(crate) fn trim(&self, checkpoint: Version) -> Result<()> {
        for pair in list(&self.folder)?.windows(2).filter(|pair| pair[1].0 <= checkpoint.next()) {
            fs::remove_file(&pair[0].1).map_err(Error::io("remove", &pair[0].1))?;
        }
        Ok(())
    }
}

fn list(folder: &Path) -> Result<Vec<(Version, PathBuf)>> {
    let first = |path: &Path| Some(Version(path.file_name()?.to_str()?.strip_suffix(".log")?.parse().ok()?));
    let mut files: Vec<_> = files_in(folder)?.into_iter().filter_map(|path| Some((first(&path)?, path))).collect();
    files.sort();
    Ok(files)
}

/// The durable version and the body of the intact record at the start of `bytes`.
fn record(bytes: &[u8]) -> Option<(Version, &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (durable, rest) = rest.split_first_chunk()?;
    let (body_sum, rest) = rest.split_first_chunk()?;
    let (header_sum, rest) = rest.split_first_chunk()?;
    let body = rest.get(..usize::try_from(u64::from_le_bytes(*len)).ok()?)?;
    (crc32fast::hash(&bytes[..HEADER - 4]).to_le_bytes() == *header_sum
        && crc32fast::hash(body).to_le_bytes() == *body_sum)
        .then_some((Version(u64::from_le_bytes(*durable)), body))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commit::Edit;

    /// A log of three commits, each written when the given version was durable, and the size of one record.
    fn three_commits(durable: [u64; 3]) -> (tempfile::TempDir, PathBuf, usize) {
        let folder = tempfile::tempdir().unwrap();
        assert!(Log::create(folder.path()).unwrap());
        let (mut log, _) = Log::recover(folder.path().into(), Version(0)).unwrap();
        for (version, durable) in (1..).zip(durable) {
            let commit = Commit { version: Version(version), edits: vec![Edit::Terms(vec!["<urn:a".into()])] };
            log.append(&commit, Version(durable)).unwrap();
        }
        (folder, log.file.path.clone(), log.len as usize / 3)
    }

    fn recovered(folder: &tempfile::TempDir) -> Result<usize> {
        Log::recover(folder.path().into(), Version(0)).map(|(_, commits)| commits.len())
    }

    fn flip(path: &Path, at: usize) {
        let mut bytes = fs::read(path).unwrap();
        bytes[at] ^= 1;
        fs::write(path, bytes).unwrap();
    }

    #[test]
    fn a_log_cut_at_any_byte_keeps_its_whole_records() {
        let (folder, path, size) = three_commits([0, 1, 2]);
        let bytes = fs::read(&path).unwrap();
        for cut in 0..=bytes.len() {
            fs::write(&path, &bytes[..cut]).unwrap();
            assert_eq!(recovered(&folder).unwrap(), cut / size);
            assert_eq!(fs::read(&path).unwrap().len(), cut / size * size);
        }
    }

    #[test]
    fn a_torn_record_among_unsynced_ones_ends_the_log() {
        let (folder, path, size) = three_commits([0, 1, 1]);
        flip(&path, size + HEADER);
        assert_eq!(recovered(&folder).unwrap(), 1);
    }

    #[test]
    fn damage_to_an_acknowledged_commit_is_an_error_and_the_log_is_left_alone() {
        for offset in [0, HEADER] {
            let (folder, path, size) = three_commits([0, 1, 2]);
            flip(&path, size + offset);
            assert!(recovered(&folder).unwrap_err().to_string().contains("commit 2 is missing or unreadable"));
            assert_eq!(fs::read(&path).unwrap().len(), 3 * size);
        }
    }
}
