//! The connection pool, with load balancing and failover.
//!
//! `failover` picks the node for a call, and sends the call to another if that one fails. Each `node` has a few
//! connections and a circuit breaker: after a failure, calls avoid it until a probe finds it ready. A `connection`
//! carries many calls at once, and its heartbeat tells a dead node from a slow query. `identity` keeps a client from
//! mixing up two stores, and `deadline` bounds a call with all of its attempts.

pub(crate) mod connection;
pub(crate) mod deadline;
pub(crate) mod failover;
pub(crate) mod identity;
pub(crate) mod node;
