//! Rows of term ids, in the forms that operators pass on and hold.
//!
//! A [`batch::Batch`] is the unit of vectorized execution: a few thousand rows, stored by column. A row has a *weight*,
//! its multiplicity in the bag of solutions. An operator names the rows that it keeps by a *selection vector*, a list
//! of their positions, and copies only the *live* columns, which later steps read.

pub(crate) mod batch;
pub(crate) mod chunked;
pub(crate) mod extension;
pub(crate) mod flow;
pub(crate) mod partitioner;
pub(crate) mod row_set;
pub(crate) mod seen_ids;
pub(crate) mod texts;
