//! What a document passes through on its way to an ox parser.
//!
//! Those parsers recurse without limit, expand entities without limit, and misread some legal XML. A screen refuses
//! the former and rewrites the latter.

mod json;
mod turtle;
mod xml;

pub(super) use json::JsonScreen;
use oxrdfio::RdfFormat;
pub(super) use turtle::TurtleScreen;
pub(super) use xml::{XmlScreen, restore_language};

use super::InputLimits;

/// Triple terms, and JSON's arrays and objects, may nest this deep.
pub(super) const MOST_NESTED: usize = 128;

pub(super) enum Screen {
    Turtle(TurtleScreen),
    Json(JsonScreen),
    Xml(XmlScreen),
}

impl Screen {
    pub(super) fn of(format: RdfFormat, limits: InputLimits) -> Self {
        match format {
            RdfFormat::RdfXml => Self::Xml(XmlScreen::new(limits)),
            RdfFormat::JsonLd { .. } => Self::Json(JsonScreen::default()),
            _ => Self::Turtle(TurtleScreen::default()),
        }
    }

    /// How much of `available` to pass at once. The XML and JSON parsers give no place with most errors, and get little
    /// enough that the place reached in the input stands for it.
    pub(super) fn portion(&self, available: &[u8]) -> usize {
        let end = match self {
            Self::Turtle(_) => None,
            Self::Json(_) => memchr::memchr(b'\n', available),
            Self::Xml(_) => memchr::memchr(b'>', available),
        };
        end.map_or(available.len(), |at| at + 1)
    }

    /// Appends what the parser should read. An error has the offset of the fault, and what it is.
    pub(super) fn pass(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), (usize, String)> {
        match self {
            Self::Turtle(screen) => screen.check(bytes)?,
            Self::Json(screen) => screen.check(bytes)?,
            Self::Xml(screen) => return screen.pass(bytes, out),
        }
        out.extend_from_slice(bytes);
        Ok(())
    }

    /// The RDF/XML parser takes a cut-off file for a whole one.
    pub(super) fn is_complete(&self) -> bool {
        if let Self::Xml(screen) = self { screen.is_complete() } else { true }
    }
}
