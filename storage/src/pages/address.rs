//! Where an extent is, in pages.

/// Seventeen of these fit a sled leaf. A larger leaf would move to a blob file.
pub(super) const PAGE_BYTES: usize = 7 << 10;

/// Names an extent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ExtentAddress {
    pub(super) first_page: u64,
    pub(super) bytes: u64,
}

impl ExtentAddress {
    pub(super) fn pages(self) -> std::ops::Range<u64> {
        self.first_page..self.first_page.saturating_add(self.bytes.div_ceil(PAGE_BYTES as u64))
    }
}
