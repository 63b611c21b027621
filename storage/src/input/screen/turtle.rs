//! Counts nested triple terms in Turtle and its kin.

use super::MOST_NESTED;

#[derive(Default)]
pub(in crate::input) struct TurtleScreen {
    depth: usize,
    place: Place,
    is_escaped: bool,
    /// The last three bytes, with zero for those that are escaped or have been accounted for.
    recent: [u8; 3],
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    Outside,
    Iri,
    Comment,
    /// With the quotation mark.
    Short(u8),
    Long(u8),
}

impl TurtleScreen {
    pub(in crate::input) fn check(&mut self, bytes: &[u8]) -> Result<(), (usize, String)> {
        for (offset, &byte) in bytes.iter().enumerate() {
            let byte = if std::mem::take(&mut self.is_escaped) { 0 } else { byte };
            self.recent = [self.recent[1], self.recent[2], byte];
            self.place = match (self.place, byte) {
                (Place::Comment, b'\n' | b'\r') => Place::Outside,
                (Place::Comment, _) => Place::Comment,
                (place, b'\\') => {
                    self.is_escaped = true;
                    place
                }
                (Place::Outside, b'"' | b'\'') if self.recent == [byte; 3] => self.forget(Place::Long(byte)),
                (Place::Outside, b'"' | b'\'') => Place::Short(byte),
                (Place::Outside, b'#') => Place::Comment,
                (Place::Outside, b'<') => Place::Iri,
                (Place::Outside, b'(') if self.recent == *b"<<(" => {
                    self.depth += 1;
                    if self.depth > MOST_NESTED {
                        return Err((
                            offset,
                            format!("triple terms are nested deeper than the limit of {MOST_NESTED}"),
                        ));
                    }
                    Place::Outside
                }
                (Place::Outside, b'>') if self.recent == *b")>>" => {
                    self.depth = self.depth.saturating_sub(1);
                    Place::Outside
                }
                (Place::Iri, b'<' | b'>') => Place::Outside,
                (Place::Short(quote), _) if byte == quote => Place::Outside,
                (Place::Long(quote), _) if self.recent == [quote; 3] => self.forget(Place::Outside),
                (place, _) => place,
            };
        }
        Ok(())
    }

    fn forget(&mut self, next: Place) -> Place {
        self.recent = [0; 3];
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_brackets_outside_strings_iris_and_comments_count() {
        let mut screen = TurtleScreen::default();
        let text = "<<( <a#'> :b\\' \"\" '<<(\\'' \"\"\"\" <<( \"\n\"\"\" # <<( '\\\n <<( <<(<a> )>> << <b> >>";
        text.as_bytes().chunks(2).for_each(|bytes| screen.check(bytes).unwrap());
        assert_eq!(screen.depth, 2);
    }
}
