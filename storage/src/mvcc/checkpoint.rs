//! Checkpoints. A *manifest* is the record that names every block of one version, and recovery starts from it.

use std::sync::Arc;

use rkyv::util::AlignedVec;

use super::attempt::AttemptId;
use super::snapshot::Snapshot;
use crate::dictionary::shard::ShardRecord;
use crate::dictionary::term_dictionary::Dictionary;
use crate::error::Result;
use crate::pages::page_store::{Extent, PageStore};
use crate::record::{archive, unarchive};
use crate::run::slot::SlotRecord;
use crate::run::sorted_run::Run;
use crate::table::directory::Directory;
use crate::table::predicate_table::{Table, TableRecord};
use crate::term::id::TermId;
use crate::term::shards::Shards;
use crate::version::Version;
use crate::wal::receipt::Receipt;

const ROOT: &str = "manifest";
/// It is switched together with the manifest. Format 1 has none.
const RECEIPTS_ROOT: &str = "receipts";
const STAGED_ROOT: &str = "staged";

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Manifest {
    version: Version,
    /// Names the write that a staged version belongs to.
    attempt: AttemptId,
    held: Shards,
    quads: u64,
    shards: Vec<ShardRecord>,
    tables: Vec<ManifestTable>,
    directories: [Vec<SlotRecord>; Directory::COUNT],
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct ManifestTable {
    predicate: TermId,
    record: TableRecord,
}

/// The version that the manifest on disk names. Holding it keeps that version's pages from being freed.
pub(crate) struct Checkpoint {
    pub snapshot: Snapshot,
    pub attempt: AttemptId,
    pub roots: Vec<Arc<Extent>>,
}

impl Checkpoint {
    /// Makes a written snapshot the one that recovery starts from.
    pub(crate) fn save(snapshot: &Snapshot) -> Result<Self> {
        // The receipts are switched with the manifest, so that a write and its receipt are durable together.
        let records = || {
            Ok(vec![
                (ROOT, encode_manifest(snapshot, AttemptId::default())?),
                (RECEIPTS_ROOT, archive(&snapshot.receipts.list())?),
            ])
        };
        Ok(Self {
            snapshot: snapshot.clone(),
            attempt: AttemptId::default(),
            roots: snapshot.pages.set_roots(records)?,
        })
    }

    /// Makes a written snapshot durable under a root of its own, without committing it.
    pub(crate) fn stage(snapshot: &Snapshot, attempt: AttemptId) -> Result<Self> {
        let root = snapshot.pages.set_root(STAGED_ROOT, || encode_manifest(snapshot, attempt))?;
        Ok(Self { snapshot: snapshot.clone(), attempt, roots: vec![root] })
    }

    pub(crate) fn unstage(pages: &Arc<PageStore>) -> Result<()> {
        pages.remove_root(STAGED_ROOT)
    }

    /// The committed version. A new store has none.
    pub(crate) fn load(pages: &Arc<PageStore>) -> Result<Option<Self>> {
        // The receipts have a root of their own, since a manifest of format 1 has no place for them.
        let mut committed = Self::read(ROOT, pages)?;
        if let Some(committed) = &mut committed
            && let Some((bytes, root)) = pages.root(RECEIPTS_ROOT)?
        {
            let receipts: Vec<Receipt> = unarchive(&bytes, RECEIPTS_ROOT)?;
            receipts.into_iter().for_each(|receipt| committed.snapshot.receipts.add(receipt));
            committed.roots.push(root);
        }
        Ok(committed)
    }

    pub(crate) fn load_staged(pages: &Arc<PageStore>) -> Result<Option<Self>> {
        Self::read(STAGED_ROOT, pages)
    }

    fn read(name: &str, pages: &Arc<PageStore>) -> Result<Option<Self>> {
        let Some((bytes, root)) = pages.root(name)? else { return Ok(None) };
        let manifest: Manifest = unarchive(&bytes, name)?;
        let table = |ManifestTable { predicate, record }| (predicate, Arc::new(Table::from_record(pages, record)));
        let snapshot = Snapshot {
            aliases: Default::default(),
            receipts: Default::default(),
            pages: Arc::clone(pages),
            version: manifest.version,
            quads: manifest.quads,
            dictionary: Dictionary::from_record(pages, manifest.shards, manifest.held)?,
            tables: manifest.tables.into_iter().map(table).collect(),
            directories: manifest.directories.map(|record| Run::from_record(pages, record)),
        };
        Ok(Some(Self { snapshot, attempt: manifest.attempt, roots: vec![root] }))
    }
}

fn encode_manifest(snapshot: &Snapshot, attempt: AttemptId) -> Result<AlignedVec> {
    archive(&describe(snapshot, attempt).ok_or_else(|| snapshot.pages.lost())?)
}

/// `None` if one of its blocks is lost.
fn describe(snapshot: &Snapshot, attempt: AttemptId) -> Option<Manifest> {
    let directories: Vec<_> = snapshot.directories.iter().map(|run| run.to_record()).collect::<Option<_>>()?;
    Some(Manifest {
        version: snapshot.version,
        attempt,
        held: snapshot.held(),
        quads: snapshot.quads,
        shards: snapshot.dictionary.to_record()?,
        tables: snapshot
            .tables()
            .map(|(predicate, table)| Some(ManifestTable { predicate, record: table.to_record()? }))
            .collect::<Option<_>>()?,
        directories: directories.try_into().ok()?,
    })
}
