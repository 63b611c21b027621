//! The interface of a format of solutions.

use oxrdf::Variable;
use tropism_storage::TermView;

use crate::error::Result;

/// The punctuation of one format of solutions, and how it spells a term.
pub(crate) trait SolutionSyntax {
    const BEFORE_ROW: &'static str = "";
    const AFTER_ROW: &'static str;
    const BETWEEN_ROWS: &'static str = "";
    const BETWEEN_CELLS: &'static str;
    /// What comes after the last row.
    const TAIL: &'static str = "";
    /// Whether an unbound variable has an empty cell, and not none.
    const KEEPS_UNBOUND: bool;

    /// What comes before the first row.
    fn head(variables: &[Variable]) -> String;

    fn cell(_variable: &Variable) -> CellFrame {
        CellFrame::default()
    }

    fn term(term: TermView<'_>, out: &mut Vec<u8>) -> Result<()>;

    /// The whole result of an `ASK`.
    fn boolean(value: bool) -> String;
}

/// What comes around a variable's term.
#[derive(Default)]
pub(crate) struct CellFrame {
    pub open: String,
    pub close: String,
}
