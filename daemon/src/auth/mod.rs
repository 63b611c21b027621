//! Authentication and role-based authorization.
//!
//! `tokens` turns the bearer token of a request into a `Caller`, once for each HTTP request or RPC connection. Each
//! route and call then asks `caller` for the role that it takes. Other nodes have no role: they show the cluster's
//! shared secret instead.

pub(crate) mod caller;
pub(crate) mod tokens;
