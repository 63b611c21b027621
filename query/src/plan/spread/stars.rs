//! The stars of a join, and the traffic of joining them in some order.
//!
//! Shards are a fair sample of the subjects, so this node's statistics stand for the cluster's.

use tropism_storage::Side;

use crate::Result;
use crate::algebra::{QuadPattern, Var, VarOrTerm, VarSet};
use crate::context::Context;

/// Stands in for the quads of one term, and for a table on a node that holds no shard.
const NEIGHBOURS: f64 = 30.0;
const UNKNOWN_ROWS: f64 = 10_000.0;
/// A key that is broadcast costs as much as this many that are routed.
const BROADCAST: f64 = 3.0;
/// With more stars than this, the first is simply the smallest.
const MOST_COMPARED: usize = 12;

#[derive(Clone)]
struct Star {
    quads: Vec<QuadPattern>,
    rows: f64,
    /// How many terms each variable ranges over.
    domains: Vec<(Var, f64)>,
}

#[derive(Clone)]
pub(super) struct Stars {
    waiting: Vec<Star>,
    /// The domains of the stars that have been taken.
    joined: Vec<(Var, f64)>,
}

/// One pattern's table, in the whole cluster.
struct Statistics {
    rows: f64,
    distinct: [f64; 2],
    /// The rows that have the pattern's object, if that is a constant.
    matching: Option<f64>,
}

impl Statistics {
    fn of(quad: &QuadPattern, context: &Context<'_>) -> Result<Self> {
        let snapshot = context.snapshot;
        let object = quad.ends[1].term();
        let scale = 1.0 / snapshot.held().share();
        let Some(table) = quad.predicate.term().and_then(|predicate| snapshot.table(predicate)) else {
            let rows = match quad.predicate {
                _ if snapshot.held().is_empty() => UNKNOWN_ROWS,
                VarOrTerm::Var(_) => scale * (snapshot.quads() + 1) as f64,
                VarOrTerm::Term(_) => scale,
            };
            let subjects = if quad.predicate.var().is_some() { (rows / NEIGHBOURS).max(1.0) } else { rows };
            return Ok(Self { rows, distinct: [subjects; 2], matching: object.map(|_| NEIGHBOURS.min(subjects)) });
        };
        let rows = table.rows() as f64;
        let [subjects, objects] = Side::BOTH.map(|side| table.distinct(side).max(1) as f64);
        // Other nodes have new objects only as far as objects are rare.
        let distinct = [scale * subjects, objects * (1.0 + (scale - 1.0) * objects / rows)];
        let matching = object.map(|term| table.by(Side::Object).count(term)).transpose()?;
        Ok(Self { rows: scale * rows, distinct, matching: matching.map(|count| scale * (count as f64).max(0.5)) })
    }
}

impl Star {
    fn of(quads: Vec<QuadPattern>, context: &Context<'_>) -> Result<Self> {
        let mut subjects = f64::INFINITY;
        let mut per_subject = 1.0;
        let mut domains = Vec::new();
        for quad in &quads {
            let Statistics { rows, distinct, matching } = Statistics::of(quad, context)?;
            subjects = subjects.min(distinct[0]);
            per_subject *= matching.unwrap_or(rows) / distinct[0];
            domains.extend(quad.ends[1].var().map(|var| (var, distinct[1])));
            domains.extend(
                [quad.predicate].into_iter().chain(quad.graph).filter_map(VarOrTerm::var).map(|var| (var, NEIGHBOURS)),
            );
        }
        let subject = quads[0].ends[0].var();
        domains.extend(subject.map(|var| (var, subjects)));
        Ok(Self { quads, rows: subject.map_or(1.0, |_| subjects) * per_subject, domains })
    }

    fn subject(&self) -> VarOrTerm {
        self.quads[0].ends[0]
    }
}

impl Stars {
    pub(super) fn of(quads: &[QuadPattern], context: &Context<'_>) -> Result<Self> {
        let mut groups: Vec<Vec<QuadPattern>> = Vec::new();
        for quad in quads {
            match groups.iter_mut().find(|group| group[0].ends[0] == quad.ends[0]) {
                Some(group) => group.push(*quad),
                None => groups.push(vec![*quad]),
            }
        }
        Ok(Self {
            waiting: groups.into_iter().map(|quads| Star::of(quads, context)).collect::<Result<_>>()?,
            joined: Vec::new(),
        })
    }

    pub(super) fn position(&self, subject: VarOrTerm) -> Option<usize> {
        self.waiting.iter().position(|star| star.subject() == subject)
    }

    /// The rows that a star makes of each row that binds `bound`.
    fn fanout(&self, star: &Star, bound: &VarSet) -> f64 {
        let shared = star.domains.iter().filter(|(var, _)| bound.contains(*var));
        let before =
            |var: Var| self.joined.iter().filter(|(other, _)| *other == var).map(|(_, size)| *size).reduce(f64::min);
        shared.fold(star.rows, |rows, (var, size)| rows / before(*var).unwrap_or(1.0).max(*size))
    }

    /// The keys sent and the rows received, for each row.
    fn traffic(&self, star: &Star, bound: &VarSet, pin: Option<VarOrTerm>) -> f64 {
        match star.subject() {
            subject if Some(subject) == pin => 0.0,
            VarOrTerm::Var(var) if !bound.contains(var) => BROADCAST + self.fanout(star, bound),
            _ => 1.0 + self.fanout(star, bound),
        }
    }

    /// The star to join next, and its fanout. What it leaves counts too, since later stars pay for each row.
    pub(super) fn cheapest(&self, bound: &VarSet, pin: Option<VarOrTerm>) -> Option<(usize, f64)> {
        let later = (self.waiting.len() as f64 - 1.0) * BROADCAST;
        let cost = |star: &Star| self.traffic(star, bound, pin) + later * self.fanout(star, bound);
        let (index, star) = self.waiting.iter().enumerate().min_by(|a, b| cost(a.1).total_cmp(&cost(b.1)))?;
        Some((index, self.fanout(star, bound)))
    }

    /// The patterns of a star that is joined now, and its fanout.
    pub(super) fn take(&mut self, index: usize, bound: &VarSet) -> (Vec<QuadPattern>, f64) {
        let star = self.waiting.remove(index);
        let fanout = self.fanout(&star, bound);
        self.joined.extend(star.domains);
        (star.quads, fanout)
    }

    /// The subject to pin the rows to, and the rows of its star.
    pub(super) fn best_start(&self) -> Option<(VarOrTerm, f64)> {
        let total = |first: usize| {
            let mut stars = self.clone();
            let mut bound = VarSet::default();
            let pin = Some(self.waiting[first].subject());
            let mut next = Some(first);
            let mut rows = 1.0;
            let mut traffic = 0.0;
            while let Some(index) = next {
                traffic += rows * stars.traffic(&stars.waiting[index], &bound, pin);
                let (quads, fanout) = stars.take(index, &bound);
                bound.extend(quads.iter().flat_map(QuadPattern::vars));
                rows *= fanout;
                next = stars.cheapest(&bound, pin).map(|(index, _)| index);
            }
            traffic
        };
        let cost =
            |(index, star): (usize, &Star)| if self.waiting.len() > MOST_COMPARED { star.rows } else { total(index) };
        let (_, best) =
            self.waiting.iter().enumerate().map(|star| (cost(star), star.1)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((best.subject(), best.rows))
    }
}
