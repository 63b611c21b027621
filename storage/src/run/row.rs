//! The row of three ids that a run holds.

use crate::error::Result;
use crate::term::id::TermId;

/// The most rows in one block.
pub(crate) const BLOCK_ROWS: usize = 4096;

/// One row of a [`crate::Run`].
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Row {
    /// In a table, the term on the side that the run is sorted by.
    pub key: TermId,
    /// In a table, the term on the other side.
    pub value: TermId,
    /// In a table, the graph. Other runs keep what they like here.
    pub graph: TermId,
}

impl Row {
    /// A row with nothing in its third column.
    pub fn pair(key: TermId, value: TermId) -> Self {
        Self { key, value, graph: TermId::NONE }
    }

    /// With the key and the value exchanged.
    pub fn flipped(self) -> Self {
        Self { key: self.value, value: self.key, graph: self.graph }
    }
}

/// The rows of each chunk in turn, with an error in the place of a chunk that failed.
pub fn rows_of_chunks(chunks: impl Iterator<Item = Result<Vec<Row>>>) -> impl Iterator<Item = Result<Row>> {
    chunks.flat_map(|chunk| {
        let (rows, error) = match chunk {
            Ok(rows) => (rows, None),
            Err(error) => (Vec::new(), Some(Err(error))),
        };
        rows.into_iter().map(Ok).chain(error)
    })
}
