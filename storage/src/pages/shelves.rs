//! Which volume has each extent, and how much of each volume is still needed.

use std::collections::BTreeMap;
use std::sync::Arc;

use roaring::RoaringTreemap;

use super::Address;
use super::volume::Volume;

/// A volume is rewritten once its garbage is this share of what it is needed for, and `SMALL` bytes.
const MOST_GARBAGE: f64 = 0.25;
/// sled's files grow in steps of this size.
const SMALL: u64 = 512 << 10;
/// Volumes of like size are merged once there are this many.
const FEWEST_MERGED: usize = 4;
const NOWHERE: u64 = u64::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Filling,
    Sealed,
    /// It is being copied, or has proved too damaged for that.
    Claimed,
}

pub(super) struct Shelf {
    pub volume: Arc<Volume>,
    pub stage: Stage,
    pub pages: RoaringTreemap,
    /// The bytes of all its extents, and of those that have a handle.
    pub written: u64,
    pub live: u64,
}

#[derive(Default)]
pub(super) struct Shelves {
    pub next_page: u64,
    pub next_volume: u64,
    pub all: BTreeMap<u64, Shelf>,
    /// The extents that have a handle, each with the number of its volume.
    held: BTreeMap<Address, u64>,
    /// How many volumes have failed before they were sealed, and why the last one did.
    pub losses: (u64, String),
    /// The copies that a switch in doubt may have listed. They go once another has succeeded.
    pub abandoned: Vec<Arc<Volume>>,
}

impl Shelf {
    pub(super) fn new(volume: Arc<Volume>, stage: Stage) -> Self {
        Self { volume, stage, pages: RoaringTreemap::new(), written: 0, live: 0 }
    }

    pub(super) fn add(&mut self, address: Address) {
        self.pages.insert_range(address.pages());
        self.written += address.bytes;
    }

    pub(super) fn is_wasteful(&self) -> bool {
        self.written.saturating_sub(self.live) > SMALL.max((MOST_GARBAGE * self.live as f64) as u64)
    }
}

impl Shelves {
    /// Numbers a new extent of a volume, and holds it.
    pub(super) fn allocate(&mut self, volume: u64, bytes: u64) -> Address {
        let address = Address { first_page: self.next_page, bytes };
        self.next_page = address.pages().end.max(self.next_page + 1);
        self.all.entry(volume).and_modify(|shelf| shelf.add(address));
        self.hold(address, volume);
        address
    }

    /// Holds an extent that a root leads to. Of two volumes that have it, the later is a copy of the earlier.
    pub(super) fn adopt(&mut self, address: Address) {
        let found = self.all.iter().rfind(|(_, shelf)| shelf.pages.contains(address.first_page));
        self.hold(address, found.map_or(NOWHERE, |(number, _)| *number));
    }

    pub(super) fn hold(&mut self, address: Address, volume: u64) {
        self.held.insert(address, volume);
        self.all.entry(volume).and_modify(|shelf| shelf.live += address.bytes);
    }

    /// Returns whether it was held.
    pub(super) fn release(&mut self, address: Address) -> bool {
        let Some(volume) = self.held.remove(&address) else { return false };
        self.all.entry(volume).and_modify(|shelf| shelf.live -= address.bytes);
        true
    }

    /// `None` if the extent has no handle, or its volume is lost.
    pub(super) fn volume_of(&self, address: Address) -> Option<&Arc<Volume>> {
        Some(&self.all.get(self.held.get(&address)?)?.volume)
    }

    pub(super) fn extents_in(&self, volumes: &[u64]) -> Vec<Address> {
        self.held.iter().filter(|(_, volume)| volumes.contains(volume)).map(|(address, _)| *address).collect()
    }

    pub(super) fn new_number(&mut self) -> u64 {
        self.next_volume += 1;
        self.next_volume
    }

    /// Claims the volumes that are worth copying into one, up to `most` bytes.
    ///
    /// A volume is merged only with smaller ones that together are as large. So a byte is copied, and volumes are left,
    /// a number of times that grows with the logarithm of the store's size.
    pub(super) fn claim(&mut self, most: u64) -> Vec<u64> {
        let mut sealed: Vec<&mut Shelf> = self.all.values_mut().filter(|shelf| shelf.stage == Stage::Sealed).collect();
        sealed.sort_by_key(|shelf| shelf.live);
        let mut smaller = 0;
        let mut fitting = 0;
        let mut merged = 0;
        for shelf in &sealed {
            if smaller + shelf.live > most {
                break;
            }
            fitting += 1;
            if fitting >= FEWEST_MERGED && shelf.live <= smaller + SMALL {
                merged = fitting;
            }
            smaller += shelf.live;
        }
        let chosen =
            sealed.into_iter().take(fitting).enumerate().filter(|(at, shelf)| *at < merged || shelf.is_wasteful());
        let claim = |(_, shelf): (usize, &mut Shelf)| {
            shelf.stage = Stage::Claimed;
            shelf.volume.number
        };
        chosen.map(claim).collect()
    }
}
