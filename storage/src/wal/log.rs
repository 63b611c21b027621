//! The write-ahead log as a whole: appending, rotating, truncating and recovery.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::record::{WalFrame, WalRecord};
use super::segment::WalSegment;
use crate::disk::file_ops::{Disk, DiskStep, files_in};
use crate::error::{Error, Result};
use crate::version::Version;

/// The write-ahead log, open for appending.
pub(crate) struct Wal {
    folder: PathBuf,
    /// The segment that is being appended to.
    segment: Arc<WalSegment>,
    /// The bytes of its whole records.
    len: u64,
}

impl Wal {
    /// Opens the log, and returns its commits after `checkpoint`.
    pub(crate) fn recover(disk: &Disk, folder: PathBuf, checkpoint: Version) -> Result<(Self, Vec<WalRecord>)> {
        let segments = list_segments(&folder)?;
        let mut commits = Vec::new();
        let mut next = checkpoint.next();
        let mut len = 0;
        for (index, SegmentName { first, path }) in segments.iter().enumerate() {
            // A segment overrules the earlier ones from its first version on.
            let is_overruled = |next| segments.get(index + 1).is_some_and(|later| later.first <= next);
            if is_overruled(next) {
                continue;
            }
            let missing =
                |next| Error::damaged(format_args!("commit {next} is missing or unreadable in {}", path.display()));
            if *first > next {
                return Err(missing(next));
            }
            let bytes = fs::read(path).map_err(Error::io("read", path))?;
            let mut rest = &bytes[..];
            while !is_overruled(next)
                && let Some(frame) = WalFrame::parse(rest)
            {
                let commit = frame.decode()?;
                rest = &rest[frame.len()..];
                // A commit before `next` is in the checkpoint already, and one after it shows that `next` is lost.
                if commit.version > next {
                    return Err(missing(next));
                } else if commit.version == next {
                    next = next.next();
                    commits.push(commit);
                }
            }
            if is_overruled(next) {
                continue;
            }
            // What is left is a torn write, unless a record further on says that the commit had been acknowledged.
            if (0..rest.len()).filter_map(|at| WalFrame::parse(&rest[at..])).any(|frame| frame.durable >= next) {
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
        let last = segments
            .last()
            .ok_or_else(|| Error::damaged(format_args!("the log files in {} are missing", folder.display())))?;
        let segment = WalSegment::open(disk, &folder, last.first, len, Version(next.0 - 1))?;
        Ok((Self { folder, segment, len }, commits))
    }

    /// Checks the commits up to `durable`, while later ones are appended and old files removed. Returns the bytes read.
    pub(crate) fn verify(folder: &Path, durable: Version) -> Result<u64> {
        let segments = list_segments(folder)?;
        let mut total = 0;
        for (index, SegmentName { first, path }) in segments.iter().enumerate() {
            let mut next = *first;
            let end = segments.get(index + 1).map_or(durable.next(), |later| later.first.min(durable.next()));
            let bytes = match fs::read(path) {
                // A merge has removed it since it was listed.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                outcome => outcome.map_err(Error::io("read", path))?,
            };
            let mut rest = &bytes[..];
            while let Some(frame) = WalFrame::parse(rest) {
                next = frame.decode()?.version.next();
                rest = &rest[frame.len()..];
            }
            // Past `end`, the unreadable bytes may be a commit that is being appended, or one that is overruled.
            if !rest.is_empty() && next < end {
                return Err(Error::damaged(format_args!("commit {next} is unreadable in {}", path.display())));
            }
            total += bytes.len() as u64;
        }
        Ok(total)
    }

    /// Makes the log of a new store, before its first manifest. Returns false if the log is that of a used one.
    pub(crate) fn create(disk: &Disk, folder: &Path) -> Result<bool> {
        let is_unused = |SegmentName { first, path }: &SegmentName| {
            *first == Version(1) && path.metadata().is_ok_and(|file| file.len() == 0)
        };
        if !list_segments(folder)?.iter().all(is_unused) {
            return Ok(false);
        }
        WalSegment::open(disk, folder, Version(1), 0, Version(0))?;
        Ok(true)
    }

    pub(crate) fn segment(&self) -> Arc<WalSegment> {
        Arc::clone(&self.segment)
    }

    /// Writes a commit without syncing it. After a failure the log is as it was, or else its segment has failed.
    pub(crate) fn append(&mut self, commit: &WalRecord) -> Result<()> {
        let segment = &self.segment;
        let bytes = WalFrame::encode(commit, segment.durable())?;
        if let Err(error) = segment.disk.step(DiskStep::Write, &segment.path, || (&segment.file).write_all(&bytes)) {
            // A part of the record may have been written, and would hide every later one.
            segment
                .disk
                .step(DiskStep::Write, &segment.path, || segment.file.set_len(self.len))
                .unwrap_or_else(|_| segment.fail(&error));
            return Err(error);
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Starts a new segment for the commits after `durable`.
    ///
    /// If that fails, the new one may exist and overrule the present one, which therefore fails too.
    pub(crate) fn rotate(&mut self, durable: Version) -> Result<()> {
        let segment = WalSegment::open(&self.segment.disk, &self.folder, durable.next(), 0, durable);
        self.segment = segment.inspect_err(|error| self.segment.fail(error))?;
        self.len = 0;
        Ok(())
    }

    /// Removes the segments that hold nothing after `checkpoint`.
    pub(crate) fn truncate(&self, checkpoint: Version) -> Result<()> {
        // A segment ends where the next starts, so the last one always stays.
        for pair in list_segments(&self.folder)?.windows(2).filter(|pair| pair[1].first <= checkpoint.next()) {
            let path = &pair[0].path;
            self.segment.disk.step(DiskStep::Remove, path, || fs::remove_file(path))?;
        }
        Ok(())
    }
}

/// A segment as its name describes it.
struct SegmentName {
    /// The first version that it may hold.
    first: Version,
    path: PathBuf,
}

/// The segments in `folder`, oldest first.
fn list_segments(folder: &Path) -> Result<Vec<SegmentName>> {
    let first = |path: &Path| Some(Version(path.file_name()?.to_str()?.strip_suffix(".log")?.parse().ok()?));
    let mut segments: Vec<_> =
        files_in(folder)?.into_iter().filter_map(|path| Some(SegmentName { first: first(&path)?, path })).collect();
    segments.sort_by(|a, b| (a.first, &a.path).cmp(&(b.first, &b.path)));
    Ok(segments)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;
    use crate::testing::mutated;
    use crate::wal::record::{HEADER_BYTES, WalEdit};

    /// A log of three commits, each written when the given version was durable, and the size of one record.
    fn three_commits(durable: [u64; 3]) -> (tempfile::TempDir, PathBuf, usize) {
        let folder = tempfile::tempdir().unwrap();
        assert!(Wal::create(&Disk::default(), folder.path()).unwrap());
        let (mut log, _) = Wal::recover(&Disk::default(), folder.path().into(), Version(0)).unwrap();
        for (version, durable) in (1..).zip(durable) {
            let commit = WalRecord { version: Version(version), edits: vec![WalEdit::Terms(vec!["<urn:a".into()])] };
            log.segment.durable.store(durable, SeqCst);
            log.append(&commit).unwrap();
        }
        (folder, log.segment.path.clone(), log.len as usize / 3)
    }

    fn recovered(folder: &tempfile::TempDir) -> Result<usize> {
        Wal::recover(&Disk::default(), folder.path().into(), Version(0)).map(|(_, commits)| commits.len())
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
            let garbled = mutated(&bytes, &mut random);
            fs::write(&path, &garbled).unwrap();
            let intact = garbled.iter().zip(&bytes).take_while(|(a, b)| a == b).count();
            assert!(recovered(&folder).ok().is_none_or(|commits| commits == intact / (bytes.len() / 3)));
        }
    }

    #[test]
    fn a_torn_record_among_unsynced_ones_ends_the_log() {
        let (folder, path, size) = three_commits([0, 1, 1]);
        flip(&path, size + HEADER_BYTES);
        assert_eq!(recovered(&folder).unwrap(), 1);
    }

    #[test]
    fn damage_to_an_acknowledged_commit_is_an_error_and_the_log_is_left_alone() {
        for offset in [0, HEADER_BYTES] {
            let (folder, path, size) = three_commits([0, 1, 2]);
            flip(&path, size + offset);
            assert!(recovered(&folder).unwrap_err().to_string().contains("commit 2 is missing or unreadable"));
            assert_eq!(fs::read(&path).unwrap().len(), 3 * size);
        }
    }
}
