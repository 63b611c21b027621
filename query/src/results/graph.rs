//! Results that are RDF.

use std::io::{self, BufWriter, Write};

use foldhash::HashSet;
use oxrdf::vocab::rdf;
use oxrdf::{GraphName, NamedNode, NamedOrBlankNode, Term};
use oxrdfio::{RdfFormat, RdfSerializer, WriterQuadSerializer};
use tropism_storage::{Quad, TermId, TermView};

use super::buffer::FLUSH_BYTES;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::access::quad_scanner::QuadScanner;
use crate::rows::flow::into_result;
use crate::rows::row_set::RowSet;
use crate::scope::GraphAccess;
use crate::terms::TermDecoder;

/// A triple is written once among this many. A later repeat is harmless, since a graph is a set.
const MOST_REMEMBERED: usize = 1 << 20;

pub(crate) struct GraphWriter<'a> {
    serializer: WriterQuadSerializer<XmlRepair<'a>>,
    format: RdfFormat,
    reader: TermDecoder<'a>,
    written: RowSet,
}

/// The RDF/XML serializer makes a class the name of an element, which not every IRI can be. So for such a class it is
/// given `rdf:type` with this ending.
const TYPE_ENDING: &str = "-7f1c9e52b04d";

/// Mends what the RDF/XML serializer writes: that ending, and carriage returns, which a reader would take for line ends.
struct XmlRepair<'a> {
    out: BufWriter<&'a mut dyn Write>,
    is_xml: bool,
}

impl Write for XmlRepair<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_xml {
            return self.out.write(bytes);
        } else if bytes.strip_prefix(b"rdf:type").is_some_and(|rest| rest.starts_with(TYPE_ENDING.as_bytes())) {
            return self.out.write_all(b"rdf:type").map(|()| "rdf:type".len() + TYPE_ENDING.len());
        }
        match memchr::memchr(b'\r', bytes) {
            Some(0) => self.out.write_all(b"&#13;").map(|()| 1),
            found => self.out.write(&bytes[..found.unwrap_or(bytes.len())]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl<'a> GraphWriter<'a> {
    pub(crate) fn new(context: &'a Context<'a>, format: RdfFormat, out: &'a mut dyn Write) -> Self {
        let out = XmlRepair { out: BufWriter::with_capacity(FLUSH_BYTES, out), is_xml: format == RdfFormat::RdfXml };
        let serializer = RdfSerializer::from_format(format).for_writer(out);
        Self { serializer, format, reader: context.reader(), written: RowSet::new(3) }
    }

    /// Writes the quad's triple, unless it has been written.
    pub(crate) fn triple(&mut self, quad: Quad) -> Result<()> {
        if self.written.len() == MOST_REMEMBERED {
            self.written = RowSet::new(3);
        }
        match self.written.insert(&[quad.subject, quad.predicate, quad.object]) {
            (_, true) => self.quad(Quad { graph: TermId::NONE, ..quad }),
            (_, false) => Ok(()),
        }
    }

    pub(crate) fn quad(&mut self, quad: Quad) -> Result<()> {
        let misplaced = |error: oxrdf::TryFromTermError| Error::Invalid(format!("a stored quad is not RDF: {error}"));
        let mut term = |id| self.reader.view(id).map(TermView::to_term);
        let subject = term(quad.subject)?;
        let predicate = term(quad.predicate)?;
        let object = term(quad.object)?;
        let graph = match quad.graph {
            TermId::NONE => GraphName::DefaultGraph,
            graph => NamedOrBlankNode::try_from(term(graph)?).map_err(misplaced)?.into(),
        };
        let mut triple = oxrdf::Triple::from_terms(subject, predicate, object).map_err(misplaced)?;
        if self.format == RdfFormat::RdfXml {
            fit_to_xml(&mut triple)?;
        }
        self.serializer.serialize_quad(&triple.in_graph(graph)).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidInput => unwritable(error),
            _ => error.into(),
        })
    }

    pub(crate) fn finish(self) -> Result<()> {
        Ok(self.serializer.finish()?.flush()?)
    }
}

fn unwritable(problem: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the result cannot be written in this format: {problem}; ask for another"))
}

fn ends_in_name(iri: &NamedNode) -> bool {
    let mut tail = iri.as_str().chars().rev().take_while(|letter| letter.is_alphanumeric() || "_-.".contains(*letter));
    tail.any(|letter| letter.is_alphabetic() || letter == '_')
}

fn fit_to_xml(triple: &mut oxrdf::Triple) -> Result<()> {
    if !ends_in_name(&triple.predicate) {
        return Err(unwritable(format_args!("the predicate {} does not end in an XML name", triple.predicate)));
    }
    match &mut triple.object {
        Term::NamedNode(class) if triple.predicate == rdf::TYPE && !ends_in_name(class) => {
            triple.predicate = NamedNode::new_unchecked([rdf::TYPE.as_str(), TYPE_ENDING].concat());
        }
        Term::Literal(literal) => super::xml::check_representable(literal.value())?,
        Term::Triple(inner) => fit_to_xml(inner)?,
        _ => {}
    }
    Ok(())
}

/// Writes the triples that have `resource` as their subject, and those of the blank nodes that they lead to.
pub(crate) fn describe(
    resource: TermId,
    context: &Context<'_>,
    scanner: &mut QuadScanner<'_>,
    described: &mut HashSet<TermId>,
    writer: &mut GraphWriter<'_>,
) -> Result<()> {
    let mut pending = vec![resource];
    while let Some(subject) = pending.pop() {
        if subject.is_none() || !described.insert(subject) {
            continue;
        }
        context.memory.charge(2 * size_of::<TermId>())?;
        into_result(scanner.each_everywhere(
            subject,
            TermId::NONE,
            GraphAccess::Merged(&context.default_graph),
            &mut |quad| {
                pending.extend(matches!(writer.reader.view(quad.object)?, TermView::Blank(_)).then_some(quad.object));
                Ok(writer.triple(quad)?)
            },
        ))?;
    }
    Ok(())
}
