//! The node's side of the client library: tarpc calls, multiplexed over one connection.
//!
//! `session` answers a connection's calls, each after `authorize` has checked the caller's role. A result or a bulk
//! load takes many calls, so between them it is kept in `handles` like a cursor, under a number that the client chose.
//! `load` feeds the pieces of an upload to the thread that parses them. `drain` is the signal for a graceful shutdown.

mod authorize;
pub(crate) mod drain;
mod handles;
mod load;
pub(crate) mod session;
