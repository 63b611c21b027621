//! ExtVP tables: the rows of one predicate that have a partner in another.

use std::sync::Arc;

use tropism_query::{Correlation, End};
use tropism_storage::{IdSet, Result, Snapshot, StoredSet, Table, Version};

/// S2RDF found that the reductions under this selectivity give nearly all of the gain. Others stay a bitmap.
const COPY_SELECTIVITY: f64 = 0.25;

pub(crate) struct ExtVp {
    pub correlation: Correlation,
    /// The version that it was computed from.
    pub built: Version,
    pub rows: u64,
    /// The rows of the reduced predicate at that version.
    pub base_rows: u64,
    pub terms: StoredSet,
    pub copy: Option<Arc<Table>>,
}

/// A reduction that has been measured and not yet written.
pub(crate) struct Draft {
    correlation: Correlation,
    base: Arc<Table>,
    terms: IdSet,
    rows: u64,
}

impl Draft {
    /// `None` if the semi-join would drop no row, or if the two ends could meet in a literal that no bitmap holds.
    pub(crate) fn measure(snapshot: &Snapshot, correlation: Correlation) -> Result<Option<Self>> {
        let Correlation { reduced, by } = correlation;
        let (Some(base), Some(other)) = (snapshot.table(reduced.predicate), snapshot.table(by.predicate)) else {
            return Ok(None);
        };
        if !base.is_fully_indexed(reduced.side) && !other.is_fully_indexed(by.side) {
            return Ok(None);
        }
        let terms = IdSet::intersection([&*base.terms(reduced.side)?, &*other.terms(by.side)?]);
        let mut cursor = base.by(reduced.side).cursor();
        let rows = terms.iter().map(|term| cursor.count(term)).sum::<Result<u64>>()?;
        Ok((rows < base.rows()).then(|| Self { correlation, base: Arc::clone(base), terms, rows }))
    }

    fn share(&self) -> f64 {
        self.rows as f64 / self.base.rows() as f64
    }

    fn wants_copy(&self) -> bool {
        self.rows > 0 && self.share() < COPY_SELECTIVITY
    }

    /// A sparser table packs worse, and a member of a bitmap takes at most two bytes.
    pub(crate) fn estimated_bytes(&self) -> u64 {
        let copy = if self.wants_copy() { 1.5 * self.share() * self.base.stored_bytes() as f64 } else { 0.0 };
        copy as u64 + 2 * self.terms.len()
    }

    pub(crate) fn write(self, snapshot: &Snapshot) -> Result<ExtVp> {
        let Self { correlation, rows, .. } = self;
        let copy = self.wants_copy().then(|| snapshot.store_reduced(&self.base, correlation.reduced.side, &self.terms));
        let (terms, copy) = (snapshot.store_set(&self.terms)?, copy.transpose()?.map(Arc::new));
        Ok(ExtVp { correlation, built: snapshot.version(), rows, base_rows: self.base.rows(), terms, copy })
    }
}

impl ExtVp {
    pub(crate) fn bytes(&self) -> u64 {
        self.terms.stored_bytes() + self.copy.as_ref().map_or(0, |copy| copy.stored_bytes())
    }

    /// Whether both predicates have the same rows in `snapshot` as when it was built.
    pub(crate) fn is_right_for(&self, snapshot: &Snapshot) -> bool {
        let is_unchanged = |end: End| snapshot.table(end.predicate).is_some_and(|table| table.changed() <= self.built);
        self.built <= snapshot.version() && is_unchanged(self.correlation.reduced) && is_unchanged(self.correlation.by)
    }
}
