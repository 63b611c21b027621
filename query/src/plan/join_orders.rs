//! The join orders that have been found for one template.
//!
//! An order is kept under a *signature* of all that the search went by, with each cardinality rounded to a power of two.
//! So a constant with far more or fewer rows gets an order of its own, and when the statistics or the derived tables
//! change, the old order is no longer found.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// The oldest is forgotten beyond this many.
const MAX_ORDERS: usize = 32;

struct KnownOrder {
    signature: u64,
    /// The indexes of a query graph's vertices, in the order to bind them.
    vertices: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct JoinOrders(Mutex<VecDeque<KnownOrder>>);

impl JoinOrders {
    pub(super) fn get(&self, signature: u64) -> Option<Vec<usize>> {
        self.0.lock().iter().find(|known| known.signature == signature).map(|known| known.vertices.clone())
    }

    pub(super) fn insert(&self, signature: u64, vertices: Vec<usize>) {
        let mut orders = self.0.lock();
        orders.truncate(MAX_ORDERS - 1);
        orders.push_front(KnownOrder { signature, vertices });
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.lock().len()
    }
}
