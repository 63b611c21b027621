//! Shard placement and rebalancing.
//!
//! The [`policy`] works out the map that the cluster should have, and the leader's [`rebalancer`] gets there by a
//! *move*. The same move gives a new node its share, empties one that leaves, rebuilds the copies of a dead one and
//! repairs a damaged one.
//!
//! Each [`receiver`] builds its next store beside the present one, from a version that stays readable while queries and
//! writes go on. Only its catching up with the writes since then takes the write lease. One commit then switches the
//! map and all those stores.

pub(crate) mod policy;
pub(crate) mod rebalancer;
pub(crate) mod receiver;
