//! Why an operator's request failed.

/// Why an operator's request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No table has this id.
    #[error("there is no derived table {0}; `tropism tables` lists them")]
    NoTable(u64),
    /// The mode is [`crate::Mode::Off`].
    #[error("adaptation is off, so no query would read the tables; start the node with --adapt on")]
    Off,
    /// The store failed.
    #[error(transparent)]
    Storage(#[from] tropism_storage::Error),
}
