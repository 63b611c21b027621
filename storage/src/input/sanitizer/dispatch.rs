//! Picks the sanitizer for a document's syntax.

use oxrdfio::RdfFormat;

use super::fault::InputFault;
use super::json::JsonSanitizer;
use super::turtle::TurtleSanitizer;
use super::xml::XmlSanitizer;
use crate::error::Result;
use crate::input::limits::InputLimits;

pub(in crate::input) enum Sanitizer {
    Turtle(TurtleSanitizer),
    Json(JsonSanitizer),
    Xml(XmlSanitizer),
}

impl Sanitizer {
    pub(in crate::input) fn of(format: RdfFormat, limits: InputLimits) -> Self {
        match format {
            RdfFormat::RdfXml => Self::Xml(XmlSanitizer::new(limits)),
            RdfFormat::JsonLd { .. } => Self::Json(JsonSanitizer::default()),
            _ => Self::Turtle(TurtleSanitizer::default()),
        }
    }

    /// How much of `available` to pass at once. The XML and JSON parsers give no place with most errors, and get little
    /// enough that the place reached in the input stands for it.
    pub(in crate::input) fn portion(&self, available: &[u8]) -> usize {
        let end = match self {
            Self::Turtle(_) => None,
            Self::Json(_) => memchr::memchr(b'\n', available),
            Self::Xml(_) => memchr::memchr(b'>', available),
        };
        end.map_or(available.len(), |at| at + 1)
    }

    /// Appends what the parser should read.
    pub(in crate::input) fn pass(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), InputFault> {
        match self {
            Self::Turtle(sanitizer) => sanitizer.check(bytes)?,
            Self::Json(sanitizer) => sanitizer.check(bytes)?,
            Self::Xml(sanitizer) => return sanitizer.pass(bytes, out),
        }
        out.extend_from_slice(bytes);
        Ok(())
    }

    /// The RDF/XML parser takes a cut-off file for a whole one.
    pub(in crate::input) fn is_complete(&self) -> bool {
        if let Self::Xml(sanitizer) = self { sanitizer.is_complete() } else { true }
    }
}
