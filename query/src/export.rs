//! Writes whole graphs, with no query.

use std::io::Write;

use oxrdfio::RdfFormat;
use tropism_storage::{Quad, Snapshot, TermId};

use crate::context::Context;
use crate::error::Result;
use crate::exec::access::quad_scanner::QuadScanner;
use crate::options::Options;
use crate::results::graph::GraphWriter;
use crate::rows::flow::into_result;
use crate::scope::{GraphAccess, Scope};

/// Writes one graph as triples, with [`TermId::NONE`] for the default graph, or without `graph` every quad.
pub fn export(
    snapshot: &Snapshot,
    options: &Options,
    graph: Option<TermId>,
    format: RdfFormat,
    out: &mut dyn Write,
) -> Result<()> {
    let context = Context::new(snapshot, options, None, None)?;
    let mut writer = GraphWriter::new(&context, format, out);
    let scope = graph.map_or(Scope::All, Scope::One);
    let mut write = |mut quad: Quad| {
        // A single graph is written as triples, without its name.
        if graph.is_some() {
            quad.graph = TermId::NONE;
        }
        Ok(writer.quad(quad)?)
    };
    let mut scanner = QuadScanner::new(&context);
    into_result(scanner.each_everywhere(TermId::NONE, TermId::NONE, GraphAccess::Each(&scope), &mut write))?;
    writer.finish()
}
