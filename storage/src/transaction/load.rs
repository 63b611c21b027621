//! Loads RDF documents into a write: a small input as plain inserts, and a large one through the bulk loader.

use std::sync::atomic::Ordering::Relaxed;

use indexmap::IndexSet;

use super::operation::{Operation, WriteTarget};
use crate::error::{Error, Result};
use crate::input::document::InputDocument;
use crate::input::pieces::{InputPiece, InputSplitter};
use crate::load::options::{LoadContext, LoadOptions, LoadProgress, LoadReport};
use crate::load::parallel_parse::BulkInput;
use crate::table::quad::Quad;
use crate::term::id::TermId;

/// Small enough that a piece is still in the processor's cache when its terms are looked up.
const PIECE_BYTES: usize = 1 << 20;
/// Less input than this goes through the log, which costs nothing that grows with the store.
const SMALL_LOAD_BYTES: usize = 512 << 10;

/// Adds the quads of `documents` to `target`, in memory that does not grow with them.
pub fn load<'d>(
    target: &mut dyn WriteTarget,
    documents: impl Iterator<Item = Result<InputDocument<'d>>> + Send,
    options: &LoadOptions<'_>,
) -> Result<LoadReport> {
    let unwatched = LoadProgress::default();
    let context = LoadContext { options, progress: options.progress.unwrap_or(&unwatched), skipped: 0.into() };
    let added_before = target.changes()?.added;
    let read_before = context.progress.read.load(Relaxed);
    let memory = target.memory();
    let mut pieces = InputSplitter::new(
        documents.fuse(),
        options.contexts.clone(),
        options.limits,
        PIECE_BYTES.min(memory / 64 + 1),
    );
    // The size of the input is unknown, so its start is read until it ends or proves large.
    let mut first = Vec::new();
    let mut bytes = 0;
    let small = SMALL_LOAD_BYTES.min(memory / 64);
    while bytes <= small
        && let Some(piece) = pieces.next()?
    {
        bytes += piece.bytes();
        first.push(piece);
    }
    if bytes <= small {
        first.into_iter().try_for_each(|piece| insert_piece(&context, piece, target))?;
    } else {
        let mut first = first.into_iter();
        let next = &mut move || first.next().map_or_else(|| pieces.next(), |piece| Ok(Some(piece)));
        target.bulk_load(BulkInput { next, context: &context })?;
    }
    let read = context.progress.read.load(Relaxed) - read_before;
    Ok(LoadReport { read, added: target.changes()?.added - added_before, skipped: context.skipped.into_inner() })
}

/// Adds a piece through the steps of an ordinary write.
fn insert_piece(context: &LoadContext<'_>, piece: InputPiece, target: &mut dyn WriteTarget) -> Result<()> {
    let batch = match piece {
        InputPiece::Parsed(batch) => batch,
        InputPiece::Lines(mut lines) => {
            context.reject(lines.parse(true))?;
            lines.batch
        }
    };
    // Each distinct term is interned once. The empty one stands for the default graph.
    let terms = batch.quads.iter().flatten().map(|span| str::from_utf8(batch.term(*span)).map_err(Error::damaged));
    let terms: IndexSet<&str, foldhash::fast::RandomState> =
        terms.filter(|term| !matches!(term, Ok(""))).collect::<Result<_>>()?;
    let ids = target.intern(&Vec::from_iter(terms.iter().copied()))?;
    let id = |span| {
        let index = str::from_utf8(batch.term(span)).ok().and_then(|term| terms.get_index_of(term));
        index.map_or(TermId::NONE, |at| ids[at])
    };
    let quads = batch.quads.iter().map(|spans| spans.map(id));
    let quads: Vec<Quad> =
        quads.map(|[subject, predicate, object, graph]| Quad { predicate, subject, object, graph }).collect();
    context.progress.read.fetch_add(quads.len() as u64, Relaxed);
    target.apply(Operation::Insert(quads))
}
