//! Tree-shaped patterns, which several kinds define their tables by.
//!
//! A [`Branch`] is a tree of triple patterns that hangs on one term. `spanning` cuts a shape into branches. A
//! [`BranchMatcher`] matches one against the data from a term at a time, which is how tables are built and patched.
//! `containment` tests whether a query's join demands all that a branch does, which is when a table may be read.

mod branch;
mod containment;
mod matcher;
mod spanning;

pub(crate) use branch::{Branch, affected_terms};
pub(crate) use containment::{Containment, MAX_INCIDENCES};
pub(crate) use matcher::{BranchMatcher, MatchScope};
pub(crate) use spanning::TreeEdge;
