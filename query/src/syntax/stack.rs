//! A stack that is large enough for one request.

use super::scan::Prescan;

/// Enough stack for everything that recurses over one request's algebra, from parsing it to dropping it.
#[derive(Clone, Copy)]
pub(crate) struct Stack(usize);

impl Stack {
    pub(super) fn of(scan: &Prescan) -> Self {
        // Frames are far larger without optimization.
        let scale = if cfg!(debug_assertions) { 6 } else { 1 };
        // A base, so much for each level of brackets, and so much for each token of a chain of operators.
        Self(scale * ((128 << 10) + scan.depth * (32 << 10) + scan.size * (1 << 10)))
    }

    /// For planning and running so many triple patterns.
    pub(crate) fn for_patterns(count: usize) -> Self {
        Self::of(&Prescan { size: 4 * count, ..Prescan::default() })
    }

    /// Moves to a new stack only if the thread's own is too small.
    pub(crate) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        stacker::maybe_grow(self.0, self.0, work)
    }
}
