//! The cluster's one heat map. The leader keeps it, from what each coordinator has seen.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::{ExchangeCost, Hop, JoinPattern};
use tropism_storage::{Result, Snapshot};

use super::tree::RedistributionTree;
use crate::workload::{Heat, Moment, Shape, ShapeMonitor};

/// A constant that all of a shape's first three queries had narrows its replicas.
const NARROWING_LEAD: u8 = 3;
/// Copying may take this many times as long as the shape has waited for exchanges so far.
const CREDIT: f64 = 100.0;
const SECONDS_PER_ROW: f64 = 200e-9;
/// How much of the average cost the newest query makes up.
const NEWEST: f64 = 0.25;
/// A shape that still exchanges is asked for again after this long. Until it is laid out anew, its routes are taken to
/// be on their way.
const ASK_AGAIN: Duration = Duration::from_millis(500);
const LAYOUT_LASTS: Duration = Duration::from_secs(30);
const MAX_TREES: NonZeroUsize = NonZeroUsize::new(512).unwrap();

/// One part of a query, and its share of what the query cost.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub pattern: JoinPattern,
    pub seconds: f64,
    pub exchanged: ExchangeCost,
}

/// What a shape that has repeated costs the cluster.
#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
pub(super) struct ShapeCost {
    pub heat: Heat,
    /// For each recent query.
    pub exchanged: ExchangeCost,
}

/// A line of the heat map.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct ExchangingShape {
    pub pattern: JoinPattern,
    pub cost: ShapeCost,
}

/// A tree that a shape has earned.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct WantedTree {
    pub tree: RedistributionTree,
    pub cost: ShapeCost,
}

/// A tree that is remembered, since laying it out samples every predicate.
struct PlannedTree {
    tree: RedistributionTree,
    planned: Instant,
    /// When the nodes were last asked for it.
    asked: Option<Instant>,
}

pub(super) struct HeatMap {
    monitor: ShapeMonitor,
    started: Instant,
    trees: LruCache<Shape, PlannedTree>,
}

impl HeatMap {
    pub(super) fn new(half_life: Duration) -> Self {
        Self {
            monitor: ShapeMonitor::new(half_life, Moment::default(), Vec::new()),
            started: Instant::now(),
            trees: LruCache::sparse(MAX_TREES),
        }
    }

    /// Returns the shape if it exchanged anything.
    pub(super) fn observe(&mut self, Sighting { pattern, seconds, exchanged }: &Sighting) -> Option<Shape> {
        self.monitor.now = Moment { time: self.started.elapsed(), queries: self.monitor.now.queries + 1 };
        let shape = self.monitor.observe(pattern, *seconds, &[]);
        let record = self.monitor.record_mut(&shape)?;
        // A plain mean of the first few queries, and a moving one after that.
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
        is_everywhere: impl Fn(&[Hop]) -> bool,
    ) -> Result<Option<WantedTree>> {
        let Some(record) = self.monitor.record(shape).filter(|record| record.heat.is_hot()) else { return Ok(None) };
        let pattern = record.with_lead(shape, NARROWING_LEAD);
        let cost = ShapeCost { heat: record.heat, exchanged: record.exchanged };
        let is_recent = |known: &PlannedTree| known.planned.elapsed() < LAYOUT_LASTS;
        if !self.trees.get(shape).is_some_and(|known| known.tree.pattern == pattern && is_recent(known)) {
            self.trees.pop(shape);
            // A route that another shape has asked for costs this one nothing, which draws shapes to shared cores.
            let others = self.trees.iter().map(|(_, known)| known);
            let coming: Vec<_> = others.filter(|known| known.asked.is_some() && is_recent(known)).collect();
            let is_built = |route: &[Hop]| is_everywhere(route) || coming.iter().any(|known| known.tree.has(route));
            let Some(tree) = RedistributionTree::of(pattern, snapshot, share, &is_built)? else { return Ok(None) };
            self.trees.put(shape.clone(), PlannedTree { tree, planned: Instant::now(), asked: None });
        }
        let Some(known) = self.trees.peek_mut(shape) else { return Ok(None) };
        let is_earned = known.tree.rows * SECONDS_PER_ROW <= CREDIT * cost.heat.queries * cost.exchanged.seconds;
        if !is_earned || known.asked.is_some_and(|asked| asked.elapsed() <= ASK_AGAIN) {
            return Ok(None);
        }
        known.asked = Some(Instant::now());
        Ok(Some(WantedTree { tree: known.tree.clone(), cost }))
    }

    pub(super) fn repeated(&self) -> Vec<ExchangingShape> {
        let now = Moment { time: self.started.elapsed(), ..self.monitor.now };
        let shapes = self.monitor.repeated().map(|(shape, record)| {
            let heat = record.heat.at(now, self.monitor.half_life);
            ExchangingShape { pattern: record.pattern(shape), cost: ShapeCost { heat, exchanged: record.exchanged } }
        });
        shapes.collect()
    }
}
