//! What one format of solutions has to say for itself.

use oxrdf::Variable;
use tropism_storage::TermView;

use crate::error::Result;

/// One format of solutions.
pub(crate) trait SolutionSyntax {
    /// What comes before the rows, around and between them, and after them.
    fn head(variables: &[Variable]) -> String;
    const ROW: [&'static str; 2];
    const BETWEEN_ROWS: &'static str = "";
    const TAIL: &'static str = "";

    /// What comes around a variable's term, and between two cells.
    fn cell(_variable: &Variable) -> [String; 2] {
        Default::default()
    }
    const BETWEEN_CELLS: &'static str;
    /// Whether an unbound variable has an empty cell, and not none.
    const KEEPS_UNBOUND: bool;

    fn term(term: TermView<'_>, out: &mut Vec<u8>) -> Result<()>;
    fn boolean(value: bool) -> String;
}
