//! Works around what oxrdfio's RDF/XML serializer cannot write.

use std::io::{self, BufWriter, Write};

use oxrdf::vocab::rdf;
use oxrdf::{NamedNode, Term};

use super::xml::check_representable;
use crate::error::{Error, Result};

/// The RDF/XML serializer makes a class the name of an element, which not every IRI can be. So for such a class it is
/// given `rdf:type` with this ending.
const TYPE_ENDING: &str = "-7f1c9e52b04d";

/// Mends what the RDF/XML serializer writes: that ending, and carriage returns, which a reader would take for line
/// ends.
pub(super) struct XmlRepair<'a> {
    pub out: BufWriter<&'a mut dyn Write>,
    /// Any other format passes through unchanged.
    pub is_xml: bool,
}

impl Write for XmlRepair<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_xml {
            return self.out.write(bytes);
        } else if bytes.strip_prefix(b"rdf:type").is_some_and(|rest| rest.starts_with(TYPE_ENDING.as_bytes())) {
            return self.out.write_all(b"rdf:type").map(|()| "rdf:type".len() + TYPE_ENDING.len());
        }
        // The caller comes back with whatever is not taken, so the bytes up to a carriage return are enough.
        match memchr::memchr(b'\r', bytes) {
            Some(0) => self.out.write_all(b"&#13;").map(|()| 1),
            found => self.out.write(&bytes[..found.unwrap_or(bytes.len())]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

pub(super) fn unwritable(problem: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the result cannot be written in this format: {problem}; ask for another"))
}

fn ends_in_name(iri: &NamedNode) -> bool {
    let mut tail = iri.as_str().chars().rev().take_while(|letter| letter.is_alphanumeric() || "_-.".contains(*letter));
    tail.any(|letter| letter.is_alphabetic() || letter == '_')
}

/// Refuses a triple that RDF/XML cannot hold, and disguises a class that the serializer would trip over.
pub(super) fn fit_to_xml(triple: &mut oxrdf::Triple) -> Result<()> {
    if !ends_in_name(&triple.predicate) {
        return Err(unwritable(format_args!("the predicate {} does not end in an XML name", triple.predicate)));
    }
    match &mut triple.object {
        Term::NamedNode(class) if triple.predicate == rdf::TYPE && !ends_in_name(class) => {
            triple.predicate = NamedNode::new_unchecked([rdf::TYPE.as_str(), TYPE_ENDING].concat());
        }
        Term::Literal(literal) => check_representable(literal.value())?,
        Term::Triple(inner) => fit_to_xml(inner)?,
        _ => {}
    }
    Ok(())
}
