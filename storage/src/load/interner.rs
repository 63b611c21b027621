//! Terms to ids, a chunk at a time, for many threads.
//!
//! The terms met so far are remembered by a 128-bit hash with a random seed, and their text goes straight on to the
//! dictionary's blocks. A chunk takes the lock twice: shared to look its terms up, and alone to add the new ones. When
//! the table of hashes outgrows its memory, it is merged into the dictionary's index and emptied.

use foldhash::HashSet;
use hashbrown::HashTable;
use parking_lot::RwLock;

use super::Intake;
use crate::dictionary::Dictionary;
use crate::input::{Chunk, Span, is_valid};
use crate::run::Row;
use crate::term::tag;
use crate::{Result, TermId};

/// A table entry with its share of empty ones while the table doubles, and an index row.
const BYTES_PER_TERM: usize = 96;
/// Text waits uncompressed until there is enough to give every core work.
const MOST_RESIDENT_BYTES: usize = 16 << 20;

type Hash = [u64; 2];

pub(super) struct Interner<'a> {
    seed: u64,
    memory: usize,
    state: RwLock<State<'a>>,
}

struct State<'a> {
    known: HashTable<(Hash, TermId)>,
    source: Source<'a>,
}

/// What gives new terms their ids.
enum Source<'a> {
    Own(Numbering),
    Other(&'a dyn Intake),
}

struct Numbering {
    dictionary: Dictionary,
    /// The index rows of the terms pushed since `known` was last emptied.
    unindexed: Vec<Row>,
    resident_bytes: usize,
}

/// A term of a chunk that needs an id: its place among the chunk's terms, and its hash.
type Wanted = (usize, Hash);

/// A chunk whose known terms have their ids, and whose other terms are valid.
pub(super) struct Resolved<'a, 'i> {
    interner: &'a Interner<'i>,
    ids: Vec<[TermId; 4]>,
    missing: Vec<(Wanted, &'a str)>,
    /// The places whose term is the same as in the quad before.
    repeats: Vec<usize>,
}

impl<'i> Interner<'i> {
    pub(super) fn new(dictionary: Dictionary, memory: usize) -> Self {
        Self::of(Source::Own(Numbering { dictionary, unindexed: Vec::new(), resident_bytes: 0 }), memory)
    }

    pub(super) fn asking(intake: &'i dyn Intake, memory: usize) -> Self {
        Self::of(Source::Other(intake), memory)
    }

    fn of(source: Source<'i>, memory: usize) -> Self {
        Self { seed: fastrand::u64(..), memory, state: RwLock::new(State { known: HashTable::new(), source }) }
    }

    #[inline]
    fn hash(&self, term: &[u8]) -> Hash {
        let hash = xxhash_rust::xxh3::xxh3_128_with_seed(term, self.seed);
        [hash as u64, (hash >> 64) as u64]
    }

    /// The terms of shards that the dictionary does not hold get [`TermId::NONE`].
    pub(super) fn intern(&self, terms: &[String]) -> Result<Vec<TermId>> {
        let terms: Vec<(Hash, &str)> = terms.iter().map(|term| (self.hash(term.as_bytes()), term.as_str())).collect();
        self.state.write().intern(&terms, self.memory)
    }

    /// `None` if a term is not valid. Without `check`, only its UTF-8 is looked at.
    pub(super) fn look_up<'a>(&'a self, chunk: &'a Chunk, check: bool) -> Option<Resolved<'a, 'i>> {
        let spans: &[Span] = chunk.quads.as_flattened();
        let mut ids = vec![[TermId::NONE; 4]; chunk.quads.len()];
        let flat = ids.as_flattened_mut();
        let mut wanted = Vec::<Wanted>::with_capacity(spans.len());
        let mut repeats = Vec::with_capacity(spans.len());
        for (place, span) in spans.iter().enumerate().filter(|(_, span)| span.start < span.end) {
            let term = chunk.term(*span);
            if place >= 4 && term == chunk.term(spans[place - 4]) {
                repeats.push(place);
            } else if let Some(id) =
                (term[0] == tag::TYPED).then(|| TermId::inline(str::from_utf8(term).ok()?)).flatten()
            {
                flat[place] = id;
            } else {
                wanted.push((place, self.hash(term)));
            }
        }
        let state = self.state.read();
        wanted.retain(|(place, hash)| state.get(*hash).map(|id| flat[*place] = id).is_none());
        drop(state);

        let text = |place: usize| {
            let term = chunk.term(spans[place]);
            if check { is_valid(term) } else { str::from_utf8(term).ok() }
        };
        let mut missing: Vec<_> =
            wanted.into_iter().map(|wanted| Some((wanted, text(wanted.0)?))).collect::<Option<_>>()?;
        // Numbering IRIs before literals keeps the ids that joins meet close together.
        missing.sort_by_key(|(_, term)| term.as_bytes()[0] != tag::IRI);
        Some(Resolved { interner: self, ids, missing, repeats })
    }

    /// Puts the dictionary with the new terms in the place of `target`.
    pub(super) fn finish(self, target: &mut Dictionary) -> Result<()> {
        if let Source::Own(Numbering { mut dictionary, unindexed, .. }) = { self.state.into_inner() }.source {
            dictionary.index_in_bulk(unindexed)?;
            dictionary.write(false)?;
            *target = dictionary;
        }
        Ok(())
    }
}

impl Resolved<'_, '_> {
    /// Subject, predicate, object and graph of each quad.
    pub(super) fn complete(mut self) -> Result<Vec<[TermId; 4]>> {
        let flat = self.ids.as_flattened_mut();
        if !self.missing.is_empty() {
            let terms: Vec<(Hash, &str)> = self.missing.iter().map(|((_, hash), term)| (*hash, *term)).collect();
            let ids = self.interner.state.write().intern(&terms, self.interner.memory)?;
            self.missing.iter().zip(ids).for_each(|(((place, _), _), id)| flat[*place] = id);
        }
        self.repeats.into_iter().for_each(|place| flat[place] = flat[place - 4]);
        Ok(self.ids)
    }
}

impl State<'_> {
    #[inline]
    fn get(&self, hash: Hash) -> Option<TermId> {
        self.known.find(hash[0], |(other, _)| *other == hash).map(|(_, id)| *id)
    }

    fn remember(&mut self, hash: Hash, id: TermId) -> TermId {
        self.known.insert_unique(hash[0], (hash, id), |(hash, _)| hash[0]);
        id
    }

    fn intern(&mut self, terms: &[(Hash, &str)], memory: usize) -> Result<Vec<TermId>> {
        if let Source::Other(intake) = self.source {
            let mut asked = HashSet::default();
            let (hashes, new): (Vec<Hash>, Vec<&str>) =
                terms.iter().copied().filter(|(hash, _)| self.get(*hash).is_none() && asked.insert(*hash)).unzip();
            hashes.into_iter().zip(intake.intern(&new)?).for_each(|(hash, id)| _ = self.remember(hash, id));
        }
        let mut ids = Vec::with_capacity(terms.len());
        for &(hash, term) in terms {
            ids.push(match (self.get(hash), &mut self.source) {
                (Some(id), _) => id,
                (None, Source::Own(own)) if own.dictionary.holds(term) => {
                    own.add(term).map(|id| self.remember(hash, id))?
                }
                (None, _) => TermId::NONE,
            });
        }
        let is_full = self.known.len() * BYTES_PER_TERM > memory;
        if is_full {
            self.known.clear();
        }
        if let Source::Own(own) = &mut self.source {
            own.relieve(memory, is_full)?;
        }
        Ok(ids)
    }
}

impl Numbering {
    fn add(&mut self, term: &str) -> Result<TermId> {
        if let Some(id) = self.dictionary.find(term)? {
            return Ok(id);
        }
        let row = self.dictionary.push(term)?;
        self.unindexed.push(row);
        self.resident_bytes += term.len();
        Ok(row.value)
    }

    fn relieve(&mut self, memory: usize, must_index: bool) -> Result<()> {
        if self.resident_bytes > MOST_RESIDENT_BYTES.min(memory / 4) {
            self.resident_bytes = 0;
            self.dictionary.write(true)?;
        }
        if must_index { self.dictionary.index_in_bulk(std::mem::take(&mut self.unindexed)) } else { Ok(()) }
    }
}
