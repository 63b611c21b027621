//! Crashes, power losses, failing disks and damaged bytes.

mod crashes;
mod damage;
mod disk;
mod fuzz;
mod processes;

pub(crate) use disk::Image;
