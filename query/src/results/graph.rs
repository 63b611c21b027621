//! Results that are RDF.

use std::io::{BufWriter, Write};

use foldhash::HashSet;
use oxrdf::{GraphName, NamedOrBlankNode, Term};
use oxrdfio::{RdfFormat, RdfSerializer, WriterQuadSerializer};
use tropism_storage::{Quad, TermId, TermView};

use super::FLUSH_BYTES;
use crate::context::Context;
use crate::exec::{Graphs, Matcher, RowSet, settled};
use crate::terms::Reader;
use crate::{Error, Result};

/// A triple is written once among this many. A later repeat is harmless, since a graph is a set.
const MOST_REMEMBERED: usize = 1 << 20;

pub(crate) struct GraphWriter<'a> {
    serializer: WriterQuadSerializer<BufWriter<&'a mut dyn Write>>,
    format: RdfFormat,
    reader: Reader<'a>,
    written: RowSet,
}

impl<'a> GraphWriter<'a> {
    pub(crate) fn new(context: &'a Context<'a>, format: RdfFormat, out: &'a mut dyn Write) -> Self {
        let serializer = RdfSerializer::from_format(format).for_writer(BufWriter::with_capacity(FLUSH_BYTES, out));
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
        let (subject, predicate, object) = (term(quad.subject)?, term(quad.predicate)?, term(quad.object)?);
        let graph = match quad.graph {
            TermId::NONE => GraphName::DefaultGraph,
            graph => NamedOrBlankNode::try_from(term(graph)?).map_err(misplaced)?.into(),
        };
        if let (RdfFormat::RdfXml, Term::Literal(literal)) = (self.format, &object) {
            super::xml::check_representable(literal.value())?;
        }
        let triple = oxrdf::Triple::from_terms(subject, predicate, object).map_err(misplaced)?;
        Ok(self.serializer.serialize_quad(&triple.in_graph(graph))?)
    }

    pub(crate) fn finish(self) -> Result<()> {
        Ok(self.serializer.finish()?.flush()?)
    }
}

/// Writes the triples that have `resource` as their subject, and those of the blank nodes that they lead to.
pub(crate) fn describe(
    resource: TermId,
    context: &Context<'_>,
    matcher: &mut Matcher<'_>,
    described: &mut HashSet<TermId>,
    writer: &mut GraphWriter<'_>,
) -> Result<()> {
    let mut pending = vec![resource];
    while let Some(subject) = pending.pop() {
        if subject.is_none() || !described.insert(subject) {
            continue;
        }
        context.charge(2 * size_of::<TermId>())?;
        settled(matcher.each(
            [subject, TermId::NONE],
            TermId::NONE,
            Graphs::Merged(&context.default_graph),
            &mut |quad| {
                pending.extend(matches!(writer.reader.view(quad.object)?, TermView::Blank(_)).then_some(quad.object));
                Ok(writer.triple(quad)?)
            },
        ))?;
    }
    Ok(())
}
