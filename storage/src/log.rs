//! The commit log: what happened after the manifest's version.
//!
//! The log is a series of files, each named after the first version that it may hold. A record is a header and an rkyv
//! [`Commit`]. A crash can tear the records that were not yet fsynced, in any order, and recovery drops those. Each
//! header says which version was durable when it was written, which tells such a tear from damage to an acknowledged
//! commit.
//!
//! After a failed fsync the kernel may have dropped the data, and a second one would report success. So the file is
//! given up with all that was not yet durable in it, and the next file's name says from which version on that is.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use crate::commit::Commit;
use crate::disk::{Disk, DiskStep, files_in};
use crate::record::{aligned, archive, unarchive};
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
    disk: Disk,
    /// The latest version that is durable, in this file or before it.
    durable: AtomicU64,
    /// Why no later one can be.
    failure: OnceLock<String>,
}

impl LogFile {
    /// Keeps the first `len` bytes of the file that starts at `first`. They become durable, so that a later power loss
    /// takes back no commit that readers have seen.
    fn open(disk: &Disk, folder: &Path, first: Version, len: u64, durable: Version) -> Result<Arc<Self>> {
        let path = folder.join(format!("{:020}.log", first.0));
        let cut =
            || File::options().create(true).append(true).open(&path).and_then(|file| file.set_len(len).map(|()| file));
        let file = disk.step(DiskStep::Write, &path, cut)?;
        disk.sync(&path)?;
        disk.sync(folder)?;
        Ok(Arc::new(Self { file, path, disk: disk.clone(), durable: durable.0.into(), failure: OnceLock::new() }))
    }

    pub(crate) fn durable(&self) -> Version {
        Version(self.durable.load(SeqCst))
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    fn fail(&self, error: &Error) {
        self.failure.get_or_init(|| error.to_string());
    }

    /// Makes the commits up to `appended` durable. Only one call runs at a time.
    pub(crate) fn sync(&self, appended: Version) -> Result<()> {
        if !self.has_failed() {
            self.disk
                .step(DiskStep::Sync, &self.path, || self.file.sync_data())
                .unwrap_or_else(|error| self.fail(&error));
        }
        if let Some(cause) = self.failure.get() {
            return Err(ErrorKind::InDoubt(cause.clone()).into());
        }
        self.durable.store(appended.0, SeqCst);
        Ok(())
    }
}

impl Log {
    /// Opens the log, and returns its commits after `checkpoint`.
    pub(crate) fn recover(disk: &Disk, folder: PathBuf, checkpoint: Version) -> Result<(Self, Vec<Commit>)> {
        let files = list(&folder)?;
        let mut commits = Vec::new();
        let mut next = checkpoint.next();
        let mut len = 0;
        for (index, (first, path)) in files.iter().enumerate() {
            let is_ended = |next| files.get(index + 1).is_some_and(|(later, _)| *later <= next);
            if is_ended(next) {
                continue;
            }
            let missing =
                |next| Error::damaged(format_args!("commit {next} is missing or unreadable in {}", path.display()));
            if *first > next {
                return Err(missing(next));
            }
            let bytes = fs::read(path).map_err(Error::io("read", path))?;
            let mut rest = &bytes[..];
            while let Some((_, body)) = record(rest).filter(|_| !is_ended(next)) {
                let commit: Commit = unarchive(&aligned(body), "commit")?;
                rest = &rest[HEADER + body.len()..];
                if commit.version > next {
                    return Err(missing(next));
                } else if commit.version == next {
                    next = next.next();
                    commits.push(commit);
                }
            }
            if is_ended(next) {
                continue;
            } else if (0..rest.len()).filter_map(|at| record(&rest[at..])).any(|(durable, _)| durable >= next) {
                return Err(missing(next));
            }
            if !rest.is_empty() {
                tracing::warn!(
                    "{} ends in {} bytes of a commit that was not acknowledged; they are dropped",
                    path.display(),
                    rest.len()
                );
            }
            let kept = &bytes[..bytes.len() - rest.len()];
            len = kept.len() as u64;
            // After a failed fsync the kernel shows bytes that it will never write, unless they are written again.
            disk.step(DiskStep::Write, path, || File::options().write(true).open(path)?.write_all(kept))?;
        }
        let (first, _) = files
            .last()
            .ok_or_else(|| Error::damaged(format_args!("the log files in {} are missing", folder.display())))?;
        let file = LogFile::open(disk, &folder, *first, len, Version(next.0 - 1))?;
        Ok((Self { folder, file, len }, commits))
    }

    /// Checks the commits up to `durable`, while later ones are appended and old files removed. Returns the bytes read.
    pub(crate) fn verify(folder: &Path, durable: Version) -> Result<u64> {
        let files = list(folder)?;
        let mut total = 0;
        for (index, (first, path)) in files.iter().enumerate() {
            let mut next = *first;
            let end = files.get(index + 1).map_or(durable.next(), |later| later.0.min(durable.next()));
            let bytes = match fs::read(path) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                outcome => outcome.map_err(Error::io("read", path))?,
            };
            let mut rest = &bytes[..];
            while let Some((_, body)) = record(rest) {
                next = unarchive::<Commit>(&aligned(body), "commit")?.version.next();
                rest = &rest[HEADER + body.len()..];
            }
            if !rest.is_empty() && next < end {
                return Err(Error::damaged(format_args!("commit {next} is unreadable in {}", path.display())));
            }
            total += bytes.len() as u64;
        }
        Ok(total)
    }

    /// Makes the log of a new store, before its first manifest. Returns false if the log is that of a used one.
    pub(crate) fn create(disk: &Disk, folder: &Path) -> Result<bool> {
        let is_unused = |(first, path): &(Version, PathBuf)| {
            *first == Version(1) && path.metadata().is_ok_and(|file| file.len() == 0)
        };
        Ok(list(folder)?.iter().all(is_unused)
            && LogFile::open(disk, folder, Version(1), 0, Version(0)).map(|_| true)?)
    }

    pub(crate) fn file(&self) -> Arc<LogFile> {
        Arc::clone(&self.file)
    }

    /// Writes a commit without syncing it. After a failure the log is as it was, or else its file has failed.
    pub(crate) fn append(&mut self, commit: &Commit) -> Result<()> {
        let body = archive(commit)?;
        let log = &self.file;
        let mut bytes = Vec::with_capacity(HEADER + body.len());
        bytes.extend((body.len() as u64).to_le_bytes());
        bytes.extend(log.durable().0.to_le_bytes());
        bytes.extend(crc32fast::hash(&body).to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes.extend_from_slice(&body);
        if let Err(error) = log.disk.step(DiskStep::Write, &log.path, || (&log.file).write_all(&bytes)) {
            log.disk
                .step(DiskStep::Write, &log.path, || log.file.set_len(self.len))
                .unwrap_or_else(|_| log.fail(&error));
            return Err(error);
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Starts a new file for the commits after `durable`. If that fails, the present one may be overruled, and so fails.
    pub(crate) fn rotate(&mut self, durable: Version) -> Result<()> {
        let file = LogFile::open(&self.file.disk, &self.folder, durable.next(), 0, durable);
        self.file = file.inspect_err(|error| self.file.fail(error))?;
        self.len = 0;
        Ok(())
    }

    /// Removes the files that hold nothing after `checkpoint`.
    pub(crate) fn trim(&self, checkpoint: Version) -> Result<()> {
        for pair in list(&self.folder)?.windows(2).filter(|pair| pair[1].0 <= checkpoint.next()) {
            self.file.disk.step(DiskStep::Remove, &pair[0].1, || fs::remove_file(&pair[0].1))?;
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
        assert!(Log::create(&Disk::default(), folder.path()).unwrap());
        let (mut log, _) = Log::recover(&Disk::default(), folder.path().into(), Version(0)).unwrap();
        for (version, durable) in (1..).zip(durable) {
            let commit = Commit { version: Version(version), edits: vec![Edit::Terms(vec!["<urn:a".into()])] };
            log.file.durable.store(durable, SeqCst);
            log.append(&commit).unwrap();
        }
        (folder, log.file.path.clone(), log.len as usize / 3)
    }

    fn recovered(folder: &tempfile::TempDir) -> Result<usize> {
        Log::recover(&Disk::default(), folder.path().into(), Version(0)).map(|(_, commits)| commits.len())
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
    fn a_garbled_log_gives_its_first_commits_or_an_error() {
        let (folder, path, _) = three_commits([0, 1, 2]);
        let bytes = fs::read(&path).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let garbled = crate::record::mutated(&bytes, &mut random);
            fs::write(&path, &garbled).unwrap();
            let intact = garbled.iter().zip(&bytes).take_while(|(a, b)| a == b).count();
            assert!(recovered(&folder).ok().is_none_or(|commits| commits == intact / (bytes.len() / 3)));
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
