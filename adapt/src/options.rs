//! How a store adapts.

use std::time::Duration;

/// One way of adapting, by its word in `adapt-techniques`. Each kind of derived table declares its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Technique(pub(crate) &'static str);

impl Technique {
    /// Its word in settings.
    pub fn name(self) -> &'static str {
        self.0
    }
}

/// Who runs the advisor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A thread of its own.
    Background,
    /// The calls to [`crate::Adaptation::advise`].
    Manual,
    /// Nobody. The saved tables can be listed and dropped, and no query reads them.
    Off,
}

/// How a store adapts.
#[derive(Clone, Debug)]
pub struct AdaptOptions {
    /// Who runs the advisor.
    pub mode: Mode,
    /// What it may build.
    pub techniques: Vec<Technique>,
    /// Whether it only reports what it would build. An operator can still have tables built.
    pub is_advise_only: bool,
    /// The most bytes that derived tables may take.
    pub budget: u64,
    /// The most memory for building a table, for a trial of a query, or for forming the summary graph. Views and
    /// results may keep a quarter of it.
    pub memory: usize,
    /// The time in which heat halves.
    pub half_life: Duration,
}
