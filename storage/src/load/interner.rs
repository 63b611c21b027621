//! Terms to ids, a chunk at a time, for many threads.
//!
//! The terms met so far are remembered by a 128-bit hash with a random seed, and their text goes straight on to the
//! dictionary's blocks. A chunk takes the lock twice: shared to look its terms up, and alone to add the new ones. When
//! the table of hashes outgrows its memory, it is merged into the dictionary's index and emptied.

use hashbrown::HashTable;
use parking_lot::RwLock;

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

pub(super) struct Interner {
    seed: u64,
    memory: usize,
    state: RwLock<State>,
}

struct State {
    dictionary: Dictionary,
    known: HashTable<(Hash, TermId)>,
    /// The index rows of the terms pushed since `known` was last emptied.
    unindexed: Vec<Row>,
    resident_bytes: usize,
}

/// A term of a chunk that needs an id: its place among the chunk's terms, and its hash.
type Wanted = (usize, Hash);

/// A chunk whose known terms have their ids, and whose other terms are valid.
pub(super) struct Resolved<'a> {
    interner: &'a Interner,
    ids: Vec<[TermId; 4]>,
    missing: Vec<(Wanted, &'a str)>,
    /// The places whose term is the same as in the quad before.
    repeats: Vec<usize>,
}

impl State {
    #[inline]
    fn get(&self, hash: Hash) -> Option<TermId> {
        self.known.find(hash[0], |(other, _)| *other == hash).map(|(_, id)| *id)
    }
}

impl Interner {
    pub(super) fn new(dictionary: Dictionary, memory: usize) -> Self {
        let state = State { dictionary, known: HashTable::new(), unindexed: Vec::new(), resident_bytes: 0 };
        Self { seed: fastrand::u64(..), memory, state: RwLock::new(state) }
    }

    /// `None` if a term is not valid. Without `check`, only its UTF-8 is looked at.
    pub(super) fn look_up<'a>(&'a self, chunk: &'a Chunk, check: bool) -> Option<Resolved<'a>> {
        let spans: &[Span] = chunk.quads.as_flattened();
        let mut ids = vec![[TermId::NONE; 4]; chunk.quads.len()];
        let flat = ids.as_flattened_mut();
        let (mut wanted, mut repeats) = (Vec::<Wanted>::with_capacity(spans.len()), Vec::with_capacity(spans.len()));
        for (place, span) in spans.iter().enumerate().filter(|(_, span)| span.start < span.end) {
            let term = chunk.term(*span);
            if place >= 4 && term == chunk.term(spans[place - 4]) {
                repeats.push(place);
            } else if let Some(id) =
                (term[0] == tag::TYPED).then(|| TermId::inline(str::from_utf8(term).ok()?)).flatten()
            {
                flat[place] = id;
            } else {
                let hash = xxhash_rust::xxh3::xxh3_128_with_seed(term, self.seed);
                wanted.push((place, [hash as u64, (hash >> 64) as u64]));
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

    pub(super) fn finish(self) -> Result<Dictionary> {
        let State { mut dictionary, unindexed, known, .. } = self.state.into_inner();
        drop(known);
        dictionary.index_in_bulk(unindexed)?;
        dictionary.write(false)?;
        Ok(dictionary)
    }
}

impl Resolved<'_> {
    /// Subject, predicate, object and graph of each quad.
    pub(super) fn complete(mut self) -> Result<Vec<[TermId; 4]>> {
        let flat = self.ids.as_flattened_mut();
        if !self.missing.is_empty() {
            let state = &mut *self.interner.state.write();
            for ((place, hash), term) in self.missing {
                flat[place] = match state.get(hash) {
                    Some(id) => id,
                    None => state.add(hash, term)?,
                };
            }
            state.relieve(self.interner.memory)?;
        }
        self.repeats.into_iter().for_each(|place| flat[place] = flat[place - 4]);
        Ok(self.ids)
    }
}

impl State {
    fn add(&mut self, hash: Hash, term: &str) -> Result<TermId> {
        let id = match self.dictionary.find(term)? {
            Some(id) => id,
            None => {
                let row = self.dictionary.push(term)?;
                self.unindexed.push(row);
                self.resident_bytes += term.len();
                row.value
            }
        };
        self.known.insert_unique(hash[0], (hash, id), |(hash, _)| hash[0]);
        Ok(id)
    }

    fn relieve(&mut self, memory: usize) -> Result<()> {
        if self.resident_bytes > MOST_RESIDENT_BYTES.min(memory / 4) {
            self.resident_bytes = 0;
            self.dictionary.write(true)?;
        }
        if self.known.len() * BYTES_PER_TERM > memory {
            self.known.clear();
            self.dictionary.index_in_bulk(std::mem::take(&mut self.unindexed))?;
        }
        Ok(())
    }
}
