//! Results that are RDF.

use std::io::{self, BufWriter, Write};

use foldhash::HashSet;
use oxrdf::{GraphName, NamedOrBlankNode};
use oxrdfio::{RdfFormat, RdfSerializer, WriterQuadSerializer};
use tropism_storage::{Quad, TermId, TermView};

use super::buffer::FLUSH_BYTES;
use super::rdf_xml::{XmlRepair, fit_to_xml, unwritable};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::access::quad_scanner::QuadScanner;
use crate::rows::flow::into_result;
use crate::rows::row_set::RowSet;
use crate::scope::GraphAccess;
use crate::terms::TermDecoder;

/// A triple is written once among this many. A later repeat is harmless, since a graph is a set.
const MAX_REMEMBERED: usize = 1 << 20;

pub(crate) struct GraphWriter<'a> {
    serializer: WriterQuadSerializer<XmlRepair<'a>>,
    format: RdfFormat,
    reader: TermDecoder<'a>,
    written: RowSet,
}

impl<'a> GraphWriter<'a> {
    pub(crate) fn new(context: &'a Context<'a>, format: RdfFormat, out: &'a mut dyn Write) -> Self {
        let out = XmlRepair { out: BufWriter::with_capacity(FLUSH_BYTES, out), is_xml: format == RdfFormat::RdfXml };
        let serializer = RdfSerializer::from_format(format).for_writer(out);
        Self { serializer, format, reader: context.reader(), written: RowSet::new(3) }
    }

    /// Writes the quad's triple, unless it has been written.
    pub(crate) fn triple(&mut self, quad: Quad) -> Result<()> {
        if self.written.len() == MAX_REMEMBERED {
            self.written = RowSet::new(3);
        }
        let is_new = self.written.insert(&[quad.subject, quad.predicate, quad.object]).is_new;
        if is_new { self.quad(Quad { graph: TermId::NONE, ..quad }) } else { Ok(()) }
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
        // The serializer reports a quad that its format cannot hold as invalid input.
        self.serializer.serialize_quad(&triple.in_graph(graph)).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidInput => unwritable(error),
            _ => error.into(),
        })
    }

    pub(crate) fn finish(self) -> Result<()> {
        Ok(self.serializer.finish()?.flush()?)
    }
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
        // Blank nodes may form a cycle, and many rows may name one resource.
        if subject.is_none() || !described.insert(subject) {
            continue;
        }
        context.memory.charge(2 * size_of::<TermId>())?;
        into_result(scanner.each_everywhere(
            subject,
            TermId::NONE,
            GraphAccess::Merged(&context.default_graph),
            &mut |quad| {
                if matches!(writer.reader.view(quad.object)?, TermView::Blank(_)) {
                    pending.push(quad.object);
                }
                Ok(writer.triple(quad)?)
            },
        ))?;
    }
    Ok(())
}
