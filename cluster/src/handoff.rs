//! The steps of a large write, kept for the holders that missed it.
//!
//! A large write is staged on its holders, and the log only names it. If a holder is passed over, some shards would
//! have the write on one disk alone. So its coordinator records the steps, and hands them off to two *keepers* before it
//! commits. The holder that missed the write takes the same steps when it gets to that entry of the log, and the keepers
//! delete them once every holder has the write.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;
use tokio::runtime::Handle;
use tropism_query::Cancellation;
use tropism_storage::{Disk, DiskStep, ErrorKind, Operation, Packet, Result, Shards, Tag, Target, Version};

use crate::cluster::within_patience;
use crate::health::Condition;
use crate::links::Links;
use crate::stream::{Incoming, Pending};
use crate::wire::{Fault, Job, Reply};
use crate::{Cluster, NodeId, files};

/// With this many, the loss of any one disk leaves either a staged copy of each shard or the steps.
pub(crate) const KEEPERS: usize = 2;
/// A recording this small stays in memory, and a larger one is sent in pieces of this size.
const PIECE_BYTES: usize = 1 << 20;
/// If no keeper answers for this long, a node has its shards copied from the other holders instead.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// Names the steps of one attempt at a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HandoffId {
    /// The version that the write makes.
    pub version: Version,
    pub tag: Tag,
}

impl HandoffId {
    pub(crate) fn file_in(self, folder: &Path) -> PathBuf {
        folder.join(format!("{}-{}-{}", self.version, self.tag.0, self.tag.1))
    }

    fn of_file(path: &Path) -> Option<Self> {
        let mut numbers = path.file_name()?.to_str()?.split('-').map(|number| number.parse().ok());
        Some(Self { version: Version(numbers.next()??), tag: (numbers.next()??, numbers.next()??) })
    }
}

/// On the coordinator, a write's steps so far: a record for each list of operations.
pub(crate) struct Recording(io::Result<SpooledTempFile>);

impl Recording {
    pub(crate) fn new(scratch: PathBuf) -> Self {
        Self(Ok(tempfile::spooled_tempfile_in(PIECE_BYTES, scratch)))
    }

    /// A failure counts only if the recording turns out to be needed.
    pub(crate) fn add(&mut self, operations: &Bytes) {
        if let Ok(file) = &mut self.0
            && let Err(error) = files::record(operations).and_then(|record| file.write_all(&record))
        {
            self.0 = Err(error);
        }
    }

    /// Makes it durable on the first candidates that can take it, and returns those.
    pub(crate) fn hand_off(
        mut self,
        cluster: &Cluster,
        id: HandoffId,
        candidates: impl Iterator<Item = NodeId>,
        cancellation: &Cancellation,
    ) -> Vec<NodeId> {
        // An empty record ends it, so that a reader can tell that it is whole.
        self.add(&Bytes::new());
        let is_kept = |keeper: &NodeId| {
            let sent = self.send(cluster, id, *keeper, cancellation);
            sent.inspect_err(|fault| tracing::warn!("cannot hand a write off to node {keeper}: {fault}")).is_ok()
        };
        candidates.filter(is_kept).take(KEEPERS).collect()
    }

    fn send(&mut self, cluster: &Cluster, id: HandoffId, keeper: NodeId, cancellation: &Cancellation) -> Reply<()> {
        let unreadable = |cause: &io::Error| Fault::Unavailable(format!("its steps could not be recorded: {cause}"));
        let file = self.0.as_mut().map_err(|cause| unreadable(cause))?;
        file.rewind().map_err(|cause| unreadable(&cause))?;
        let mut offset = 0;
        loop {
            let mut piece = Vec::new();
            let length = file.take(PIECE_BYTES as u64).read_to_end(&mut piece).map_err(|cause| unreadable(&cause))?;
            if length == 0 {
                return Ok(());
            }
            let call = cluster
                .call(keeper, move |peer, context| async move { peer.keep(context, id, offset, piece.into()).await });
            Pending::spawn(&cluster.runtime, within_patience(call)).wait(cancellation)?;
            offset += length as u64;
        }
    }
}

/// On a keeper, the recordings in its folder.
pub(crate) struct Handoffs {
    disk: Disk,
    folder: PathBuf,
    /// Each file's bytes.
    files: Mutex<BTreeMap<HandoffId, u64>>,
}

impl Handoffs {
    pub(crate) fn open(disk: Disk, folder: PathBuf) -> Result<Self> {
        let mut files = BTreeMap::new();
        let unreadable = files::failed("list", &folder);
        if folder.exists() {
            for entry in fs::read_dir(&folder).map_err(unreadable)? {
                let entry = entry.map_err(unreadable)?;
                let bytes = entry.metadata().map_err(unreadable)?.len();
                files.extend(HandoffId::of_file(&entry.path()).map(|id| (id, bytes)));
            }
        }
        Ok(Self { disk, folder, files: Mutex::new(files) })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.files.lock().values().sum()
    }

    /// Durably adds a piece to a recording.
    pub(crate) fn keep(&self, id: HandoffId, offset: u64, piece: &[u8]) -> Result<()> {
        let path = id.file_in(&self.folder);
        self.files.lock().insert(id, offset + piece.len() as u64);
        if offset == 0 {
            files::make_parent(&self.disk, &path)?;
        }
        self.disk.step(DiskStep::Write, &path, || {
            let mut file = File::options().write(true).create(offset == 0).truncate(offset == 0).open(&path)?;
            file.seek(io::SeekFrom::Start(offset))?;
            file.write_all(piece)
        })?;
        self.disk.sync(&path)?;
        if offset == 0 { self.disk.sync(&self.folder) } else { Ok(()) }
    }

    pub(crate) fn read(&self, id: HandoffId, visit: impl FnMut(Operation) -> Result<()>) -> Result<()> {
        read_steps(&id.file_in(&self.folder), visit)
    }

    /// Deletes the recordings of the writes up to `version`.
    pub(crate) fn release(&self, version: Version) -> Result<()> {
        let done: Vec<HandoffId> = self.files.lock().keys().copied().take_while(|id| id.version <= version).collect();
        for id in done {
            let path = id.file_in(&self.folder);
            if path.exists() {
                self.disk.step(DiskStep::Remove, &path, || fs::remove_file(&path))?;
            }
            self.files.lock().remove(&id);
        }
        Ok(())
    }
}

/// Visits the steps in a recording. One that is missing or broken is an [`ErrorKind::InvalidOption`], which tells a
/// caller on another node that asking again is of no use.
pub(crate) fn read_steps(path: &Path, mut visit: impl FnMut(Operation) -> Result<()>) -> Result<()> {
    let missing = || ErrorKind::InvalidOption(format!("{} is missing or damaged", path.display()));
    let mut reader = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(missing().into()),
        file => BufReader::new(file.map_err(files::failed("read", path))?),
    };
    loop {
        let record = files::read_record::<Bytes>(&mut reader).map_err(files::failed("read", path))?;
        let (operations, _) = record.ok_or_else(missing)?;
        if operations.is_empty() {
            return Ok(());
        }
        Vec::<Operation>::from_packet(&operations)?.into_iter().try_for_each(&mut visit)?;
    }
}

/// On a holder that missed a write: commits it, from the first keeper that has its steps.
///
/// It fails as unavailable if another try may do, and as damaged if the store is to be repaired instead.
pub(crate) fn replay(links: &Links, runtime: &Handle, id: HandoffId, keepers: &[NodeId]) -> Result<()> {
    let replica = &links.local.replica;
    let shards = replica.store.snapshot().held();
    let mut unreachable = None;
    for &keeper in keepers {
        let mut transaction = replica.store.begin()?;
        let mut steps =
            Incoming::start(runtime, links.get(keeper), Job::Handoff { id, shards }, &Cancellation::default());
        let outcome = loop {
            match steps.packet() {
                Ok(Some(packet)) => {
                    metrics::counter!("tropism_handoff_bytes_total").increment(packet.len() as u64);
                    transaction.draft.apply(Operation::from_packet(&packet)?)?;
                }
                end => break end,
            }
        };
        match outcome {
            Ok(_) => {
                transaction.touch();
                return transaction.commit().map(drop);
            }
            Err(Fault::Refused(_)) => {}
            Err(fault) => unreachable = Some(fault),
        }
    }
    let sound = links.others().into_iter().filter(|link| link.condition() == Condition::Sound);
    let has_other_copies = (shards - sound.map(|link| link.last_pong().held).collect::<Shards>()).is_empty();
    Err(match unreachable {
        // This copy and the keepers' steps may be all that is left of some shard, and then the wait has no end.
        Some(fault) if !has_other_copies || replica.applying.waited() < LONGEST_WAIT => {
            ErrorKind::Unavailable(format!("it cannot fetch the write of version {}: {fault}", id.version))
        }
        _ => ErrorKind::Damaged(format!("no node has the steps of version {}, which it missed", id.version)),
    }
    .into())
}

impl Cluster {
    /// Deletes the recordings that no holder needs any more.
    pub(crate) async fn release_handoffs(self: &Arc<Self>) -> Result<()> {
        if self.local.handoffs.bytes() == 0 {
            return Ok(());
        }
        let Ok(latest) = self.latest() else { return Ok(()) };
        let stored = latest.map.holders().map(|(node, _)| self.links.last_pong(node).stored);
        let version = stored.fold(latest.version, Version::min);
        self.blocking(move |cluster| cluster.local.handoffs.release(version)).await
    }
}
