//! Bounds the two things that the JSON-LD parser recurses over: nesting, and terms that are defined by other terms.

use super::fault::InputFault;
use crate::error::Result;
use crate::input::limits::MAX_NESTING;

const MAX_CONTEXT_ENTRIES: usize = 50_000;
/// `@context` with every letter escaped.
const LONGEST_KEY: usize = 48;

#[derive(Default)]
pub(in crate::input) struct JsonSanitizer {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    /// The start of the latest string.
    string: Vec<u8>,
    context: Option<OpenContext>,
}

/// The value of an `@context` that is being read.
#[derive(Clone, Copy)]
struct OpenContext {
    /// That of its key.
    depth: usize,
    entries: usize,
}

impl JsonSanitizer {
    /// Enough for what passes.
    pub(in crate::input) const STACK_BYTES: usize = 512 << 20;

    pub(in crate::input) fn check(&mut self, bytes: &[u8]) -> Result<(), InputFault> {
        for (offset, &byte) in bytes.iter().enumerate() {
            if self.in_string {
                self.in_string = byte != b'"' || self.is_escaped;
                self.is_escaped = byte == b'\\' && !self.is_escaped;
                if self.in_string && self.string.len() <= LONGEST_KEY {
                    self.string.push(byte);
                }
                continue;
            }
            match byte {
                b'"' => {
                    self.in_string = true;
                    self.string.clear();
                }
                b'{' | b'[' if self.depth == MAX_NESTING => {
                    let problem = format!("arrays and objects are nested deeper than the limit of {MAX_NESTING}");
                    return Err(InputFault { offset, problem });
                }
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' => self.depth = self.depth.saturating_sub(1),
                b':' => self.count_key().map_err(|problem| InputFault { offset, problem })?,
                _ => {}
            }
        }
        Ok(())
    }

    fn count_key(&mut self) -> Result<(), String> {
        // A key with an escaped letter might spell `@context`, and is taken for it.
        let escapes_ascii =
            || self.string.windows(5).any(|part| matches!(part, [b'\\', b'u', b'0', b'0', b'4'..=b'7']));
        self.context = match self.context {
            Some(OpenContext { depth, entries: MAX_CONTEXT_ENTRIES }) if self.depth > depth => {
                return Err(format!("a context has more than the limit of {MAX_CONTEXT_ENTRIES} entries"));
            }
            Some(OpenContext { depth, entries }) if self.depth > depth => {
                Some(OpenContext { depth, entries: entries + 1 })
            }
            _ => {
                (self.string == b"@context" || escapes_ascii()).then_some(OpenContext { depth: self.depth, entries: 0 })
            }
        };
        Ok(())
    }
}
