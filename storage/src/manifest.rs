//! The record that names every block of one version.

use std::sync::Arc;

use rkyv::util::AlignedVec;

use crate::dictionary::{Dictionary, ShardRecord};
use crate::directory::Directory;
use crate::pages::{Extent, Pages};
use crate::record::{archive, unarchive};
use crate::run::SlotRecord;
use crate::table::TableRecord;
use crate::{Receipt, Result, Run, Shards, Snapshot, Table, Tag, TermId, Version};

const ROOT: &str = "manifest";
/// It is switched together with the manifest. Format 1 has none.
const RECEIPTS_ROOT: &str = "receipts";
const STAGED_ROOT: &str = "staged";

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Manifest {
    version: Version,
    /// Names the write that a staged version belongs to.
    tag: Tag,
    held: Shards,
    quads: u64,
    shards: Vec<ShardRecord>,
    tables: Vec<(TermId, TableRecord)>,
    directories: [Vec<SlotRecord>; Directory::COUNT],
}

/// The version that the manifest on disk names. Holding it keeps that version's pages from being freed.
pub(crate) struct Checkpoint {
    pub snapshot: Snapshot,
    pub tag: Tag,
    pub roots: Vec<Arc<Extent>>,
}

impl Checkpoint {
    /// Makes a written snapshot the one that recovery starts from.
    pub(crate) fn save(snapshot: &Snapshot) -> Result<Self> {
        let records = || {
            Ok(vec![(ROOT, manifest(snapshot, Tag::default())?), (RECEIPTS_ROOT, archive(&snapshot.receipts.list())?)])
        };
        Ok(Self { snapshot: snapshot.clone(), tag: Tag::default(), roots: snapshot.pages.set_roots(records)? })
    }

    pub(crate) fn stage(snapshot: &Snapshot, tag: Tag) -> Result<Self> {
        let root = snapshot.pages.set_root(STAGED_ROOT, || manifest(snapshot, tag))?;
        Ok(Self { snapshot: snapshot.clone(), tag, roots: vec![root] })
    }

    pub(crate) fn unstage(pages: &Arc<Pages>) -> Result<()> {
        pages.remove_root(STAGED_ROOT)
    }

    /// The committed version, and the staged one.
    pub(crate) fn load(pages: &Arc<Pages>) -> Result<(Option<Self>, Option<Self>)> {
        let mut committed = Self::read(ROOT, pages)?;
        if let Some(committed) = &mut committed
            && let Some((bytes, root)) = pages.root(RECEIPTS_ROOT)?
        {
            let receipts: Vec<Receipt> = unarchive(&bytes, RECEIPTS_ROOT)?;
            receipts.into_iter().for_each(|receipt| committed.snapshot.receipts.add(receipt));
            committed.roots.push(root);
        }
        Ok((committed, Self::read(STAGED_ROOT, pages)?))
    }

    fn read(name: &str, pages: &Arc<Pages>) -> Result<Option<Self>> {
        let Some((bytes, root)) = pages.root(name)? else { return Ok(None) };
        let manifest: Manifest = unarchive(&bytes, name)?;
        let table = |(predicate, record)| (predicate, Arc::new(Table::adopt(pages, record)));
        let snapshot = Snapshot {
            aliases: Default::default(),
            receipts: Default::default(),
            pages: Arc::clone(pages),
            version: manifest.version,
            quads: manifest.quads,
            dictionary: Dictionary::adopt(pages, manifest.shards, manifest.held)?,
            tables: manifest.tables.into_iter().map(table).collect(),
            directories: manifest.directories.map(|record| Run::adopt(pages, record)),
        };
        Ok(Some(Self { snapshot, tag: manifest.tag, roots: vec![root] }))
    }
}

fn manifest(snapshot: &Snapshot, tag: Tag) -> Result<AlignedVec> {
    archive(&describe(snapshot, tag).ok_or_else(|| snapshot.pages.lost())?)
}

/// `None` if one of its blocks is lost.
fn describe(snapshot: &Snapshot, tag: Tag) -> Option<Manifest> {
    let directories: Vec<_> = snapshot.directories.iter().map(|run| run.record()).collect::<Option<_>>()?;
    Some(Manifest {
        version: snapshot.version,
        tag,
        held: snapshot.held(),
        quads: snapshot.quads,
        shards: snapshot.dictionary.record()?,
        tables: snapshot
            .tables()
            .map(|(predicate, table)| Some((predicate, table.record()?)))
            .collect::<Option<_>>()?,
        directories: directories.try_into().ok()?,
    })
}
