//! Does the part of an XML processor's work that the RDF/XML parser leaves out.
//!
//! Line ends and the white space in attributes are normalised. Comments, processing instructions and CDATA sections are
//! dissolved, because the parser keeps only the last piece of a text that they divide.

use foldhash::HashMap;
use oxrdf::{Literal, Term};

use super::fault::InputFault;
use crate::error::Result;
use crate::input::limits::InputLimits;

/// Entities may expand to this many bytes, beside what the document's size allows.
const FREE_EXPANSION: u64 = 16 << 20;
/// Stands for `xml:lang=""`, which the parser refuses.
const NO_LANGUAGE: &str = "x-tropism-none";

#[derive(Default)]
pub(in crate::input) struct XmlSanitizer {
    open_elements: usize,
    /// The markup that has begun and not ended, and the quotation mark that is open in it.
    markup: Vec<u8>,
    quote: Option<u8>,
    after_return: bool,
    entities: XmlEntities,
    limits: InputLimits,
    bytes_since_tag: usize,
}

#[derive(Default)]
struct XmlEntities {
    /// The expanded length of each.
    lengths: HashMap<Vec<u8>, u64>,
    /// The name of the reference that has begun.
    reference: Option<Vec<u8>>,
    read: u64,
    expanded: u64,
}

impl XmlEntities {
    /// Takes note of a byte that the parser will look for references in.
    fn see(&mut self, byte: u8) {
        match (byte, &mut self.reference) {
            (b'&', _) if !self.lengths.is_empty() => self.reference = Some(Vec::new()),
            (b';', Some(name)) => {
                self.expanded = self.expanded.saturating_add(self.lengths.get(name).copied().unwrap_or(0));
                self.reference = None;
            }
            (_, Some(name)) => name.push(byte),
            _ => {}
        }
    }
}

impl XmlSanitizer {
    pub(super) fn new(limits: InputLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    pub(super) fn pass(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), InputFault> {
        for (offset, &byte) in bytes.iter().enumerate() {
            // CRLF and a lone CR both become LF.
            if std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n' {
                continue;
            }
            let byte = if byte == b'\r' { b'\n' } else { byte };
            if self.markup.is_empty() && byte != b'<' {
                self.entities.see(byte);
                out.push(byte);
            } else {
                self.extend_markup(byte, out);
            }
            self.entities.read += 1;
            self.bytes_since_tag += 1;
            let times = self.limits.entity_expansion;
            if self.entities.expanded > FREE_EXPANSION.saturating_add(times.saturating_mul(self.entities.read)) {
                let problem = format!(
                    "its entities expand to more than the limit of {times} times its size (max-entity-expansion)"
                );
                return Err(InputFault { offset, problem });
            } else if self.bytes_since_tag > self.limits.term_bytes {
                return Err(InputFault { offset, problem: self.limits.too_long("a text or a tag").to_string() });
            }
        }
        Ok(())
    }

    pub(super) fn is_complete(&self) -> bool {
        self.open_elements == 0 && self.markup.is_empty()
    }

    fn extend_markup(&mut self, byte: u8, out: &mut Vec<u8>) {
        self.markup.push(byte);
        match &self.markup[..] {
            // An arm that falls through has met the end of the markup. Comments and instructions leave nothing.
            [b'<', b'!', b'-', b'-', rest @ ..] if rest.ends_with(b"-->") => {}
            [b'<', b'?', b'x', b'm', b'l', b' ', .., b'?', b'>'] => out.extend_from_slice(&self.markup),
            [b'<', b'?', .., b'?', b'>'] => {}
            [b'<', b'!', b'[', b'C', b'D', b'A', b'T', b'A', b'[', text @ .., b']', b']', b'>'] => {
                text.iter().for_each(|byte| match byte {
                    b'<' => out.extend(b"&lt;"),
                    b'&' => out.extend(b"&amp;"),
                    _ => out.push(*byte),
                });
            }
            // Quotation marks and brackets mean nothing inside those.
            [b'<', b'!', b'-' | b'[', ..] | [b'<', b'?', ..] => return,
            _ if self.quote.is_some() => {
                self.quote.take_if(|quote| *quote == byte);
                return;
            }
            [.., b'"' | b'\''] => {
                self.quote = Some(byte);
                return;
            }
            // The declarations inside a DOCTYPE's brackets are read as if they stood alone.
            [b'<', b'!', .., b'[' | b'>'] => self.declaration(out),
            [.., b'>'] => self.tag(out),
            _ => return,
        }
        self.markup.clear();
    }

    fn tag(&mut self, out: &mut Vec<u8>) {
        self.bytes_since_tag = 0;
        match self.markup[..] {
            [_, b'/', ..] => self.open_elements = self.open_elements.saturating_sub(1),
            [.., b'/', _] => {}
            _ => self.open_elements += 1,
        }
        let mut quote = None;
        for (at, &byte) in self.markup.iter().enumerate() {
            if quote.is_some_and(|quote| quote == byte) {
                // The value is empty if its opening mark comes just before. Then this is the text up to its `=`.
                let name = self.markup[..at]
                    .strip_suffix(&[byte])
                    .and_then(|before| before.trim_ascii_end().strip_suffix(b"="));
                if name.is_some_and(|name| name.trim_ascii_end().ends_with(b"xml:lang")) {
                    out.extend(NO_LANGUAGE.bytes());
                }
                quote = None;
            } else if quote.is_none() && matches!(byte, b'"' | b'\'') {
                quote = Some(byte);
            }
            self.entities.see(byte);
            out.push(if matches!(byte, b'\t' | b'\n') { b' ' } else { byte });
        }
    }

    /// The parser knows only double quotation marks around an entity's value.
    fn declaration(&mut self, out: &mut Vec<u8>) {
        let is_quote = |byte: &u8| matches!(byte, b'"' | b'\'');
        if !self.markup.starts_with(b"<!ENTITY") {
            return out.extend_from_slice(&self.markup);
        }
        let quotes = self.markup.iter().position(is_quote).zip(self.markup.iter().rposition(is_quote));
        let Some((start, end)) = quotes else { return out.extend_from_slice(&self.markup) };
        let head = &self.markup[..start];
        let value = &self.markup[start + 1..end];
        let before = self.entities.expanded;
        out.extend(head.iter().chain(b"\""));
        for &byte in value {
            self.entities.see(byte);
            if byte == b'"' { out.extend(b"&quot;") } else { out.push(byte) }
        }
        out.extend(b"\"".iter().chain(&self.markup[end + 1..]));
        let name =
            head.trim_ascii_end().rsplit(|byte| byte.is_ascii_whitespace() || *byte == b'%').next().unwrap_or_default();
        // An entity's length includes that of the entities that it refers to.
        self.entities.lengths.insert(name.to_vec(), value.len() as u64 + (self.entities.expanded - before));
    }
}

/// Takes the stand-in for `xml:lang=""` out of a parsed object.
pub(in crate::input) fn restore_language(object: &mut Term) {
    match object {
        Term::Triple(triple) => restore_language(&mut triple.object),
        Term::Literal(literal) if literal.language() == Some(NO_LANGUAGE) => *literal = literal.value().into(),
        Term::Literal(literal) if literal.datatype() == oxrdf::vocab::rdf::XML_LITERAL => {
            *literal = Literal::new_typed_literal(literal.value().replace(NO_LANGUAGE, ""), literal.datatype());
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn a_text_is_complete_only_outside_its_root_element() {
        let prolog = "<?xml version='1.0'?><!DOCTYPE a [ <!-- don't --> <!ENTITY e '<b>'> ]>";
        let root = "<a x='/>' y=\"'>\"><b/><!-- </a> --><![CDATA[</a>]]><?pi </a> ?>1 > 0<c></c ></a>";
        let mut sanitizer = XmlSanitizer::default();
        let mut out = Vec::new();
        sanitizer.pass(prolog.as_bytes(), &mut out).unwrap();
        for (index, byte) in root.bytes().enumerate() {
            assert_eq!(sanitizer.is_complete(), index == 0, "before byte {index}");
            sanitizer.pass(&[byte], &mut out).unwrap();
        }
        assert!(sanitizer.is_complete());
    }
}
