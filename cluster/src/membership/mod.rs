//! Who is in the cluster, who votes and who leads.
//!
//! A node has an [`identity`] from the moment that it joins. The [`manager`] adds it to Raft as a learner, and makes it
//! a voter once it has the log, if there are fewer than five. A node that is removed is first marked as leaving, and is
//! taken out of Raft only when [`crate::placement`] has moved its shards away.
//!
//! The [`failure_detector`] says when a dead node is to lose its vote and its shards, and [`leadership`] hands the lead
//! to another node before this one goes.

pub(crate) mod failure_detector;
pub(crate) mod identity;
pub(crate) mod leadership;
pub(crate) mod manager;
