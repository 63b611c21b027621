//! The record that names every block of one version.

use std::sync::Arc;

use crate::dictionary::{Dictionary, ShardRecord};
use crate::directory::Directory;
use crate::pages::{Extent, Pages, archive, unarchive};
use crate::run::SlotRecord;
use crate::table::TableRecord;
use crate::{Error, Result, Run, Snapshot, Table, TermId, Version};

const ROOT: &str = "manifest";

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Manifest {
    version: Version,
    quads: u64,
    shards: Vec<ShardRecord>,
    tables: Vec<(TermId, TableRecord)>,
    directories: [Vec<SlotRecord>; Directory::COUNT],
}

/// The version that the manifest on disk names. Holding it keeps that version's pages from being freed.
pub(crate) struct Checkpoint {
    pub snapshot: Snapshot,
    _root: Arc<Extent>,
}

impl Checkpoint {
    /// Makes a written snapshot the one that recovery starts from.
    pub(crate) fn save(snapshot: &Snapshot) -> Result<Self> {
        let manifest = describe(snapshot).ok_or_else(|| Error::damaged("a checkpoint has unwritten blocks"))?;
        let root = snapshot.pages.set_root(ROOT, archive(&manifest)?.to_vec())?;
        Ok(Self { snapshot: snapshot.clone(), _root: root })
    }

    pub(crate) fn load(pages: &Arc<Pages>) -> Result<Option<Self>> {
        let Some((bytes, root)) = pages.root(ROOT)? else { return Ok(None) };
        let manifest: Manifest = unarchive(&bytes, ROOT)?;
        let table = |(predicate, record)| (predicate, Arc::new(Table::adopt(pages, record)));
        let snapshot = Snapshot {
            pages: Arc::clone(pages),
            version: manifest.version,
            quads: manifest.quads,
            dictionary: Dictionary::adopt(pages, manifest.shards)?,
            tables: manifest.tables.into_iter().map(table).collect(),
            directories: manifest.directories.map(|record| Run::adopt(pages, record)),
        };
        Ok(Some(Self { snapshot, _root: root }))
    }
}

fn describe(snapshot: &Snapshot) -> Option<Manifest> {
    let directories: Vec<_> = snapshot.directories.iter().map(|run| run.record()).collect::<Option<_>>()?;
    Some(Manifest {
        version: snapshot.version,
        quads: snapshot.quads,
        shards: snapshot.dictionary.record()?,
        tables: snapshot
            .tables()
            .map(|(predicate, table)| Some((predicate, table.record()?)))
            .collect::<Option<_>>()?,
        directories: directories.try_into().ok()?,
    })
}
