//! Compaction gives disk space back. It deletes the volumes that nothing needs, and copies the live extents out of
//! those that are wasteful or small.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::page_store::PageStore;
use super::volume::Volume;
use super::volume_map::{VolumeEntry, VolumeState};
use crate::error::Result;

impl PageStore {
    /// Copies at most `max_bytes` bytes, while reads and writes go on. It gives up when the store closes.
    pub(crate) fn compact(&self, max_bytes: u64) -> Result<()> {
        self.delete_unneeded();
        self.roll_back_doubtful_switch()?;
        // Only a sealed volume can be compacted.
        if self.volumes.lock().entries.values().any(|entry| entry.state == VolumeState::Active && entry.is_wasteful()) {
            let _roots = self.roots.lock();
            self.seal()?;
        }
        let mut claimed = self.volumes.lock().claim(max_bytes);
        let outcome = if claimed.is_empty() { Ok(()) } else { self.rewrite_volumes(&mut claimed) };
        // The originals have no live extent now, or else the copy failed and may be tried again.
        for number in claimed {
            self.volumes.lock().entries.entry(number).and_modify(|entry| entry.state = VolumeState::Sealed);
        }
        self.delete_unneeded();
        outcome
    }

    /// It writes nothing, so it works on a full disk. The file of the roots may name volumes that no root leads to.
    fn delete_unneeded(&self) {
        let is_unneeded =
            |entry: &VolumeEntry| entry.live == 0 && (entry.written > 0 || entry.state != VolumeState::Active);
        if !self.volumes.lock().entries.values().any(is_unneeded) {
            return;
        }
        let roots = self.roots.lock();
        let mut active = self.active.write();
        // Either of two files may be on the disk, and nothing holds what the later one leads to.
        let is_in_doubt = self.is_in_doubt.load(SeqCst);
        let unneeded: Vec<_> =
            self.volumes.lock().entries.extract_if(.., |_, entry| !is_in_doubt && is_unneeded(entry)).collect();
        // The files are deleted when their last handle goes, which must not happen under the locks.
        let stale = active.take_if(|volume| unneeded.iter().any(|(number, _)| *number == volume.number));
        drop((active, roots, stale));
        unneeded.iter().for_each(|(_, entry)| entry.volume.delete_on_drop());
    }

    /// Moves the extents of some volumes to a new one. A volume that is damaged stays claimed, and leaves the list.
    fn rewrite_volumes(&self, claimed: &mut Vec<u64>) -> Result<()> {
        let number = self.volumes.lock().new_number();
        let volume = Arc::new(Volume::create(&self.folder, number)?);
        let outcome = self.copy_live_extents(&volume, claimed);
        let mut volumes = self.volumes.lock();
        if !volumes.entries.contains_key(&number) {
            // The copy did not finish. If the file on disk may list it, it must outlive the next switch.
            if self.is_in_doubt.load(SeqCst) {
                volumes.abandoned.push(Arc::clone(&volume));
            } else {
                volume.delete_on_drop();
            }
        }
        outcome
    }

    fn copy_live_extents(&self, volume: &Arc<Volume>, claimed: &mut Vec<u64>) -> Result<()> {
        let extents = self.volumes.lock().extents_in(claimed);
        let mut entry = VolumeEntry::new(Arc::clone(volume), VolumeState::Sealed);
        for &address in &extents {
            if self.is_closing.load(SeqCst) {
                return Ok(());
            }
            // An extent whose last handle has gone meanwhile needs no copy.
            let Some(source) = self.volumes.lock().volume_of(address).cloned() else { continue };
            let bytes = source
                .read(address.pages())
                .inspect_err(|error| claimed.retain(|number| *number != source.number || !error.is_unreadable()))?;
            volume.write(address.pages(), &bytes)?;
            entry.add(address);
        }
        volume.seal()?;
        metrics::counter!("tropism_reclaim_copied_bytes_total").increment(entry.written);
        // The copy is listed beside the originals, which then go as any volume does that nothing needs.
        let roots = self.roots.lock();
        self.volumes.lock().entries.insert(volume.number, entry);
        self.switch(&roots).inspect_err(|_| drop(self.volumes.lock().entries.remove(&volume.number)))?;
        let mut volumes = self.volumes.lock();
        // Reads go to the copy from here on.
        for address in extents {
            if volumes.release(address) {
                volumes.hold(address, volume.number);
            }
        }
        Ok(())
    }
}
