//! A change to the text of a request, made before spargebra sees it.

use std::ops::Range;

/// Starts the IRIs that stand for rewritten syntax.
pub(crate) const MARKER: &str = "tropism-syntax:";

pub(super) struct TextEdit {
    pub span: Range<usize>,
    pub replacement: String,
}
