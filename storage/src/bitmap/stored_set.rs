//! A bitmap in pages, such as an attribute index, and the changes since it was written.

use std::sync::Arc;

use roaring::RoaringTreemap;

use super::id_set::IdSet;
use crate::cache::block_cache::CacheHandle;
use crate::error::{Error, Result, require};
use crate::pages::address::ExtentAddress;
use crate::pages::page_store::{Extent, PageStore};
use crate::term::id::TermId;

/// An [`IdSet`] that is read from disk when it is needed.
#[derive(Clone, Default)]
pub struct StoredSet {
    stored: Option<Arc<Extent>>,
    patch: Option<Arc<SetPatch>>,
    len: u64,
}

struct SetPatch {
    /// The ids whose membership differs from the stored bitmap's.
    toggled: RoaringTreemap,
    /// The cache entry of the two combined.
    cache_handle: CacheHandle,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SetRecord {
    address: Option<ExtentAddress>,
    len: u64,
}

impl StoredSet {
    pub(crate) fn write(pages: &Arc<PageStore>, mut ids: RoaringTreemap) -> Result<Self> {
        if ids.is_empty() {
            return Ok(Self::default());
        }
        ids.optimize();
        let mut bytes = Vec::new();
        ids.serialize_into(&mut bytes).map_err(Error::damaged)?;
        Ok(Self { stored: Some(pages.write(&bytes)?), patch: None, len: ids.len() })
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// The bytes of the written bitmap.
    pub fn stored_bytes(&self) -> u64 {
        self.stored.as_ref().map_or(0, |extent| extent.bytes())
    }

    fn stored_set(&self) -> Result<Arc<IdSet>> {
        let Some(extent) = &self.stored else { return Ok(Arc::default()) };
        extent.decoded(|bytes| {
            let mut ids = RoaringTreemap::deserialize_from(bytes).ok()?;
            // Run-length containers are smaller on disk, and slower to intersect.
            ids = RoaringTreemap::from_bitmaps(ids.bitmaps().map(|(high, low)| {
                let mut low = low.clone();
                low.remove_run_compression();
                (high, low)
            }));
            Some(IdSet::new(ids))
        })
    }

    /// The set, from the cache if it is there.
    pub fn get(&self) -> Result<Arc<IdSet>> {
        match self.patch.as_deref() {
            None => self.stored_set(),
            Some(SetPatch { toggled, cache_handle }) => {
                cache_handle.get_or_load(|| Ok(IdSet::new(self.stored_set()?.bitmap() ^ toggled)))
            }
        }
    }

    /// Whether `id` is a member. It does not merge the recent changes in, so it suits writers.
    pub fn contains(&self, id: TermId) -> Result<bool> {
        let is_toggled = self.patch.as_ref().is_some_and(|patch| patch.toggled.contains(id.bits()));
        Ok(self.stored_set()?.bitmap().contains(id.bits()) != is_toggled)
    }

    /// Each change must be a real one: a non-member that joins (`true`) or a member that leaves.
    pub(crate) fn apply(&mut self, pages: &PageStore, changes: &[(TermId, bool)]) {
        if changes.is_empty() {
            return;
        }
        let mut toggled = self.patch.as_ref().map(|patch| patch.toggled.clone()).unwrap_or_default();
        for &(id, joins) in changes {
            // An id that changes twice is as it was stored.
            if !toggled.insert(id.bits()) {
                toggled.remove(id.bits());
            }
            self.len = if joins { self.len + 1 } else { self.len - 1 };
        }
        self.patch = Some(Arc::new(SetPatch { toggled, cache_handle: pages.cache.new_handle() }));
    }

    /// Reads it from disk, and returns the bytes read.
    pub(crate) fn verify(&self) -> Result<u64> {
        self.stored.iter().try_for_each(|extent| extent.read().map(drop))?;
        require(self.get()?.len() == self.len, "a bitmap is not of its recorded size").map(|()| self.stored_bytes())
    }

    pub(crate) fn is_written(&self) -> bool {
        self.patch.is_none()
    }

    /// The same set with nothing left in memory.
    pub(crate) fn written(&self, pages: &Arc<PageStore>) -> Result<Self> {
        if self.is_written() { Ok(self.clone()) } else { Self::write(pages, self.get()?.bitmap().clone()) }
    }

    /// `None` unless the set is written.
    pub(crate) fn to_record(&self) -> Option<SetRecord> {
        let address = match &self.stored {
            Some(extent) => Some(extent.address()?),
            // An empty set takes no pages.
            None => None,
        };
        self.is_written().then_some(SetRecord { address, len: self.len })
    }

    pub(crate) fn from_record(pages: &Arc<PageStore>, record: SetRecord) -> Self {
        Self { stored: record.address.map(|address| pages.open_extent(address)), patch: None, len: record.len }
    }
}
