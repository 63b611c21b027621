//! The shapes and joins of recent queries, in bounded memory.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use tropism_query::{End, Exchanged, Node, Pattern};
use tropism_storage::{Side, TermId};

use crate::heat::{Heat, Now};
use crate::shape::Shape;

/// Shapes that were seen once have a list of their own, so that a flood of them pushes out no shape that repeats.
const MOST_SEEN_ONCE: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const MOST_REPEATED: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const MOST_JOINS: NonZeroUsize = NonZeroUsize::new(1 << 15).unwrap();
/// A constant dominates once it leads all others together by this many sightings. A miss costs it `MISS` of them, so
/// it stays ahead only with more than four fifths of the queries.
const DOMINANT_LEAD: u8 = 4;
const MISS: u8 = 4;
const LONGEST_LEAD: u8 = 32;

#[derive(Clone, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Record {
    pub heat: Heat,
    /// For each constant of the shape, the term in the lead and by how much.
    leaders: Vec<(TermId, u8)>,
    /// The derived tables in its last plan.
    pub used: Vec<u64>,
    /// In the cluster's heat map, what its recent queries have each spent on exchange.
    pub exchanged: Exchanged,
}

impl Record {
    /// The shape with its dominant constants.
    pub(crate) fn pattern(&self, shape: &Shape) -> Pattern {
        self.with_lead(shape, DOMINANT_LEAD)
    }

    /// The shape with the constants that lead by so many sightings.
    pub(crate) fn with_lead(&self, shape: &Shape, least: u8) -> Pattern {
        shape.with(self.leaders.iter().map(|(term, lead)| if *lead >= least { *term } else { TermId::NONE }))
    }

    fn vote(&mut self, constants: &[TermId]) {
        self.leaders.resize(constants.len(), (TermId::NONE, 0));
        for ((leader, lead), &term) in self.leaders.iter_mut().zip(constants) {
            // A term that the store lacks has an id only within its query.
            let term = if term.as_local().is_some() { TermId::NONE } else { term };
            (*leader, *lead) = match *lead {
                lead if *leader == term => (term, (lead + 1).min(LONGEST_LEAD)),
                lead if lead > MISS => (*leader, lead - MISS),
                _ => (term, 1),
            };
        }
    }
}

/// Two ends that share a variable: the one that a semi-join would reduce, and the other.
pub(crate) type Join = (End, End);

pub(crate) struct Monitor {
    pub half_life: Duration,
    pub now: Now,
    seen_once: LruCache<Shape, Record>,
    repeated: LruCache<Shape, Record>,
    joins: LruCache<Join, Heat>,
}

/// The joins between a pattern's triples that have two variables each.
pub(crate) fn joins(pattern: &Pattern) -> Vec<Join> {
    let open = pattern.triples.iter().filter(|triple| triple.ends.iter().all(|end| matches!(end, Node::Variable(_))));
    let ends: Vec<(Node, End)> = open
        .flat_map(|triple| {
            Side::BOTH.map(|side| (triple.ends[side as usize], End { predicate: triple.predicate, side }))
        })
        .collect();
    let pairs =
        ends.iter().flat_map(|a| ends.iter().filter(move |b| a.0 == b.0 && a.1 != b.1).map(move |b| (a.1, b.1)));
    let mut joins: Vec<Join> = pairs.collect();
    joins.sort_unstable();
    joins.dedup();
    joins
}

/// The shapes of some patterns, each with the constants that dominate among them.
pub(crate) fn commonest_first(patterns: &[Pattern]) -> Vec<(Shape, Pattern)> {
    let mut shapes = foldhash::HashMap::<Shape, Record>::default();
    for (shape, constants) in patterns.iter().map(Shape::of) {
        let record = shapes.entry(shape).or_default();
        record.vote(&constants);
        record.heat.queries += 1.0;
    }
    let mut shapes: Vec<_> =
        shapes.into_iter().map(|(shape, record)| (record.heat.queries, record.pattern(&shape), shape)).collect();
    shapes.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.triples.cmp(&b.1.triples)));
    shapes.into_iter().map(|(_, pattern, shape)| (shape, pattern)).collect()
}

impl Monitor {
    pub(crate) fn new(half_life: Duration, now: Now, repeated: Vec<(Shape, Record)>) -> Self {
        let mut monitor = Self {
            half_life,
            now,
            seen_once: LruCache::sparse(MOST_SEEN_ONCE),
            repeated: LruCache::sparse(MOST_REPEATED),
            joins: LruCache::sparse(MOST_JOINS),
        };
        repeated.into_iter().rev().for_each(|(shape, record)| _ = monitor.repeated.put(shape, record));
        monitor
    }

    /// Counts one pattern of a query, and returns its shape.
    pub(crate) fn observe(&mut self, pattern: &Pattern, seconds: f64, used: &[u64]) -> Shape {
        let (shape, constants) = Shape::of(pattern);
        let known = self.repeated.pop(&shape).or_else(|| self.seen_once.pop(&shape));
        let list = if known.is_some() { &mut self.repeated } else { &mut self.seen_once };
        let mut record = known.unwrap_or_default();
        record.heat.add(seconds, self.now, self.half_life);
        record.vote(&constants);
        used.clone_into(&mut record.used);
        list.put(shape.clone(), record);
        shape
    }

    /// Gives each join of a pattern its part of the time, and returns them.
    pub(crate) fn observe_joins(&mut self, pattern: &Pattern, seconds: f64) -> Vec<Join> {
        let joins = joins(pattern);
        for join in &joins {
            self.joins.get_or_insert_mut(*join, Heat::default).add(
                seconds / joins.len() as f64,
                self.now,
                self.half_life,
            );
        }
        joins
    }

    pub(crate) fn join_heat(&self, join: Join) -> Heat {
        self.joins.peek(&join).map_or(Heat::default(), |heat| heat.at(self.now, self.half_life))
    }

    pub(crate) fn record(&self, shape: &Shape) -> Option<&Record> {
        self.repeated.peek(shape).or_else(|| self.seen_once.peek(shape))
    }

    pub(crate) fn record_mut(&mut self, shape: &Shape) -> Option<&mut Record> {
        self.repeated.peek_mut(shape).or_else(|| self.seen_once.peek_mut(shape))
    }

    /// The shapes that have been seen more than once, the latest first.
    pub(crate) fn repeated(&self) -> impl Iterator<Item = (&Shape, &Record)> {
        self.repeated.iter()
    }

    pub(crate) fn shapes(&self) -> usize {
        self.seen_once.len() + self.repeated.len()
    }
}

#[cfg(test)]
mod tests {
    use tropism_query::{Triple, Usage};

    use super::*;

    fn star(predicate: u64, constant: u64) -> Pattern {
        let triple =
            |predicate, far| Triple { predicate: TermId::from_bits(predicate), ends: [Node::Variable(0), far] };
        let triples =
            vec![triple(1, Node::Constant(TermId::from_bits(constant))), triple(predicate, Node::Variable(1))];
        Pattern { triples, variables: vec![Usage::Read; 2], graphs: None }
    }

    fn monitor() -> Monitor {
        Monitor::new(Duration::from_secs(60), Now::default(), Vec::new())
    }

    #[test]
    fn a_million_distinct_shapes_take_bounded_memory_and_push_out_no_hot_one() {
        let mut monitor = monitor();
        let hot = [(); 2].map(|()| monitor.observe(&star(2, 7), 1.0, &[]));
        (3..1_000_003).for_each(|predicate| _ = monitor.observe(&star(predicate, 7), 1.0, &[]));
        assert_eq!(monitor.shapes(), MOST_SEEN_ONCE.get() + 1);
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
        assert_eq!(kept_after(&[7, 7, 7, 7, 7, 7, 7, 7, 9, 7]), Node::Constant(TermId::from_bits(7)));
        assert_eq!(kept_after(&[8, 7, 9, 7, 7, 8]), Node::Constant(TermId::NONE));
    }
}
