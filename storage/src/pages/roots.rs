//! The file that names the roots and the volumes. Replacing it is the only write that changes what the pages mean.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, io};

use roaring::RoaringTreemap;

use super::shelves::{Shelf, Shelves, Stage};
use super::volume::Volume;
use super::{Address, Pages};
use crate::disk::files_in;
use crate::folder::Folder;
use crate::record::{aligned, archive, unarchive};
use crate::{Error, ErrorKind, Result};

const FILE: &str = "ROOTS";

pub(super) type Roots = BTreeMap<String, Address>;

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct RootsRecord {
    next_page: u64,
    next_volume: u64,
    roots: Vec<(String, Address)>,
    /// Each one's number, its extents' bytes, and its pages as a roaring treemap.
    volumes: Vec<(u64, u64, Vec<u8>)>,
}

/// `None` if there is no such file.
pub(super) fn load(folder: &Folder) -> Result<Option<(Roots, Shelves)>> {
    let path = folder.pages().join(FILE);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        outcome => outcome.map_err(Error::io("read", &path))?,
    };
    let intact = bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
    let (body, _) = intact.ok_or_else(|| Error::damaged(format_args!("{} fails its checksum", path.display())))?;
    let record: RootsRecord = unarchive(&aligned(body), FILE)?;
    let mut shelves = Shelves::default();
    shelves.next_page = record.next_page;
    shelves.next_volume = record.next_volume;
    for (number, written, pages) in record.volumes {
        let pages = RoaringTreemap::deserialize_from(&pages[..]).map_err(Error::damaged)?;
        let volume = Arc::new(Volume::at(folder, number));
        shelves.all.insert(number, Shelf { pages, written, ..Shelf::new(volume, Stage::Sealed) });
    }
    Ok(Some((record.roots.into_iter().collect(), shelves)))
}

impl Pages {
    /// Deletes the volumes that a crash left unfinished, and opens those that the roots lead to.
    pub(crate) fn finish_opening(&self) -> Result<()> {
        *self.adopted.lock() = Default::default();
        // What a crashed process left in the kernel's cache must be on the disk before anything is deleted for it.
        self.folder.disk.sync(&self.folder.pages())?;
        let mut shelves = self.shelves.lock();
        for number in files_in(&self.folder.pages())?.iter().filter_map(|path| path.file_name()?.to_str()?.parse().ok())
        {
            shelves.next_volume = shelves.next_volume.max(number);
            match shelves.all.get(&number) {
                None => Volume::at(&self.folder, number).doom(),
                Some(shelf) if shelf.live > 0 => shelf.volume.open().unwrap_or_else(|error| tracing::error!("{error}")),
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Durably writes `roots`, with the sealed volumes. The caller holds the roots' lock.
    pub(super) fn switch(&self, roots: &Roots) -> Result<()> {
        let mut shelves = self.shelves.lock();
        let describe = |shelf: &mut Shelf| {
            let mut pages = Vec::new();
            shelf.pages.optimize();
            shelf.pages.serialize_into(&mut pages).map(|()| (shelf.volume.number, shelf.written, pages))
        };
        let sealed = shelves.all.values_mut().filter(|shelf| shelf.stage != Stage::Filling);
        let volumes = sealed.map(describe).collect::<io::Result<_>>().map_err(Error::damaged)?;
        let next_page = shelves.next_page;
        let next_volume = shelves.next_volume;
        let roots = Vec::from_iter(roots.clone());
        drop(shelves);
        let body = archive(&RootsRecord { next_page, next_volume, roots, volumes })?;
        let path = self.folder.pages().join(FILE);
        self.folder.disk.draft(&path, &[&body[..], &crc32fast::hash(&body).to_le_bytes()].concat())?;
        let outcome = self.folder.disk.adopt_draft(&path);
        self.is_in_doubt.store(outcome.is_err(), SeqCst);
        outcome.map_err(|error| ErrorKind::InDoubt(error.to_string()))?;
        let abandoned = std::mem::take(&mut self.shelves.lock().abandoned);
        abandoned.iter().for_each(|volume| volume.doom());
        Ok(())
    }

    /// After a switch that may or may not have reached the disk, durably takes it back.
    pub(crate) fn settle(&self) -> Result<()> {
        if self.is_in_doubt.load(SeqCst) { self.switch(&self.roots.lock()) } else { Ok(()) }
    }

    /// Reads the file back.
    pub(crate) fn verify_roots(&self) -> Result<()> {
        load(&self.folder)?.map(drop).ok_or_else(|| Error::damaged(format_args!("{FILE} is missing")))
    }
}
