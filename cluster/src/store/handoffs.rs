//! The steps of large writes that this node keeps on disk for the holders that missed them. See
//! [`crate::write::handoff`].

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufReader, Seek, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::Mutex;
use tropism_storage::{AttemptId, Disk, DiskStep, Error, ErrorKind, Operation, Result, Version, WireFormat};

use crate::files;
use crate::metadata::command::HandoffId;

/// The file of a handoff in a keeper's folder.
pub(crate) fn handoff_path(folder: &Path, id: HandoffId) -> PathBuf {
    let AttemptId { term, sequence } = id.tag;
    folder.join(format!("{}-{term}-{sequence}", id.version))
}

/// The inverse of [`handoff_path`].
fn parse_handoff_path(path: &Path) -> Option<HandoffId> {
    let mut numbers = path.file_name()?.to_str()?.split('-').map(|number| number.parse().ok());
    let version = Version(numbers.next()??);
    let term = numbers.next()??;
    let sequence = numbers.next()??;
    Some(HandoffId { version, tag: AttemptId { term, sequence } })
}

/// On a keeper, the recordings in its folder.
pub(crate) struct HandoffStore {
    disk: Disk,
    folder: PathBuf,
    /// Each file's bytes.
    sizes: Mutex<BTreeMap<HandoffId, u64>>,
}

impl HandoffStore {
    pub(crate) fn open(disk: Disk, folder: PathBuf) -> Result<Self> {
        let mut sizes = BTreeMap::new();
        let unreadable = Error::io("list", &folder);
        if folder.exists() {
            for entry in fs::read_dir(&folder).map_err(unreadable)? {
                let entry = entry.map_err(unreadable)?;
                let bytes = entry.metadata().map_err(unreadable)?.len();
                if let Some(id) = parse_handoff_path(&entry.path()) {
                    sizes.insert(id, bytes);
                }
            }
        }
        Ok(Self { disk, folder, sizes: Mutex::new(sizes) })
    }

    /// The disk that all the recordings take.
    pub(crate) fn bytes(&self) -> u64 {
        self.sizes.lock().values().sum()
    }

    /// Durably adds a piece to a recording.
    pub(crate) fn keep(&self, id: HandoffId, offset: u64, piece: &[u8]) -> Result<()> {
        let path = handoff_path(&self.folder, id);
        // It is listed first, so that a file which is only partly written is deleted in its time too.
        self.sizes.lock().insert(id, offset + piece.len() as u64);
        if offset == 0 {
            files::make_parent(&self.disk, &path)?;
        }
        self.disk.step(DiskStep::Write, &path, || {
            let mut file = File::options().write(true).create(offset == 0).truncate(offset == 0).open(&path)?;
            file.seek(io::SeekFrom::Start(offset))?;
            file.write_all(piece)
        })?;
        self.disk.sync(&path)?;
        // A new file's name must be durable too.
        if offset == 0 { self.disk.sync(&self.folder) } else { Ok(()) }
    }

    /// See [`read_handoff`].
    pub(crate) fn read(&self, id: HandoffId, visit: impl FnMut(Operation) -> Result<()>) -> Result<()> {
        read_handoff(&handoff_path(&self.folder, id), visit)
    }

    /// Deletes the recordings of the writes up to `version`.
    pub(crate) fn release(&self, version: Version) -> Result<()> {
        let done: Vec<HandoffId> = self.sizes.lock().keys().copied().take_while(|id| id.version <= version).collect();
        for id in done {
            let path = handoff_path(&self.folder, id);
            if path.exists() {
                self.disk.step(DiskStep::Remove, &path, || fs::remove_file(&path))?;
            }
            self.sizes.lock().remove(&id);
        }
        Ok(())
    }
}

/// Visits the steps in a recording. One that is missing or broken is an [`ErrorKind::InvalidOption`], which tells a
/// caller on another node that asking again is of no use.
pub(crate) fn read_handoff(path: &Path, mut visit: impl FnMut(Operation) -> Result<()>) -> Result<()> {
    let missing = || ErrorKind::InvalidOption(format!("{} is missing or damaged", path.display()));
    let mut reader = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(missing().into()),
        file => BufReader::new(file.map_err(Error::io("read", path))?),
    };
    loop {
        let record = files::read_record::<Bytes>(&mut reader).map_err(Error::io("read", path))?;
        let operations = record.ok_or_else(missing)?.value;
        // The coordinator ends a recording with an empty record.
        if operations.is_empty() {
            return Ok(());
        }
        Vec::<Operation>::from_wire(&operations)?.into_iter().try_for_each(&mut visit)?;
    }
}
