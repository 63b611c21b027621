//! Keys for all the subtrees of a tree in one pass, which do not depend on what its variables are called.
//!
//! Renaming the variables of each subtree afresh would take quadratic time. Instead the occurrences of variables are
//! numbered in the order of the walk, and each is linked to the one before it of the same variable, as in Baker's
//! parameterized matching. Two subtrees are equal up to renaming just when they have the same operators and the same
//! links. A link is hashed into the smallest subtree that has both its ends, by their distances from that subtree's
//! start. So nothing outside a subtree reaches its key.

use std::hash::{DefaultHasher, Hash, Hasher};

use tropism_storage::TermId;

use super::walk::KeyWriter;
use crate::algebra::Var;

/// Keeps apart the things that the hasher itself adds to a key.
#[derive(Hash)]
enum KeyPart {
    Variable,
    Link { from: usize, to: usize },
    Input { key: u64 },
}

/// A subtree that the walk has entered and not yet left.
struct OpenSubtree {
    /// It has no random seed, so every run of one build gives a subtree the same key.
    hasher: DefaultHasher,
    /// The number of its first occurrence of a variable.
    start: usize,
}

#[derive(Default)]
pub(super) struct SubtreeHasher {
    /// From the root down.
    open: Vec<OpenSubtree>,
    occurrences: usize,
    /// By variable, the number of its latest occurrence.
    latest: Vec<Option<usize>>,
}

impl KeyWriter for SubtreeHasher {
    fn enter(&mut self) {
        self.open.push(OpenSubtree { hasher: DefaultHasher::new(), start: self.occurrences });
    }

    /// The key is also a part of its parent's.
    fn leave(&mut self) -> u64 {
        let key = self.open.pop().map_or(0, |subtree| subtree.hasher.finish());
        self.add(KeyPart::Input { key });
        key
    }

    fn add(&mut self, part: impl Hash) {
        if let Some(innermost) = self.open.last_mut() {
            part.hash(&mut innermost.hasher);
        }
    }

    fn variable(&mut self, var: Var) {
        self.add(KeyPart::Variable);
        let number = self.occurrences;
        self.occurrences += 1;
        if self.latest.len() <= var.0 {
            self.latest.resize(var.0 + 1, None);
        }
        let Some(previous) = self.latest[var.0].replace(number) else { return };
        // The open subtrees all have this occurrence. Those that began early enough have the previous one too.
        let enclosing = self.open.partition_point(|subtree| subtree.start <= previous);
        if let Some(OpenSubtree { hasher, start }) = self.open[..enclosing].last_mut() {
            KeyPart::Link { from: previous - *start, to: number - *start }.hash(hasher);
        }
    }

    fn rank(&self, var: Var) -> Option<usize> {
        self.latest.get(var.0).copied().flatten()
    }

    fn layout(&mut self, _: &[Vec<TermId>]) {}
}
