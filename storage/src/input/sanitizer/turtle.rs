//! Counts nested triple terms in Turtle and its kin.

use super::fault::InputFault;
use crate::error::Result;
use crate::input::limits::MAX_NESTING;

#[derive(Default)]
pub(in crate::input) struct TurtleSanitizer {
    depth: usize,
    state: LexerState,
    is_escaped: bool,
    /// The last three bytes, with zero for those that are escaped or have been accounted for.
    recent: [u8; 3],
}

#[derive(Clone, Copy, Default)]
enum LexerState {
    #[default]
    Outside,
    Iri,
    Comment,
    /// In a string that this quotation mark ends.
    Short(u8),
    /// In one that three of them end.
    Long(u8),
}

impl TurtleSanitizer {
    pub(in crate::input) fn check(&mut self, bytes: &[u8]) -> Result<(), InputFault> {
        for (offset, &byte) in bytes.iter().enumerate() {
            let byte = if std::mem::take(&mut self.is_escaped) { 0 } else { byte };
            self.recent = [self.recent[1], self.recent[2], byte];
            self.state = match (self.state, byte) {
                (LexerState::Comment, b'\n' | b'\r') => LexerState::Outside,
                (LexerState::Comment, _) => LexerState::Comment,
                (state, b'\\') => {
                    self.is_escaped = true;
                    state
                }
                // The first two marks were read as an empty short string.
                (LexerState::Outside, b'"' | b'\'') if self.recent == [byte; 3] => self.forget(LexerState::Long(byte)),
                (LexerState::Outside, b'"' | b'\'') => LexerState::Short(byte),
                (LexerState::Outside, b'#') => LexerState::Comment,
                (LexerState::Outside, b'<') => LexerState::Iri,
                (LexerState::Outside, b'(') if self.recent == *b"<<(" => {
                    self.depth += 1;
                    if self.depth > MAX_NESTING {
                        let problem = format!("triple terms are nested deeper than the limit of {MAX_NESTING}");
                        return Err(InputFault { offset, problem });
                    }
                    LexerState::Outside
                }
                (LexerState::Outside, b'>') if self.recent == *b")>>" => {
                    self.depth = self.depth.saturating_sub(1);
                    LexerState::Outside
                }
                // A second `<` shows that the first began `<<`, and no IRI.
                (LexerState::Iri, b'<' | b'>') => LexerState::Outside,
                (LexerState::Short(quote), _) if byte == quote => LexerState::Outside,
                (LexerState::Long(quote), _) if self.recent == [quote; 3] => self.forget(LexerState::Outside),
                (state, _) => state,
            };
        }
        Ok(())
    }

    fn forget(&mut self, next: LexerState) -> LexerState {
        self.recent = [0; 3];
        next
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn only_brackets_outside_strings_iris_and_comments_count() {
        let mut sanitizer = TurtleSanitizer::default();
        let text = "<<( <a#'> :b\\' \"\" '<<(\\'' \"\"\"\" <<( \"\n\"\"\" # <<( '\\\n <<( <<(<a> )>> << <b> >>";
        text.as_bytes().chunks(2).for_each(|bytes| sanitizer.check(bytes).unwrap());
        assert_eq!(sanitizer.depth, 2);
    }
}
