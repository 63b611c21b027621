//! The heat of shapes, and the constants that dominate them.

use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::{ExchangeCost, JoinPattern};
use tropism_storage::TermId;

use super::heat::{Heat, Moment};
use super::recent::SegmentedLru;
use super::shape::Shape;

/// A constant dominates once it leads all others together by this many sightings. A miss costs it `MISS` of them, so
/// it stays ahead only with more than four fifths of the queries.
const DOMINANT_LEAD: u8 = 4;
const MISS: u8 = 4;
const LONGEST_LEAD: u8 = 32;

/// A weighted Boyer-Moore majority vote among the terms that one constant of a shape has had.
#[derive(Clone, Copy, Default, Archive, Serialize, Deserialize)]
struct MajorityVote {
    leader: TermId,
    lead: u8,
}

impl MajorityVote {
    fn cast(&mut self, term: TermId) {
        if term == self.leader {
            self.lead = (self.lead + 1).min(LONGEST_LEAD);
        } else if self.lead > MISS {
            self.lead -= MISS;
        } else {
            *self = Self { leader: term, lead: 1 };
        }
    }
}

/// What is known about a shape. It is saved, so its fields keep their order.
#[derive(Clone, Default, Archive, Serialize, Deserialize)]
pub(crate) struct ShapeRecord {
    pub heat: Heat,
    /// One for each constant of the shape.
    votes: Vec<MajorityVote>,
    /// The derived tables in its last plan.
    pub used: Vec<u64>,
    /// In the cluster's heat map, what its recent queries have each spent on exchange.
    pub exchanged: ExchangeCost,
}

impl ShapeRecord {
    /// The shape with its dominant constants.
    pub(crate) fn pattern(&self, shape: &Shape) -> JoinPattern {
        self.with_lead(shape, DOMINANT_LEAD)
    }

    /// The shape with the constants that lead by so many sightings.
    pub(crate) fn with_lead(&self, shape: &Shape, least: u8) -> JoinPattern {
        shape.with(self.votes.iter().map(|vote| if vote.lead >= least { vote.leader } else { TermId::NONE }))
    }

    fn vote(&mut self, constants: &[TermId]) {
        self.votes.resize(constants.len(), MajorityVote { leader: TermId::NONE, lead: 0 });
        for (vote, &term) in self.votes.iter_mut().zip(constants) {
            // A term that the store lacks has an id only within its query.
            vote.cast(if term.as_local().is_some() { TermId::NONE } else { term });
        }
    }
}

/// A shape that has repeated, across a restart. Format 1 has the same layout, which must stay.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct SavedShape {
    pub shape: Shape,
    pub record: ShapeRecord,
}

/// A shape among some patterns.
pub(crate) struct CountedShape {
    pub shape: Shape,
    /// With the constants that dominate among them.
    pub pattern: JoinPattern,
    count: f64,
}

/// The shapes of some patterns.
pub(crate) fn commonest_first(patterns: &[JoinPattern]) -> Vec<CountedShape> {
    let mut records = foldhash::HashMap::<Shape, ShapeRecord>::default();
    for (shape, constants) in patterns.iter().map(Shape::of) {
        let record = records.entry(shape).or_default();
        record.vote(&constants);
        record.heat.queries += 1.0;
    }
    let mut shapes = Vec::new();
    for (shape, record) in records {
        shapes.push(CountedShape { pattern: record.pattern(&shape), shape, count: record.heat.queries });
    }
    // Ties go by the patterns themselves, so that the order does not depend on the hash map's.
    shapes.sort_by(|a, b| b.count.total_cmp(&a.count).then_with(|| a.pattern.triples.cmp(&b.pattern.triples)));
    shapes
}

pub(crate) struct ShapeMonitor {
    pub half_life: Duration,
    pub now: Moment,
    shapes: SegmentedLru<Shape, ShapeRecord>,
}

impl ShapeMonitor {
    pub(crate) fn new(half_life: Duration, now: Moment, saved: Vec<SavedShape>) -> Self {
        Self { half_life, now, shapes: SegmentedLru::new(saved.into_iter().map(|saved| (saved.shape, saved.record))) }
    }

    /// Counts one pattern of a query, and returns its shape.
    pub(crate) fn observe(&mut self, pattern: &JoinPattern, seconds: f64, used: &[u64]) -> Shape {
        let (shape, constants) = Shape::of(pattern);
        let record = self.shapes.touch(shape.clone());
        record.heat.add(seconds, self.now, self.half_life);
        record.vote(&constants);
        used.clone_into(&mut record.used);
        shape
    }

    pub(crate) fn record(&self, shape: &Shape) -> Option<&ShapeRecord> {
        self.shapes.peek(shape)
    }

    pub(crate) fn record_mut(&mut self, shape: &Shape) -> Option<&mut ShapeRecord> {
        self.shapes.peek_mut(shape)
    }

    /// The shapes that have been seen more than once, the latest first.
    pub(crate) fn repeated(&self) -> impl Iterator<Item = (&Shape, &ShapeRecord)> {
        self.shapes.repeated()
    }

    pub(crate) fn saved(&self) -> Vec<SavedShape> {
        self.repeated().map(|(shape, record)| SavedShape { shape: shape.clone(), record: record.clone() }).collect()
    }

    pub(crate) fn shapes(&self) -> usize {
        self.shapes.len()
    }
}

#[cfg(test)]
mod tests {
    use tropism_query::{PatternTerm, TriplePattern, Usage};

    use super::*;

    fn star(predicate: u64, constant: u64) -> JoinPattern {
        let triple = |predicate, far| TriplePattern {
            predicate: TermId::from_bits(predicate),
            ends: [PatternTerm::Variable(0), far],
        };
        let triples = vec![
            triple(1, PatternTerm::Constant(TermId::from_bits(constant))),
            triple(predicate, PatternTerm::Variable(1)),
        ];
        JoinPattern { triples, variables: vec![Usage::Read; 2], graphs: None }
    }

    fn monitor() -> ShapeMonitor {
        ShapeMonitor::new(Duration::from_secs(60), Moment::default(), Vec::new())
    }

    #[test]
    fn a_million_distinct_shapes_take_bounded_memory_and_push_out_no_hot_one() {
        let mut monitor = monitor();
        let hot = [(); 2].map(|()| monitor.observe(&star(2, 7), 1.0, &[]));
        (3..1_000_003).for_each(|predicate| _ = monitor.observe(&star(predicate, 7), 1.0, &[]));
        assert_eq!(monitor.shapes(), SegmentedLru::<Shape, ShapeRecord>::MAX_SEEN_ONCE + 1);
        assert_eq!(monitor.record(&hot[0]).unwrap().heat.queries, 2.0);
    }

    #[test]
    fn heat_halves_with_each_half_life() {
        let mut monitor = monitor();
        monitor.observe(&star(2, 7), 8.0, &[]);
        monitor.now.time = Duration::from_secs(120);
        let shape = monitor.observe(&star(2, 8), 1.0, &[]);
        let heat = monitor.record(&shape).unwrap().heat;
        assert_eq!((heat.queries, heat.seconds), (1.25, 3.0));
    }

    #[test]
    fn a_constant_stays_in_the_shape_only_while_it_dominates() {
        let mut monitor = monitor();
        let mut kept_after = |constants: &[u64]| {
            let shapes: Vec<Shape> =
                constants.iter().map(|constant| monitor.observe(&star(2, *constant), 1.0, &[])).collect();
            monitor.record(&shapes[0]).unwrap().pattern(&shapes[0]).triples[0].ends[1]
        };
        assert_eq!(kept_after(&[7, 7, 7, 7, 7, 7, 7, 7, 9, 7]), PatternTerm::Constant(TermId::from_bits(7)));
        assert_eq!(kept_after(&[8, 7, 9, 7, 7, 8]), PatternTerm::Constant(TermId::NONE));
    }
}
