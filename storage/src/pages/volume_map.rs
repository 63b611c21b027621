//! Which volume has each extent, and how much of each volume is still needed.

use std::collections::BTreeMap;
use std::sync::Arc;

use roaring::RoaringTreemap;

use super::address::ExtentAddress;
use super::volume::Volume;

/// A volume is rewritten once its garbage is this share of what it is needed for, and `FILE_STEP_BYTES` bytes.
const MAX_GARBAGE_RATIO: f64 = 0.25;
/// sled's files grow in steps of this size.
const FILE_STEP_BYTES: u64 = 512 << 10;
/// Volumes of like size are merged once there are this many.
const MIN_MERGED: usize = 4;
/// Stands for the volume of an extent that none has.
const NO_VOLUME: u64 = u64::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum VolumeState {
    /// It takes new pages.
    Active,
    /// It is durable, and only read.
    Sealed,
    /// It is being copied, or has proved too damaged for that.
    Compacting,
}

/// A volume, and the account of its space.
pub(super) struct VolumeEntry {
    pub volume: Arc<Volume>,
    pub state: VolumeState,
    pub pages: RoaringTreemap,
    /// The bytes of all its extents.
    pub written: u64,
    /// The bytes of those that have a handle.
    pub live: u64,
}

#[derive(Default)]
pub(super) struct VolumeMap {
    pub next_page: u64,
    pub next_volume: u64,
    pub entries: BTreeMap<u64, VolumeEntry>,
    /// The extents that have a handle, each with the number of its volume.
    held: BTreeMap<ExtentAddress, u64>,
    /// How many volumes have failed before they were sealed.
    pub lost_count: u64,
    /// Why the last of them did.
    pub last_loss: String,
    /// The copies that a switch in doubt may have listed. They go once another has succeeded.
    pub abandoned: Vec<Arc<Volume>>,
}

impl VolumeEntry {
    pub(super) fn new(volume: Arc<Volume>, state: VolumeState) -> Self {
        Self { volume, state, pages: RoaringTreemap::new(), written: 0, live: 0 }
    }

    pub(super) fn add(&mut self, address: ExtentAddress) {
        self.pages.insert_range(address.pages());
        self.written += address.bytes;
    }

    pub(super) fn is_wasteful(&self) -> bool {
        self.written.saturating_sub(self.live) > FILE_STEP_BYTES.max((MAX_GARBAGE_RATIO * self.live as f64) as u64)
    }
}

impl VolumeMap {
    /// Numbers a new extent of a volume, and holds it.
    pub(super) fn allocate(&mut self, volume: u64, bytes: u64) -> ExtentAddress {
        let address = ExtentAddress { first_page: self.next_page, bytes };
        // Even an empty extent takes a page number, so that no two have the same address.
        self.next_page = address.pages().end.max(self.next_page + 1);
        self.entries.entry(volume).and_modify(|entry| entry.add(address));
        self.hold(address, volume);
        address
    }

    /// Holds an extent that a root leads to. Of two volumes that have it, the later is a copy of the earlier.
    pub(super) fn open_extent(&mut self, address: ExtentAddress) {
        let found = self.entries.iter().rfind(|(_, entry)| entry.pages.contains(address.first_page));
        self.hold(address, found.map_or(NO_VOLUME, |(number, _)| *number));
    }

    pub(super) fn hold(&mut self, address: ExtentAddress, volume: u64) {
        self.held.insert(address, volume);
        self.entries.entry(volume).and_modify(|entry| entry.live += address.bytes);
    }

    /// Returns whether it was held.
    pub(super) fn release(&mut self, address: ExtentAddress) -> bool {
        let Some(volume) = self.held.remove(&address) else { return false };
        self.entries.entry(volume).and_modify(|entry| entry.live -= address.bytes);
        true
    }

    /// `None` if the extent has no handle, or its volume is lost.
    pub(super) fn volume_of(&self, address: ExtentAddress) -> Option<&Arc<Volume>> {
        Some(&self.entries.get(self.held.get(&address)?)?.volume)
    }

    pub(super) fn extents_in(&self, volumes: &[u64]) -> Vec<ExtentAddress> {
        self.held.iter().filter(|(_, volume)| volumes.contains(volume)).map(|(address, _)| *address).collect()
    }

    pub(super) fn new_number(&mut self) -> u64 {
        self.next_volume += 1;
        self.next_volume
    }

    /// Claims the volumes that are worth copying into one, up to `max_bytes` bytes.
    ///
    /// This is size-tiered compaction.
    /// A volume is merged only with smaller ones that together are as large. So a byte is copied, and volumes are left,
    /// a number of times that grows with the logarithm of the store's size.
    pub(super) fn claim(&mut self, max_bytes: u64) -> Vec<u64> {
        let mut sealed: Vec<&mut VolumeEntry> =
            self.entries.values_mut().filter(|entry| entry.state == VolumeState::Sealed).collect();
        sealed.sort_by_key(|entry| entry.live);
        // From the smallest up, `fitting` volumes are within the limit, and the first `merged` of them form a tier.
        let mut smaller = 0;
        let mut fitting = 0;
        let mut merged = 0;
        for entry in &sealed {
            if smaller + entry.live > max_bytes {
                break;
            }
            fitting += 1;
            if fitting >= MIN_MERGED && entry.live <= smaller + FILE_STEP_BYTES {
                merged = fitting;
            }
            smaller += entry.live;
        }
        let mut claimed = Vec::new();
        for (at, entry) in sealed.into_iter().take(fitting).enumerate() {
            if at < merged || entry.is_wasteful() {
                entry.state = VolumeState::Compacting;
                claimed.push(entry.volume.number);
            }
        }
        claimed
    }
}
