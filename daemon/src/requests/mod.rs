//! The life of a request, whatever it asks for.
//!
//! A request first takes a permit from `admission`, which bounds how many hold a thread. It then runs on Tokio's
//! blocking thread pool, and is listed in `running` so that an operator can see it and kill it. A result goes back to
//! the connection through `stream`, a bounded channel that makes a fast query wait for a slow client. Cancellation goes
//! the other way: dropping the future or the stream cancels the work. `executor` holds these parts for one node.

pub(crate) mod admission;
pub(crate) mod entity_tag;
pub(crate) mod executor;
pub(crate) mod running;
pub(crate) mod stream;
