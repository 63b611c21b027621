//! A join with its variables renamed, its constants lifted out and its order ignored.
//!
//! The canonical order comes from colour refinement (the Weisfeiler-Leman test). If it ever gave two orders to one
//! shape, that would only split its heat.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::FixedState;
use tropism_query::{JoinPattern, PatternTerm, TriplePattern, Usage};
use tropism_storage::TermId;

/// Every constant is [`TermId::NONE`], and the triples and variables are in a canonical order. Its layout is saved,
/// and must stay.
#[derive(Clone, Debug, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Shape(JoinPattern);

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

fn colour_of(node: PatternTerm, colours: &[u64]) -> u64 {
    if let PatternTerm::Variable(variable) = node { colours[variable as usize] } else { 0 }
}

/// Mixes each variable's colour with those of its neighbours, until that tells no more of them apart.
fn refine(pattern: &JoinPattern, colours: &mut Vec<u64>) {
    let mut classes = 0;
    loop {
        let mut next: Vec<u64> = colours.iter().map(hash).collect();
        for TriplePattern { predicate, ends } in &pattern.triples {
            for side in [0, 1] {
                if let PatternTerm::Variable(variable) = ends[side] {
                    // A sum, so that the order of the triples makes no difference.
                    let seen = hash((predicate, side, colour_of(ends[1 - side], colours)));
                    next[variable as usize] = next[variable as usize].wrapping_add(seen);
                }
            }
        }
        colours.clone_from(&next);
        next.sort_unstable();
        next.dedup();
        // It is done when no class has split, or when each variable has a class of its own.
        if next.len() <= classes || next.len() == colours.len() {
            return;
        }
        classes = next.len();
    }
}

impl Shape {
    /// The shape of a pattern, and its constants in the shape's order.
    pub(crate) fn of(pattern: &JoinPattern) -> (Self, Vec<TermId>) {
        let mut colours: Vec<u64> = pattern.variables.iter().map(hash).collect();
        for round in 0..colours.len() {
            refine(pattern, &mut colours);
            // Variables that look alike are nearly always interchangeable, so any one of them can be singled out.
            let is_tied = |variable: &usize| colours.iter().filter(|other| **other == colours[*variable]).count() > 1;
            let Some(tied) = (0..colours.len()).filter(is_tied).min_by_key(|variable| colours[*variable]) else {
                break;
            };
            colours[tied] = hash((colours[tied], round));
        }
        let mut triples = pattern.triples.clone();
        triples.sort_by_key(|triple| (triple.predicate, triple.ends.map(|end| colour_of(end, &colours)), triple.ends));
        // The variables are numbered as they first occur in that order.
        let mut order = Vec::new();
        let mut constants = Vec::new();
        for end in triples.iter_mut().flat_map(|triple| &mut triple.ends) {
            match end {
                PatternTerm::Constant(term) => constants.push(std::mem::take(term)),
                PatternTerm::Variable(variable) => {
                    let number = order.iter().position(|seen| seen == variable).unwrap_or(order.len());
                    if number == order.len() {
                        order.push(*variable);
                    }
                    *variable = number as u32;
                }
            }
        }
        let variables: Vec<Usage> = order.iter().map(|variable| pattern.variables[*variable as usize]).collect();
        (Self(JoinPattern { triples, variables, graphs: pattern.graphs }), constants)
    }

    /// The pattern with these constants in order. [`TermId::NONE`] leaves one lifted.
    pub(crate) fn with(&self, mut constants: impl Iterator<Item = TermId>) -> JoinPattern {
        let mut pattern = self.0.clone();
        for end in pattern.triples.iter_mut().flat_map(|triple| &mut triple.ends) {
            if let PatternTerm::Constant(term) = end {
                *term = constants.next().unwrap_or_default();
            }
        }
        pattern
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_pattern(random: &mut fastrand::Rng) -> JoinPattern {
        let mut pattern = JoinPattern { triples: Vec::new(), variables: vec![Usage::Read], graphs: None };
        for _ in 0..random.usize(2..9) {
            let near = PatternTerm::Variable(random.u32(..pattern.variables.len() as u32));
            let mut ends = [near, PatternTerm::Constant(TermId::from_bits(random.u64(1..9)))];
            if random.u8(..5) > 0 {
                ends[1] = PatternTerm::Variable(pattern.variables.len() as u32);
                pattern.variables.push(if random.bool() { Usage::Read } else { Usage::Private });
            }
            random.shuffle(&mut ends);
            pattern.triples.push(TriplePattern { predicate: TermId::from_bits(random.u64(1..=2)), ends });
        }
        pattern
    }

    #[test]
    fn names_order_and_constants_make_no_difference_and_a_direction_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let pattern = random_pattern(&mut random);
            let mut other = pattern.clone();
            let mut names = Vec::from_iter(0..pattern.variables.len());
            random.shuffle(&mut names);
            random.shuffle(&mut other.triples);
            names.iter().zip(&pattern.variables).for_each(|(name, usage)| other.variables[*name] = *usage);
            for end in other.triples.iter_mut().flat_map(|triple| &mut triple.ends) {
                *end = match *end {
                    PatternTerm::Variable(variable) => PatternTerm::Variable(names[variable as usize] as u32),
                    PatternTerm::Constant(_) => PatternTerm::Constant(TermId::from_bits(random.u64(1..9))),
                };
            }
            assert_eq!(Shape::of(&pattern).0, Shape::of(&other).0);
            if other.triples[0].ends.iter().any(|end| matches!(end, PatternTerm::Constant(_))) {
                other.triples[0].ends.reverse();
                assert_ne!(Shape::of(&pattern).0, Shape::of(&other).0);
            }
        }
    }
}
