//! Remote procedure calls between nodes, and failure detection by heartbeat.
//!
//! The [`protocol`] is one tarpc service, whose [`messages`] travel over upgraded HTTP connections. A node has a
//! [`link`] to each member, and one to itself that needs no socket, so callers treat all nodes alike.
//!
//! [`links`] pings each node four times a second. A ping and its answer each tell of the sender's [`local_node`]: its
//! health, how far it has applied the log, and the versions that it reads. A node that does not answer is down, and
//! calls to it fail at once.
//!
//! Queries and writes run on threads that block. They wait for one answer with a [`pending_call`], and read a long one
//! as a [`stream`]. The other end of every call is [`crate::node::server`]. A small query makes [`direct`] calls
//! instead, which [`crate::node::direct_server`] answers.

#[cfg(test)]
mod compatibility;
pub(crate) mod direct;
mod direct_connection;
pub(crate) mod link;
pub(crate) mod links;
pub(crate) mod local_node;
pub(crate) mod message_stream;
pub(crate) mod messages;
pub(crate) mod pending_call;
pub(crate) mod protocol;
pub(crate) mod stream;
