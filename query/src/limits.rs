//! How large the parts of a request may be.

use tropism_storage::InputLimits;

use crate::error::{Error, Result};

/// How large the parts of a request may be. Each refusal names the setting of a node that moves the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The levels of nested brackets.
    pub nesting: usize,
    /// The patterns in one operation. Planning takes time that grows with the square of their number.
    pub patterns: u64,
    /// The bytes of a compiled regular expression.
    pub regex_bytes: usize,
    /// For documents, and for the terms that a request stores or computes.
    pub input: InputLimits,
}

impl Default for Limits {
    fn default() -> Self {
        Self { nesting: 256, patterns: 10_000, regex_bytes: 8 << 20, input: InputLimits::default() }
    }
}

impl Limits {
    /// Fails if a term of this length is too long.
    pub fn check_term(&self, bytes: usize) -> Result<()> {
        if bytes > self.input.term_bytes {
            return Err(Error::TooLarge {
                what: "bytes in a term (max-term-size)",
                limit: self.input.term_bytes as u64,
            });
        }
        Ok(())
    }
}
