//! The text of many terms, read in one pass over the dictionary.
//!
//! A term is read by decoding its whole block. If the blocks do not all fit in the cache, then reading terms in any
//! order but the dictionary's own decodes a block for nearly each of them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rayon::prelude::*;
use tropism_storage::TermId;

use crate::context::Context;
use crate::error::Result;
use crate::memory::WorkingMemory;
use crate::rows::row_set::RowSet;
use crate::rows::texts::Texts;
use crate::value::Value;
use crate::value::sort_key::SortKey;

/// The terms that one thread reads at a time.
const CHUNK_TERMS: usize = 1 << 12;
/// Text is counted toward the memory whenever there is this much more.
const UNCOUNTED_BYTES: usize = 64 << 10;

/// Passes go up and down in turn, so that each starts with the blocks that the one before left in the cache.
static IS_DOWNWARD: AtomicBool = AtomicBool::new(false);

/// The key of a term whose text is as [`DecodedTerms`] gives it.
pub(crate) fn sort_key(id: TermId, text: &str) -> SortKey<'_> {
    match Value::of_id(id) {
        Some(value) => SortKey::of(value),
        None if id.is_none() => SortKey::Unbound,
        None => SortKey::of(Value::of(text)),
    }
}

/// Some encoded terms. The text of an id that tells its value by itself, or is unbound, is empty.
pub(crate) struct DecodedTerms {
    /// Numbered in the order of their blocks.
    ids: RowSet,
    /// One for each [`CHUNK_TERMS`] of `ids`.
    texts: Vec<Texts>,
}

/// Without repeats, and with the terms of each block together.
fn in_order_of_blocks(context: &Context<'_>, mut ids: Vec<TermId>) -> Vec<TermId> {
    // The low bits of an id in the dictionary are its shard.
    let shard_bits = context.snapshot.shards().trailing_zeros();
    let place = |id: &TermId| if id.is_in_dictionary() { id.bits().rotate_right(shard_bits) } else { id.bits() };
    if ids.len() > CHUNK_TERMS {
        ids.par_sort_unstable_by_key(place);
    } else {
        ids.sort_unstable_by_key(place);
    }
    ids.dedup();
    ids
}

fn read_chunk(context: &Context<'_>, ids: &[TermId], memory: &WorkingMemory<'_>) -> Result<Texts> {
    context.check()?;
    let mut reader = context.reader();
    reader.fetch_terms(ids.iter().copied())?;
    let mut texts = Texts::with_capacity(ids.len());
    let mut counted = 0;
    for &id in ids {
        texts.push(if id.is_none() || Value::of_id(id).is_some() { "" } else { reader.get(id)? });
        if texts.bytes() > counted + UNCOUNTED_BYTES {
            memory.take(texts.bytes() - std::mem::replace(&mut counted, texts.bytes()))?;
        }
    }
    texts.shrink_to_fit();
    memory.take(texts.bytes() - counted).map(|()| texts)
}

impl DecodedTerms {
    /// The ids may repeat.
    pub(crate) fn read(context: &Context<'_>, all: Vec<TermId>, memory: &WorkingMemory<'_>) -> Result<Self> {
        let all = in_order_of_blocks(context, all);
        memory.take(RowSet::bytes_for(all.len(), 1, 0))?;
        let mut ids = RowSet::with_capacity(1, all.len());
        all.chunks(CHUNK_TERMS).for_each(|chunk| drop(ids.number_terms(chunk)));
        drop(all);
        let chunks = ids.terms().par_chunks(CHUNK_TERMS);
        let read = |ids| read_chunk(context, ids, memory);
        let texts = if ids.len() > CHUNK_TERMS && IS_DOWNWARD.fetch_not(Relaxed) {
            let mut texts = chunks.rev().map(read).collect::<Result<Vec<_>>>()?;
            texts.reverse();
            texts
        } else {
            chunks.map(read).collect::<Result<_>>()?
        };
        Ok(Self { ids, texts })
    }

    /// Numbers the terms.
    pub(crate) fn ids(&self) -> &RowSet {
        &self.ids
    }

    #[inline]
    pub(crate) fn text(&self, number: usize) -> &str {
        self.texts.get(number / CHUNK_TERMS).map_or("", |texts| texts.get(number % CHUNK_TERMS))
    }

    /// The text of each id, which is empty for one that is not among them.
    pub(crate) fn texts_of(&self, ids: &[TermId]) -> Vec<&str> {
        self.ids.find_terms(ids).into_iter().map(|number| self.text(number as usize)).collect()
    }
}
