//! Tells whether an XML text has closed all its elements. The RDF/XML parser takes a cut-off file for a whole one.

#[derive(Default)]
pub(super) struct XmlDepth {
    open: usize,
    place: Place,
    /// The last four bytes.
    recent: [u8; 4],
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Text,
    /// Just after a `<`.
    Opening,
    /// In a start tag, or with `false` in a declaration such as `<!ENTITY …>`.
    Tag(bool),
    Quoted(bool, u8),
    /// In an end tag, a comment, a CDATA section or a processing instruction, which these bytes end.
    Until(&'static [u8]),
}

impl XmlDepth {
    pub(super) fn read(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.recent = [self.recent[1], self.recent[2], self.recent[3], byte];
            self.place = match (self.place, byte) {
                (Place::Text, b'<') => Place::Opening,
                (Place::Opening, b'/') => {
                    self.open = self.open.saturating_sub(1);
                    Place::Until(b">")
                }
                (Place::Opening, b'?') => Place::Until(b"?>"),
                (Place::Opening, _) => Place::Tag(byte != b'!'),
                (Place::Tag(false), _) if self.recent == *b"<!--" => Place::Until(b"-->"),
                (Place::Tag(false), _) if self.recent.ends_with(b"<![") => Place::Until(b"]]>"),
                // The declarations inside a DOCTYPE's brackets are read as if they stood alone.
                (Place::Tag(false), b'[') => Place::Text,
                (Place::Tag(is_element), b'"' | b'\'') => Place::Quoted(is_element, byte),
                (Place::Tag(is_element), b'>') => {
                    self.open += usize::from(is_element && !self.recent.ends_with(b"/>"));
                    Place::Text
                }
                (Place::Quoted(is_element, quote), _) if byte == quote => Place::Tag(is_element),
                (Place::Until(end), _) if self.recent.ends_with(end) => Place::Text,
                (place, _) => place,
            };
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.open == 0 && self.place == Place::Text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_complete_only_outside_its_root_element() {
        let prolog = "<?xml version='1.0'?><!DOCTYPE a [ <!-- don't --> <!ENTITY e '<b>'> ]>";
        let root = "<a x='/>' y=\"'>\"><b/><!-- </a> --><![CDATA[</a>]]><?pi </a> ?>1 > 0<c></c ></a>";
        let mut depth = XmlDepth::default();
        depth.read(prolog.as_bytes());
        for (index, byte) in root.bytes().enumerate() {
            assert_eq!(depth.is_complete(), index == 0, "before byte {index}");
            depth.read(&[byte]);
        }
        assert!(depth.is_complete());
    }
}
