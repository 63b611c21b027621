//! What a sanitizer refuses.

/// A fault in some bytes of the input.
#[derive(Debug)]
pub(in crate::input) struct InputFault {
    /// Where it is in those bytes.
    pub offset: usize,
    pub problem: String,
}
