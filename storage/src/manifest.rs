//! The record that names every block of one version.

use std::sync::Arc;

use crate::dictionary::{Dictionary, ShardRecord};
use crate::directory::Directory;
use crate::pages::{Extent, Pages};
use crate::record::{archive, unarchive};
use crate::run::SlotRecord;
use crate::table::TableRecord;
use crate::{Result, Run, Shards, Snapshot, Table, Tag, TermId, Version};

const ROOT: &str = "manifest";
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
    pub root: Arc<Extent>,
}

impl Checkpoint {
    /// Makes a written snapshot the one that recovery starts from.
    pub(crate) fn save(snapshot: &Snapshot) -> Result<Self> {
        Self::write(ROOT, snapshot, Tag::default())
    }

    pub(crate) fn stage(snapshot: &Snapshot, tag: Tag) -> Result<Self> {
        Self::write(STAGED_ROOT, snapshot, tag)
    }

    pub(crate) fn unstage(pages: &Arc<Pages>) -> Result<()> {
        pages.remove_root(STAGED_ROOT)
    }

    fn write(name: &str, snapshot: &Snapshot, tag: Tag) -> Result<Self> {
        let pages = &snapshot.pages;
        let root = pages.set_root(name, || archive(&describe(snapshot, tag).ok_or_else(|| pages.lost())?))?;
        Ok(Self { snapshot: snapshot.clone(), tag, root })
    }

    /// The committed version, and the staged one.
    pub(crate) fn load(pages: &Arc<Pages>) -> Result<(Option<Self>, Option<Self>)> {
        Ok((Self::read(ROOT, pages)?, Self::read(STAGED_ROOT, pages)?))
    }

    fn read(name: &str, pages: &Arc<Pages>) -> Result<Option<Self>> {
        let Some((bytes, root)) = pages.root(name)? else { return Ok(None) };
        let manifest: Manifest = unarchive(&bytes, name)?;
        let table = |(predicate, record)| (predicate, Arc::new(Table::adopt(pages, record)));
        let snapshot = Snapshot {
            aliases: Default::default(),
            pages: Arc::clone(pages),
            version: manifest.version,
            quads: manifest.quads,
            dictionary: Dictionary::adopt(pages, manifest.shards, manifest.held)?,
            tables: manifest.tables.into_iter().map(table).collect(),
            directories: manifest.directories.map(|record| Run::adopt(pages, record)),
        };
        Ok(Some(Self { snapshot, tag: manifest.tag, root }))
    }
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
