//! What a check found.

use crate::error::Result;

/// What [`crate::Store::verify`] found.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct VerifyReport {
    /// The quads that the store holds.
    pub quads: u64,
    /// The terms that it holds.
    pub terms: u64,
    /// The bytes whose checksums were checked.
    pub bytes: u64,
    /// Each part that is damaged, with its first fault.
    pub problems: Vec<String>,
    /// Whether one of those is not a derived table.
    pub is_data_damaged: bool,
}

impl VerifyReport {
    /// Counts a part's bytes, or notes its fault. Returns whether it is sound.
    pub(super) fn add_part(&mut self, part: impl FnOnce() -> String, outcome: Result<u64>) -> bool {
        match &outcome {
            Ok(bytes) => self.bytes += bytes,
            Err(error) => self.problems.push(format!("{}: {error}", part())),
        }
        outcome.is_ok()
    }
}
