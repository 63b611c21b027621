//! Gives disk space back: deletes the volumes that nothing needs, and copies what is needed out of wasteful ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Pages;
use super::shelves::{Shelf, Stage};
use super::volume::Volume;
use crate::Result;

impl Pages {
    /// Copies at most `most` bytes, while reads and writes go on. It gives up when the store closes.
    pub(crate) fn reclaim(&self, most: u64) -> Result<()> {
        self.delete_unneeded();
        self.settle()?;
        if self.shelves.lock().all.values().any(|shelf| shelf.stage == Stage::Filling && shelf.is_wasteful()) {
            let _roots = self.roots.lock();
            self.seal()?;
        }
        let mut claimed = self.shelves.lock().claim(most);
        let outcome = if claimed.is_empty() { Ok(()) } else { self.copy(&mut claimed) };
        for number in claimed {
            self.shelves.lock().all.entry(number).and_modify(|shelf| shelf.stage = Stage::Sealed);
        }
        self.delete_unneeded();
        outcome
    }

    /// It writes nothing, so it works on a full disk. The file of the roots may name volumes that no root leads to.
    fn delete_unneeded(&self) {
        let is_unneeded = |shelf: &Shelf| shelf.live == 0 && (shelf.written > 0 || shelf.stage != Stage::Filling);
        if !self.shelves.lock().all.values().any(is_unneeded) {
            return;
        }
        let roots = self.roots.lock();
        let mut filling = self.filling.write();
        // Either of two files may be on the disk, and nothing holds what the later one leads to.
        let is_in_doubt = self.is_in_doubt.load(SeqCst);
        let unneeded: Vec<_> =
            self.shelves.lock().all.extract_if(.., |_, shelf| !is_in_doubt && is_unneeded(shelf)).collect();
        let stale = filling.take_if(|volume| unneeded.iter().any(|(number, _)| *number == volume.number));
        drop((filling, roots, stale));
        unneeded.iter().for_each(|(_, shelf)| shelf.volume.doom());
    }

    /// Moves the extents of some volumes to a new one. A volume that is damaged stays claimed, and leaves the list.
    fn copy(&self, claimed: &mut Vec<u64>) -> Result<()> {
        let number = self.shelves.lock().new_number();
        let volume = Arc::new(Volume::create(&self.folder, number)?);
        let outcome = self.fill(&volume, claimed);
        let mut shelves = self.shelves.lock();
        match (shelves.all.contains_key(&number), self.is_in_doubt.load(SeqCst)) {
            (true, _) => {}
            (false, true) => shelves.abandoned.push(Arc::clone(&volume)),
            (false, false) => volume.doom(),
        }
        outcome
    }

    fn fill(&self, volume: &Arc<Volume>, claimed: &mut Vec<u64>) -> Result<()> {
        let extents = self.shelves.lock().extents_in(claimed);
        let mut shelf = Shelf::new(Arc::clone(volume), Stage::Sealed);
        for &address in &extents {
            if self.is_closing.load(SeqCst) {
                return Ok(());
            }
            let Some(source) = self.shelves.lock().volume_of(address).cloned() else { continue };
            let bytes = source
                .read(address.pages())
                .inspect_err(|error| claimed.retain(|number| *number != source.number || !error.is_unreadable()))?;
            volume.write(address.pages(), &bytes)?;
            shelf.add(address);
        }
        volume.seal()?;
        metrics::counter!("tropism_reclaim_copied_bytes_total").increment(shelf.written);
        // The copy is listed beside the originals, which then go as any volume does that nothing needs.
        let roots = self.roots.lock();
        self.shelves.lock().all.insert(volume.number, shelf);
        self.switch(&roots).inspect_err(|_| drop(self.shelves.lock().all.remove(&volume.number)))?;
        let mut shelves = self.shelves.lock();
        for address in extents {
            if shelves.release(address) {
                shelves.hold(address, volume.number);
            }
        }
        Ok(())
    }
}
