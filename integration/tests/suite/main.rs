//! Tests across Tropism's crates. They share one binary, because linking each apart takes longer than running them.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail as the test would")]

mod access;
mod adaptation;
mod backup;
mod client;
mod cluster;
mod conditional;
mod durability;
mod faults;
mod federation;
mod formats;
mod language;
mod limits;
mod oracle;
mod parallel;
mod plans;
mod protocol;
mod reclaiming;
mod released;
mod spilling;
mod support;
mod updates;
mod w3c;
