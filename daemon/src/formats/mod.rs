//! The form in which data leaves the node.
//!
//! `negotiate` picks a result's format from an `Accept` header, for HTTP and RPC alike. `backup` writes and reads the
//! one format that is Tropism's own. The writers of the standard formats are in `tropism-query`.

pub(crate) mod backup;
pub(crate) mod negotiate;
