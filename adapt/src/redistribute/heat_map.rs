//! The cluster's one heat map. The leader keeps it, from what each coordinator has seen.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use tropism_query::{Exchanged, Hop, Pattern};
use tropism_storage::{Result, Snapshot};

use super::{PatternIndex, Tree};
use crate::heat::{Heat, Now};
use crate::monitor::Monitor;
use crate::shape::Shape;

/// A shape is hot from its third recent query on, and a constant that all of those had narrows its replicas.
const HOT_QUERIES: u8 = 3;
/// Copying may take this many times as long as the shape has waited for exchanges so far.
const CREDIT: f64 = 100.0;
const SECONDS_PER_ROW: f64 = 200e-9;
/// How much of the average cost the newest query makes up.
const NEWEST: f64 = 0.25;
/// A shape that still exchanges is asked for again after this long. Until it is laid out anew, its routes are taken to
/// be on their way.
const ASK_AGAIN: Duration = Duration::from_millis(500);
const LAYOUT_LASTS: Duration = Duration::from_secs(30);
const MOST_TREES: NonZeroUsize = NonZeroUsize::new(512).unwrap();

/// One part of a query, and its share of what the query cost.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Sighting {
    pub pattern: Pattern,
    pub seconds: f64,
    pub exchanged: Exchanged,
}

/// A shape that has repeated.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Cost {
    pub heat: Heat,
    /// For each recent query.
    pub exchanged: Exchanged,
}

struct Laid {
    tree: Tree,
    at: Instant,
    asked: Option<Instant>,
}

pub(crate) struct HeatMap {
    monitor: Monitor,
    started: Instant,
    trees: LruCache<Shape, Laid>,
}

impl HeatMap {
    pub(crate) fn new(half_life: Duration) -> Self {
        Self {
            monitor: Monitor::new(half_life, Now::default(), Vec::new()),
            started: Instant::now(),
            trees: LruCache::sparse(MOST_TREES),
        }
    }

    /// Returns the shape if it exchanged anything.
    pub(super) fn observe(&mut self, Sighting { pattern, seconds, exchanged }: &Sighting) -> Option<Shape> {
        self.monitor.now = Now { time: self.started.elapsed(), queries: self.monitor.now.queries + 1 };
        let shape = self.monitor.observe(pattern, *seconds, &[]);
        let record = self.monitor.record_mut(&shape)?;
        let weight = NEWEST.max(1.0 / record.heat.queries);
        let mean = &mut record.exchanged;
        mean.bytes += weight * (exchanged.bytes - mean.bytes);
        mean.seconds += weight * (exchanged.seconds - mean.seconds);
        (exchanged.bytes > 0.0).then_some(shape)
    }

    /// The tree that the nodes should build for a shape, if it has earned one and they were not just asked.
    pub(super) fn earned(
        &mut self,
        shape: &Shape,
        snapshot: &Snapshot,
        share: f64,
        index: &PatternIndex,
    ) -> Result<Option<(Tree, Cost)>> {
        let Some(record) =
            self.monitor.record(shape).filter(|record| record.heat.queries > f64::from(HOT_QUERIES) - 0.5)
        else {
            return Ok(None);
        };
        let pattern = record.with_lead(shape, HOT_QUERIES);
        let cost = Cost { heat: record.heat, exchanged: record.exchanged };
        if self.trees.get(shape).is_none_or(|laid| laid.tree.pattern != pattern || laid.at.elapsed() > LAYOUT_LASTS) {
            self.trees.pop(shape);
            let coming: Vec<&Laid> = self
                .trees
                .iter()
                .map(|(_, laid)| laid)
                .filter(|laid| laid.asked.is_some() && laid.at.elapsed() < LAYOUT_LASTS)
                .collect();
            let is_built = |route: &[Hop]| {
                index.has(route) || coming.iter().any(|laid| laid.tree.routes.iter().any(|other| other == route))
            };
            let Some(tree) = Tree::of(pattern, snapshot, share, &is_built)? else { return Ok(None) };
            self.trees.put(shape.clone(), Laid { tree, at: Instant::now(), asked: None });
        }
        let is_due = |laid: &&mut Laid| {
            let is_earned = laid.tree.rows * SECONDS_PER_ROW <= CREDIT * cost.heat.queries * cost.exchanged.seconds;
            is_earned && laid.asked.is_none_or(|asked| asked.elapsed() > ASK_AGAIN)
        };
        Ok(self.trees.peek_mut(shape).filter(is_due).map(|laid| {
            laid.asked = Some(Instant::now());
            (laid.tree.clone(), cost.clone())
        }))
    }

    pub(super) fn repeated(&self) -> Vec<(Pattern, Cost)> {
        let now = Now { time: self.started.elapsed(), ..self.monitor.now };
        let costs = self.monitor.repeated().map(|(shape, record)| {
            (
                record.pattern(shape),
                Cost { heat: record.heat.at(now, self.monitor.half_life), exchanged: record.exchanged },
            )
        });
        costs.collect()
    }
}
