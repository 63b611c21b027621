//! Bounds the two things that the JSON-LD parser recurses over: nesting, and terms that are defined by other terms.

use super::MOST_NESTED;

const MOST_CONTEXT_ENTRIES: usize = 50_000;
/// `@context` with every letter escaped.
const LONGEST_KEY: usize = 48;

#[derive(Default)]
pub(in crate::input) struct JsonScreen {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    /// The start of the latest string.
    string: Vec<u8>,
    /// Inside the value of an `@context`: the depth of its key, and its entries so far.
    context: Option<(usize, usize)>,
}

impl JsonScreen {
    /// Enough for what passes.
    pub(in crate::input) const STACK_BYTES: usize = 512 << 20;

    pub(in crate::input) fn check(&mut self, bytes: &[u8]) -> Result<(), (usize, String)> {
        for (offset, &byte) in bytes.iter().enumerate() {
            if self.in_string {
                self.in_string = byte != b'"' || self.is_escaped;
                self.is_escaped = byte == b'\\' && !self.is_escaped;
                self.string.extend((self.in_string && self.string.len() <= LONGEST_KEY).then_some(byte));
                continue;
            }
            match byte {
                b'"' => (self.in_string, _) = (true, self.string.clear()),
                b'{' | b'[' if self.depth == MOST_NESTED => {
                    return Err((
                        offset,
                        format!("arrays and objects are nested deeper than the limit of {MOST_NESTED}"),
                    ));
                }
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' => self.depth = self.depth.saturating_sub(1),
                b':' => self.count_key().map_err(|problem| (offset, problem))?,
                _ => {}
            }
        }
        Ok(())
    }

    fn count_key(&mut self) -> Result<(), String> {
        let escapes_ascii =
            || self.string.windows(5).any(|part| matches!(part, [b'\\', b'u', b'0', b'0', b'4'..=b'7']));
        self.context = match self.context {
            Some((depth, MOST_CONTEXT_ENTRIES)) if self.depth > depth => {
                return Err(format!("a context has more than the limit of {MOST_CONTEXT_ENTRIES} entries"));
            }
            Some((depth, entries)) if self.depth > depth => Some((depth, entries + 1)),
            _ => (self.string == b"@context" || escapes_ascii()).then_some((self.depth, 0)),
        };
        Ok(())
    }
}
