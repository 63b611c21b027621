//! Idempotent writes. A *receipt* records what a write with an idempotency key did, so that a retry gets the same
//! answer and is not applied again.

use rpds::{HashTrieMapSync, QueueSync};

use crate::error::{ErrorKind, Result};
use crate::table::quad::ChangeCounts;

/// A write that is sent again is recognised among this many later ones.
pub const MAX_RECEIPTS: usize = 16_384;

/// Names a write, however often it is sent.
#[derive(Clone, Copy, Debug)]
pub struct RequestId {
    /// A hash of its idempotency key, or a random number if it has none.
    pub key: u128,
    /// A hash of what it asks for. A write with no key has none, and its caller cannot send it again.
    pub body: Option<u64>,
}

impl RequestId {
    /// For a write with no key.
    pub fn random() -> Self {
        Self { key: fastrand::u128(..), body: None }
    }

    /// How it is stored: the upper half of the key's hash, and then the body's.
    pub fn packed(self) -> u128 {
        match self.body {
            Some(body) => (self.key >> 64 << 64) | u128::from(body),
            None => self.key,
        }
    }

    /// Whether a receipt is for a write with this key.
    pub fn has_key_of(self, receipt: &Receipt) -> bool {
        key_of(self.key) == key_of(receipt.request)
    }

    /// What the earlier write with this key did. It fails if that write had another body.
    pub fn redeem(self, receipt: &Receipt) -> Result<ChangeCounts> {
        // Format 1 stored the whole hash of the key, and nothing of the body.
        if receipt.request == self.packed() || receipt.request == self.key {
            return Ok(receipt.changes);
        }
        let problem = "this idempotency key was used for a different request; give each request its own key";
        Err(ErrorKind::InvalidOption(problem.into()).into())
    }
}

/// The half of a stored request that comes from its key.
fn key_of(request: u128) -> u64 {
    (request >> 64) as u64
}

/// A committed write.
#[derive(
    Clone, Copy, Debug, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize, serde::Serialize, serde::Deserialize,
)]
pub struct Receipt {
    /// See [`RequestId::packed`].
    pub request: u128,
    /// What it did.
    pub changes: ChangeCounts,
}

/// The receipts of one version. Versions share them, so a write that is taken back takes its receipt along.
#[derive(Clone, Default)]
pub(crate) struct ReceiptTable {
    by_key: HashTrieMapSync<u64, Receipt>,
    /// The keys, oldest first.
    order: QueueSync<u64>,
}

impl ReceiptTable {
    pub(crate) fn add(&mut self, receipt: Receipt) {
        self.by_key.insert_mut(key_of(receipt.request), receipt);
        self.order.enqueue_mut(key_of(receipt.request));
        if self.order.len() > MAX_RECEIPTS
            && let Some(oldest) = self.order.peek()
        {
            self.by_key.remove_mut(oldest);
            self.order.dequeue_mut();
        }
    }

    /// What the write with this key did, if it is among the latest.
    pub(crate) fn look_up(&self, request: RequestId) -> Result<Option<ChangeCounts>> {
        self.by_key.get(&key_of(request.key)).map(|receipt| request.redeem(receipt)).transpose()
    }

    /// Oldest first.
    pub(crate) fn list(&self) -> Vec<Receipt> {
        self.order.iter().filter_map(|key| self.by_key.get(key).copied()).collect()
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn request(number: usize, body: u64) -> RequestId {
        RequestId { key: (number as u128) << 64 | 77, body: Some(body) }
    }

    #[test]
    fn the_latest_writes_are_found_and_only_with_their_own_bodies() {
        let mut receipts = ReceiptTable::default();
        for number in 0..=MAX_RECEIPTS {
            let changes = ChangeCounts { added: number as u64, removed: 0 };
            receipts.add(Receipt { request: request(number, 5).packed(), changes });
        }
        assert_eq!(receipts.look_up(request(0, 5)).unwrap(), None);
        assert_eq!(receipts.look_up(request(1, 5)).unwrap().unwrap().added, 1);
        assert!(receipts.look_up(request(1, 6)).unwrap_err().to_string().contains("a different request"));
        assert_eq!(receipts.list().len(), MAX_RECEIPTS);
    }

    #[test]
    fn a_receipt_of_format_1_is_redeemed_by_its_key_alone() {
        let receipt = Receipt { request: request(1, 5).key, changes: ChangeCounts { added: 3, removed: 0 } };
        assert_eq!(request(1, 5).redeem(&receipt).unwrap().added, 3);
    }
}
