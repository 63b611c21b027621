//! Crashes, power losses, failing disks and damaged bytes.

mod crashes;
mod damage;
mod disk;
mod fuzz;
mod members;
mod processes;

pub(crate) use disk::DiskImage;
