//! The encoded form of a term: one character for its kind, then its parts with NUL between them.
//!
//! Only the last part may itself contain NUL. An IRI and a plain string are encoded as N-Triples writes them, less the
//! closing delimiter, so the loader can use the input's bytes in place.

use oxrdf::vocab::xsd;
use oxrdf::{BaseDirection, BlankNode, Literal, NamedNode, NamedOrBlankNode, Term, TermRef, Triple};

/// The first byte of each kind of encoded term.
pub(crate) mod tag {
    pub(crate) const IRI: u8 = b'<';
    pub(crate) const BLANK: u8 = b'_';
    pub(crate) const STRING: u8 = b'"';
    pub(crate) const TAGGED: u8 = b'@';
    pub(crate) const TYPED: u8 = b'^';
    pub(crate) const TRIPLE: u8 = b'(';
}

/// The variants of [`TermView`], without their parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TermKind {
    /// An IRI.
    Iri,
    /// A blank node.
    Blank,
    /// An `xsd:string`.
    String,
    /// A language-tagged string.
    Tagged,
    /// Any other literal.
    Typed,
    /// A triple term.
    Triple,
}

impl TermKind {
    /// Reads just the first byte of an encoded term.
    #[inline]
    pub fn of(term: &str) -> Self {
        match term.as_bytes().first() {
            Some(&tag::IRI) => Self::Iri,
            Some(&tag::BLANK) => Self::Blank,
            Some(&tag::TAGGED) => Self::Tagged,
            Some(&tag::TYPED) => Self::Typed,
            Some(&tag::TRIPLE) => Self::Triple,
            _ => Self::String,
        }
    }
}

/// The parts of an encoded term.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TermView<'a> {
    /// An IRI.
    Iri(&'a str),
    /// A blank node's label.
    Blank(&'a str),
    /// An `xsd:string`.
    String(&'a str),
    /// A language-tagged string.
    Tagged {
        /// The text.
        value: &'a str,
        /// The language tag in lower case.
        language: &'a str,
        /// The base direction of RDF 1.2.
        direction: Option<BaseDirection>,
    },
    /// Any other literal.
    Typed {
        /// The lexical form.
        value: &'a str,
        /// The datatype's IRI.
        datatype: &'a str,
    },
    /// A triple term: its encoded subject, predicate and object.
    Triple([&'a str; 3]),
}

fn split(text: &str) -> (&str, &str) {
    match memchr::memchr(0, text.as_bytes()) {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => (text, ""),
    }
}

impl<'a> TermView<'a> {
    /// Reads an encoded term.
    #[inline]
    pub fn of(term: &'a str) -> Self {
        let body = term.get(1..).unwrap_or_default();
        match term.as_bytes().first() {
            Some(&tag::IRI) => Self::Iri(body),
            Some(&tag::BLANK) => Self::Blank(body),
            Some(&tag::TYPED) => {
                let (datatype, value) = split(body);
                Self::Typed { value, datatype }
            }
            Some(&tag::TAGGED) => {
                let (tag, value) = split(body);
                let (language, direction) = match (tag.strip_suffix("--ltr"), tag.strip_suffix("--rtl")) {
                    (Some(language), _) => (language, Some(BaseDirection::Ltr)),
                    (_, Some(language)) => (language, Some(BaseDirection::Rtl)),
                    _ => (tag, None),
                };
                Self::Tagged { value, language, direction }
            }
            Some(&tag::TRIPLE) => {
                // Only the object may contain NUL, so it is all that is left.
                let (subject, rest) = split(body);
                let (predicate, object) = split(rest);
                Self::Triple([subject, predicate, object])
            }
            _ => Self::String(body),
        }
    }

    /// Appends the encoded term.
    pub fn encode(self, out: &mut String) {
        let mut write = |tag: u8, parts: &[&str]| {
            out.push(tag.into());
            out.extend(parts.iter().copied());
        };
        match self {
            Self::Iri(iri) => write(tag::IRI, &[iri]),
            Self::Blank(label) => write(tag::BLANK, &[label]),
            Self::String(value) => write(tag::STRING, &[value]),
            // A plain string and an `xsd:string` are one term.
            Self::Typed { value, datatype } if datatype == xsd::STRING.as_str() => write(tag::STRING, &[value]),
            Self::Typed { value, datatype } => write(tag::TYPED, &[datatype, "\0", value]),
            Self::Tagged { value, language, direction } => {
                let direction = match direction {
                    None => "",
                    Some(BaseDirection::Ltr) => "--ltr",
                    Some(BaseDirection::Rtl) => "--rtl",
                };
                write(tag::TAGGED, &[language, direction, "\0", value]);
            }
            Self::Triple([subject, predicate, object]) => write(tag::TRIPLE, &[subject, "\0", predicate, "\0", object]),
        }
    }

    /// The encoded term as a new string.
    pub fn encoded(self) -> String {
        let mut out = String::new();
        self.encode(&mut out);
        out
    }

    /// Whether the term can be a subject or name a graph.
    pub fn is_resource(self) -> bool {
        matches!(self, Self::Iri(_) | Self::Blank(_))
    }

    /// The term as oxrdf has it.
    pub fn to_term(self) -> Term {
        let node = |term: &str| NamedNode::new_unchecked(term.get(1..).unwrap_or_default());
        match self {
            Self::Iri(iri) => NamedNode::new_unchecked(iri).into(),
            Self::Blank(label) => BlankNode::new_unchecked(label).into(),
            Self::String(value) => Literal::new_simple_literal(value).into(),
            Self::Tagged { value, language, direction: None } => {
                Literal::new_language_tagged_literal_unchecked(value, language).into()
            }
            Self::Tagged { value, language, direction: Some(direction) } => {
                Literal::new_directional_language_tagged_literal_unchecked(value, language, direction).into()
            }
            Self::Typed { value, datatype } => {
                Literal::new_typed_literal(value, NamedNode::new_unchecked(datatype)).into()
            }
            Self::Triple([subject, predicate, object]) => {
                let subject: NamedOrBlankNode = match Self::of(subject) {
                    Self::Blank(label) => BlankNode::new_unchecked(label).into(),
                    _ => node(subject).into(),
                };
                Triple::new(subject, node(predicate), Self::of(object).to_term()).into()
            }
        }
    }
}

/// The encoded form of an oxrdf term.
pub fn encode<'a>(term: impl Into<TermRef<'a>>) -> String {
    let mut out = String::new();
    encode_scoped(term.into(), "", &mut out);
    out
}

/// Appends the encoded form of `term`, with `scope` in front of every blank node label.
pub fn encode_scoped(mut term: TermRef<'_>, scope: &str, out: &mut String) {
    // Only an object can be a triple term, so a loop over the objects bounds the recursion.
    loop {
        match term {
            TermRef::NamedNode(node) => return TermView::Iri(node.as_str()).encode(out),
            TermRef::BlankNode(node) => {
                TermView::Blank(scope).encode(out);
                return out.push_str(node.as_str());
            }
            TermRef::Literal(literal) => {
                let value = literal.value();
                return match literal.language() {
                    Some(language) => TermView::Tagged { value, language, direction: literal.direction() },
                    None => TermView::Typed { value, datatype: literal.datatype().as_str() },
                }
                .encode(out);
            }
            TermRef::Triple(triple) => {
                out.push(tag::TRIPLE.into());
                for part in [triple.subject.as_ref().into(), triple.predicate.as_ref().into()] {
                    encode_scoped(part, scope, out);
                    out.push('\0');
                }
                term = triple.object.as_ref();
            }
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn every_kind_of_term_survives_encoding() {
        for text in [
            "<http://example.com/a>",
            "_:b1",
            r#""""#,
            r#""nul \u0000 inside"@en-us"#,
            r#""x"@ar--rtl"#,
            r#""\u0000"^^<http://example.com/type>"#,
            r#"<<( _:a <urn:p> <<( <urn:s> <urn:p> "a\u0000b"@en--ltr )>> )>>"#,
        ] {
            let term: Term = text.parse().unwrap();
            let encoded = encode(&term);
            assert_eq!(TermView::of(&encoded).to_term(), term);
            assert_eq!(TermView::of(&encoded).encoded(), encoded);
        }
    }
}
