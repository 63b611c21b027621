//! One node, put together from the parts in the other folders, none of which imports this one.
//!
//! The [`handle`] knows whether the store is a member, and joins a cluster through a [`seed`] or bootstraps one. It
//! then starts the [`cluster`], which builds the parts and is the front that the program calls. The [`server`] is the
//! front that other nodes call, and the [`direct_server`] is for their small queries.
//! [`readiness`] and [`status`] report on the whole.

pub(crate) mod cluster;
pub(crate) mod direct_server;
pub(crate) mod handle;
pub(crate) mod readiness;
pub(crate) mod seed;
pub(crate) mod server;
pub(crate) mod services;
pub(crate) mod status;
