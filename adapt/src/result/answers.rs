//! The answers of one template, and which of them to keep.

use std::sync::Arc;

use lru::LruCache;
use tropism_query::{ResultKey, Stamp};
use tropism_storage::Version;

use crate::kind::MemoryRoom;

/// Until one has been asked for again, a template keeps just this many answers. Its requests may never repeat.
const ON_PROBATION: usize = 64;
/// What an answer takes apart from its bytes and what its request says.
const ENTRY_BYTES: usize = 192;

struct Answer {
    bytes: Arc<[u8]>,
    /// With its request.
    size: u64,
    /// How long it took.
    seconds: f64,
    hits: u64,
}

impl Answer {
    /// The seconds that it is expected to save, per byte.
    fn worth(&self) -> f64 {
        self.seconds * (self.hits + 1) as f64 / self.size as f64
    }
}

pub(super) enum Lookup {
    Found(Arc<[u8]>),
    /// The answers are for other data.
    Outdated,
    Missing,
}

/// The queries of a template read the same tables, so one stamp serves for all of its answers.
pub(crate) struct Answers {
    stamp: Stamp,
    /// A version that has that stamp.
    version: Version,
    by_request: LruCache<ResultKey, Answer>,
    bytes: u64,
    has_repeats: bool,
}

impl Default for Answers {
    fn default() -> Self {
        let by_request = LruCache::unbounded();
        Self { stamp: Stamp::default(), version: Version::default(), by_request, bytes: 0, has_repeats: false }
    }
}

impl Answers {
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn len(&self) -> usize {
        self.by_request.len()
    }

    pub(super) fn look_up(&mut self, request: &ResultKey, stamp: &Stamp) -> Lookup {
        let Some(answer) = self.by_request.get_mut(request) else { return Lookup::Missing };
        if *stamp != self.stamp {
            return Lookup::Outdated;
        }
        answer.hits += 1;
        self.has_repeats = true;
        Lookup::Found(Arc::clone(&answer.bytes))
    }

    /// Prepares for an answer with this stamp, and returns false if the answers here are for later data.
    pub(super) fn move_to(&mut self, stamp: Stamp, version: Version) -> bool {
        if stamp != self.stamp && version >= self.version {
            *self = Self { stamp, version, has_repeats: self.has_repeats, ..Self::default() };
            return true;
        }
        stamp == self.stamp
    }

    /// Where there is no room, the answer takes the place of the least recently used ones, if it is worth more.
    pub(super) fn insert(&mut self, request: ResultKey, bytes: Arc<[u8]>, seconds: f64, room: &MemoryRoom) {
        if self.by_request.contains(&request) || !self.has_repeats && self.len() >= ON_PROBATION {
            return;
        }
        let size = (ENTRY_BYTES + request.source.bytes() + bytes.len()) as u64;
        let answer = Answer { bytes, size, seconds, hits: 0 };
        let mut lacking = if room.take(self.bytes, size) { 0 } else { size };
        while lacking > 0 && size <= self.bytes + (size - lacking) {
            let Some((oldest_request, mut oldest)) = self.by_request.pop_lru() else { break };
            if oldest.worth() > answer.worth() {
                // It gets a second chance. It ages, so that what has stopped coming goes in the end.
                oldest.seconds /= 2.0;
                self.by_request.put(oldest_request, oldest);
                break;
            }
            self.bytes -= oldest.size;
            lacking = lacking.saturating_sub(oldest.size);
        }
        if lacking == 0 {
            self.bytes += size;
            self.by_request.put(request, answer);
        }
    }

    /// The format, the size and the hits of each answer, the latest first.
    pub(super) fn list(&self) -> Vec<Vec<String>> {
        let cells = |(request, answer): (&ResultKey, &Answer)| {
            vec![request.media_type.to_owned(), answer.bytes.len().to_string(), answer.hits.to_string()]
        };
        self.by_request.iter().map(cells).collect()
    }
}

#[cfg(test)]
mod tests {
    use tropism_query::QuerySource;

    use super::*;

    const SIZE: u64 = 1000;

    fn request(number: usize) -> ResultKey {
        let text = format!("{number:8}").into();
        ResultKey {
            source: QuerySource { text, base: None, dataset: None, union_default_graph: false },
            media_type: "",
        }
    }

    fn insert(answers: &mut Answers, number: usize, seconds: f64, room: &MemoryRoom) {
        answers.insert(request(number), vec![0; SIZE as usize - ENTRY_BYTES - 8].into(), seconds, room);
    }

    fn has(answers: &mut Answers, number: usize) -> bool {
        matches!(answers.look_up(&request(number), &Stamp::default()), Lookup::Found(_))
    }

    #[test]
    fn a_full_table_keeps_the_answers_that_save_the_most() {
        let room = MemoryRoom::default();
        room.set(2 * SIZE, u64::MAX);
        let mut answers = Answers::default();
        for (number, seconds) in [1.0, 0.001, 0.01, 0.01].into_iter().enumerate() {
            insert(&mut answers, number, seconds, &room);
        }
        assert_eq!(Vec::from_iter((0..4).filter(|number| has(&mut answers, *number))), [0, 3]);
        assert_eq!(answers.bytes(), 2 * SIZE);
    }

    #[test]
    fn requests_that_never_repeat_take_little_memory() {
        let room = MemoryRoom::default();
        room.set(u64::MAX, u64::MAX);
        let mut answers = Answers::default();
        (0..1000).for_each(|number| insert(&mut answers, number, 1.0, &room));
        assert_eq!(answers.len(), ON_PROBATION);
        assert!(has(&mut answers, 0));
        (0..1000).for_each(|number| insert(&mut answers, number, 1.0, &room));
        assert_eq!(answers.len(), 1000);
    }
}
