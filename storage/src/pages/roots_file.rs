//! The file that names the roots and the volumes. Replacing it is the only write that changes what the pages mean.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{fs, io};

use roaring::RoaringTreemap;

use super::address::ExtentAddress;
use super::volume::Volume;
use super::volume_map::{VolumeEntry, VolumeMap, VolumeState};
use crate::disk::folder::StoreFolder;
use crate::error::{Error, Result};
use crate::record::{aligned, unarchive};

pub(super) const ROOTS_FILE: &str = "ROOTS";

pub(super) type Roots = BTreeMap<String, ExtentAddress>;

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct RootsRecord {
    next_page: u64,
    next_volume: u64,
    roots: Vec<RootRecord>,
    volumes: Vec<VolumeRecord>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct RootRecord {
    name: String,
    address: ExtentAddress,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct VolumeRecord {
    number: u64,
    /// The bytes of its extents.
    written: u64,
    /// Its page numbers, as a roaring treemap.
    pages: Vec<u8>,
}

/// `None` if there is no such file.
pub(super) fn read_roots_file(folder: &StoreFolder) -> Result<Option<(Roots, VolumeMap)>> {
    let path = folder.pages().join(ROOTS_FILE);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        outcome => outcome.map_err(Error::io("read", &path))?,
    };
    // The file ends in a checksum of the rest.
    let intact = bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
    let (body, _) = intact.ok_or_else(|| Error::damaged(format_args!("{} fails its checksum", path.display())))?;
    let record: RootsRecord = unarchive(&aligned(body), ROOTS_FILE)?;
    let mut volumes = VolumeMap::default();
    volumes.next_page = record.next_page;
    volumes.next_volume = record.next_volume;
    for VolumeRecord { number, written, pages } in record.volumes {
        let pages = RoaringTreemap::deserialize_from(&pages[..]).map_err(Error::damaged)?;
        let volume = Arc::new(Volume::at(folder, number));
        volumes.entries.insert(number, VolumeEntry { pages, written, ..VolumeEntry::new(volume, VolumeState::Sealed) });
    }
    Ok(Some((record.roots.into_iter().map(|root| (root.name, root.address)).collect(), volumes)))
}

/// The file's content for `roots` and the sealed volumes, before it is encoded.
pub(super) fn describe_roots(roots: &Roots, volumes: &mut VolumeMap) -> Result<RootsRecord> {
    let mut sealed = Vec::new();
    for entry in volumes.entries.values_mut().filter(|entry| entry.state != VolumeState::Active) {
        let mut pages = Vec::new();
        entry.pages.optimize();
        entry.pages.serialize_into(&mut pages).map_err(Error::damaged)?;
        sealed.push(VolumeRecord { number: entry.volume.number, written: entry.written, pages });
    }
    Ok(RootsRecord {
        next_page: volumes.next_page,
        next_volume: volumes.next_volume,
        roots: roots.iter().map(|(name, &address)| RootRecord { name: name.clone(), address }).collect(),
        volumes: sealed,
    })
}
