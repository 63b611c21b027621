//! How a plan names a derived table.

use std::sync::Arc;

use tropism_storage::TermId;

/// Writes a term as `explain` shows it.
pub type TermNamer<'a> = &'a dyn Fn(TermId) -> String;

/// Names a derived table in `explain`.
pub trait Label: Send + Sync {
    /// A few words, with the table's `id` among them.
    fn label(&self, id: u64, term: TermNamer<'_>) -> String;
}

/// The derived table that a step reads.
#[derive(Clone)]
pub struct TableRef {
    /// Its id, for the query's report.
    pub id: u64,
    /// Its name, for `explain`.
    pub label: Arc<dyn Label>,
}
