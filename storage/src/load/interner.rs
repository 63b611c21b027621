//! Terms to ids, a batch at a time, for many threads.
//!
//! The terms met so far are remembered by a 128-bit hash with a random seed, and their text goes straight on to the
//! dictionary's blocks. A batch takes the lock twice: shared to look its terms up, and alone to add the new ones. When
//! the table of hashes outgrows its memory, it is merged into the dictionary's index and emptied.

use foldhash::HashSet;
use hashbrown::HashTable;
use parking_lot::RwLock;

use super::sink::BulkSink;
use crate::dictionary::term_dictionary::Dictionary;
use crate::error::Result;
use crate::input::batch::{QuadBatch, TermSpan};
use crate::input::lines::validate_term;
use crate::run::row::Row;
use crate::term::id::TermId;
use crate::term::view::tag;

/// A table entry with its share of empty ones while the table doubles, and an index row.
const BYTES_PER_TERM: usize = 96;
/// Text waits uncompressed until there is enough to give every core work.
const MAX_RESIDENT_BYTES: usize = 16 << 20;

/// A term's hash, which is long enough to stand for the term.
type TermFingerprint = [u64; 2];

pub(super) struct Interner<'a> {
    seed: u64,
    memory: usize,
    state: RwLock<InternerState<'a>>,
}

struct InternerState<'a> {
    known: HashTable<InternedTerm>,
    source: IdSource<'a>,
}

struct InternedTerm {
    hash: TermFingerprint,
    id: TermId,
}

/// What gives new terms their ids.
enum IdSource<'a> {
    Local(LocalDictionary),
    Remote(&'a dyn BulkSink),
}

struct LocalDictionary {
    dictionary: Dictionary,
    /// The index rows of the terms pushed since `known` was last emptied.
    unindexed: Vec<Row>,
    resident_bytes: usize,
}

/// A term of a batch that needs an id.
#[derive(Clone, Copy)]
struct WantedTerm {
    /// Its place among the batch's terms, of which each quad has four.
    place: usize,
    hash: TermFingerprint,
}

/// A wanted term that has not been met yet.
struct MissingTerm<'a> {
    wanted: WantedTerm,
    text: &'a str,
}

/// A batch whose known terms have their ids, and whose other terms are valid.
pub(super) struct ResolvedBatch<'a, 'i> {
    interner: &'a Interner<'i>,
    ids: Vec<[TermId; 4]>,
    missing: Vec<MissingTerm<'a>>,
    /// The places whose term is the same as in the quad before.
    repeats: Vec<usize>,
}

impl<'i> Interner<'i> {
    pub(super) fn new(dictionary: Dictionary, memory: usize) -> Self {
        Self::of(IdSource::Local(LocalDictionary { dictionary, unindexed: Vec::new(), resident_bytes: 0 }), memory)
    }

    pub(super) fn remote(sink: &'i dyn BulkSink, memory: usize) -> Self {
        Self::of(IdSource::Remote(sink), memory)
    }

    fn of(source: IdSource<'i>, memory: usize) -> Self {
        Self { seed: fastrand::u64(..), memory, state: RwLock::new(InternerState { known: HashTable::new(), source }) }
    }

    #[inline]
    fn hash(&self, term: &[u8]) -> TermFingerprint {
        let hash = xxhash_rust::xxh3::xxh3_128_with_seed(term, self.seed);
        [hash as u64, (hash >> 64) as u64]
    }

    /// The terms of shards that the dictionary does not hold get [`TermId::NONE`].
    pub(super) fn intern(&self, terms: &[String]) -> Result<Vec<TermId>> {
        let terms: Vec<(TermFingerprint, &str)> =
            terms.iter().map(|term| (self.hash(term.as_bytes()), term.as_str())).collect();
        self.state.write().intern(&terms, self.memory)
    }

    /// `None` if a term is not valid. Without `check`, only its UTF-8 is looked at.
    pub(super) fn look_up<'a>(&'a self, batch: &'a QuadBatch, check: bool) -> Option<ResolvedBatch<'a, 'i>> {
        let spans: &[TermSpan] = batch.quads.as_flattened();
        let mut ids = vec![[TermId::NONE; 4]; batch.quads.len()];
        let flat = ids.as_flattened_mut();
        let mut wanted = Vec::with_capacity(spans.len());
        let mut repeats = Vec::with_capacity(spans.len());
        for (place, span) in spans.iter().enumerate().filter(|(_, span)| span.start < span.end) {
            let term = batch.term(*span);
            if place >= 4 && term == batch.term(spans[place - 4]) {
                // Consecutive quads often share a subject, a predicate or a graph, which then needs no hashing.
                repeats.push(place);
            } else if term[0] == tag::TYPED
                && let Some(id) = str::from_utf8(term).ok().and_then(TermId::inline)
            {
                flat[place] = id;
            } else {
                wanted.push(WantedTerm { place, hash: self.hash(term) });
            }
        }
        let state = self.state.read();
        wanted.retain(|term| {
            let Some(id) = state.get(term.hash) else { return true };
            flat[term.place] = id;
            false
        });
        drop(state);

        // A term that is known has been checked already, so only the others are.
        let text = |place: usize| {
            let term = batch.term(spans[place]);
            if check { validate_term(term) } else { str::from_utf8(term).ok() }
        };
        let mut missing: Vec<_> = wanted
            .into_iter()
            .map(|wanted| Some(MissingTerm { wanted, text: text(wanted.place)? }))
            .collect::<Option<_>>()?;
        // LocalDictionary IRIs before literals keeps the ids that joins meet close together.
        missing.sort_by_key(|term| term.text.as_bytes()[0] != tag::IRI);
        Some(ResolvedBatch { interner: self, ids, missing, repeats })
    }

    /// Puts the dictionary with the new terms in the place of `target`.
    pub(super) fn finish(self, target: &mut Dictionary) -> Result<()> {
        if let IdSource::Local(LocalDictionary { mut dictionary, unindexed, .. }) = { self.state.into_inner() }.source {
            dictionary.index_in_bulk(unindexed)?;
            dictionary.write(false)?;
            *target = dictionary;
        }
        Ok(())
    }
}

impl ResolvedBatch<'_, '_> {
    /// Subject, predicate, object and graph of each quad.
    pub(super) fn complete(mut self) -> Result<Vec<[TermId; 4]>> {
        let flat = self.ids.as_flattened_mut();
        if !self.missing.is_empty() {
            let terms: Vec<(TermFingerprint, &str)> =
                self.missing.iter().map(|term| (term.wanted.hash, term.text)).collect();
            let ids = self.interner.state.write().intern(&terms, self.interner.memory)?;
            for (term, id) in self.missing.iter().zip(ids) {
                flat[term.wanted.place] = id;
            }
        }
        // They are in order, so the quad before has its id by then.
        self.repeats.into_iter().for_each(|place| flat[place] = flat[place - 4]);
        Ok(self.ids)
    }
}

impl InternerState<'_> {
    #[inline]
    fn get(&self, hash: TermFingerprint) -> Option<TermId> {
        self.known.find(hash[0], |known| known.hash == hash).map(|known| known.id)
    }

    fn remember(&mut self, hash: TermFingerprint, id: TermId) -> TermId {
        self.known.insert_unique(hash[0], InternedTerm { hash, id }, |known| known.hash[0]);
        id
    }

    fn intern(&mut self, terms: &[(TermFingerprint, &str)], memory: usize) -> Result<Vec<TermId>> {
        if let IdSource::Remote(sink) = self.source {
            // One round trip asks for all the distinct terms that are new.
            let mut asked = HashSet::default();
            let (hashes, new): (Vec<TermFingerprint>, Vec<&str>) =
                terms.iter().copied().filter(|(hash, _)| self.get(*hash).is_none() && asked.insert(*hash)).unzip();
            hashes.into_iter().zip(sink.intern(&new)?).for_each(|(hash, id)| _ = self.remember(hash, id));
        }
        let mut ids = Vec::with_capacity(terms.len());
        for &(hash, term) in terms {
            ids.push(match (self.get(hash), &mut self.source) {
                // The term came earlier in this list, or another thread has added it since the lookup.
                (Some(id), _) => id,
                (None, IdSource::Local(local)) if local.dictionary.holds(term) => {
                    local.add(term).map(|id| self.remember(hash, id))?
                }
                (None, _) => TermId::NONE,
            });
        }
        let is_full = self.known.len() * BYTES_PER_TERM > memory;
        if is_full {
            self.known.clear();
        }
        if let IdSource::Local(local) = &mut self.source {
            local.spill(memory, is_full)?;
        }
        Ok(ids)
    }
}

impl LocalDictionary {
    fn add(&mut self, term: &str) -> Result<TermId> {
        if let Some(id) = self.dictionary.find(term)? {
            return Ok(id);
        }
        let row = self.dictionary.push(term)?;
        self.unindexed.push(row);
        self.resident_bytes += term.len();
        Ok(row.value)
    }

    /// Writes the text out if enough has gathered. The index must take the terms that `known` has just forgotten.
    fn spill(&mut self, memory: usize, must_index: bool) -> Result<()> {
        if self.resident_bytes > MAX_RESIDENT_BYTES.min(memory / 4) {
            self.resident_bytes = 0;
            self.dictionary.write(true)?;
        }
        if must_index { self.dictionary.index_in_bulk(std::mem::take(&mut self.unindexed)) } else { Ok(()) }
    }
}
