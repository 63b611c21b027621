//! What a query takes from earlier ones, and leaves for later ones.
//!
//! Before a query is planned, [`Reuse`] looks for its whole `answer`: the client may have it, adaptation may have stored
//! it, or an equal query may be running. Failing that, `subqueries` looks for the solutions of its subtrees in views.
//! `lineage` tells a view how writes reach its solutions, and `determinacy` tells a trial how to compare two answers.

mod answer;
mod determinacy;
mod lineage;
mod subqueries;

pub(crate) use answer::{Purpose, Reuse};
pub use determinacy::Determinacy;
pub(crate) use lineage::{lineage_of, stable_variables, stacked_input};
pub(crate) use subqueries::Subqueries;
