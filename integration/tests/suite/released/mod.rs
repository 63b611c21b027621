//! What release 0.1 offered must still compile and answer: its Rust API, and the messages that its client sends.
//!
//! Its commands, flags, settings, routes and metrics need the `tropism` binary, so `clients/test_released.py` has
//! those.

mod api;
mod wire;
