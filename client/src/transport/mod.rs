//! A stream of messages to a node.
//!
//! A node has one port, which speaks HTTP. `dial` connects to it, with TLS for an `https` URL, shows the token and asks
//! for an upgrade. From then on the stream carries the length-prefixed frames of `frames`. Nodes reach each other in
//! the same way, and a `blocking_stream` lets one of their threads use a connection with no runtime.

pub(crate) mod blocking_stream;
pub(crate) mod dial;
pub(crate) mod frames;
