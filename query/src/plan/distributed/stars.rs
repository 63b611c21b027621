//! The stars of a join, and the traffic of joining them in some order.
//!
//! Shards are a fair sample of the subjects, so this node's statistics stand for the cluster's.

use std::rc::Rc;

use tropism_storage::{IdSet, Side, Snapshot};

use crate::algebra::{QuadPattern, Var, VarOrTerm, VarSet};
use crate::error::Result;
use crate::plan::cardinality::NEIGHBOURS;
use crate::plan::join_order::JoinCandidate;

/// Stands in for a table's rows on a node that holds no shard.
const UNKNOWN_ROWS: f64 = 10_000.0;
/// A key that is broadcast costs as much as this many that are routed.
const BROADCAST: f64 = 3.0;
/// With more stars than this, the first is simply the smallest.
const MAX_COMPARED: usize = 12;
/// With so many stars, a bad order costs more than a sample of each one's bitmaps does.
const MIN_SAMPLED: usize = 3;

/// One pattern's table, in the whole cluster.
struct PatternStatistics {
    rows: f64,
    subjects: f64,
    objects: f64,
    /// The rows that have the pattern's object, if that is a constant.
    matching: Option<f64>,
}

impl PatternStatistics {
    fn of(quad: &QuadPattern, snapshot: &Snapshot) -> Result<Self> {
        let object = quad.ends[1].term();
        let scale = 1.0 / snapshot.held().share();
        let Some(table) = quad.predicate.term().and_then(|predicate| snapshot.table(predicate)) else {
            let rows = match quad.predicate {
                _ if snapshot.held().is_empty() => UNKNOWN_ROWS,
                VarOrTerm::Var(_) => scale * (snapshot.quads() + 1) as f64,
                // Other nodes may have a few rows of a predicate that this one lacks.
                VarOrTerm::Term(_) => scale,
            };
            let terms = if quad.predicate.var().is_some() { (rows / NEIGHBOURS).max(1.0) } else { rows };
            return Ok(Self { rows, subjects: terms, objects: terms, matching: object.map(|_| NEIGHBOURS.min(terms)) });
        };
        let rows = table.rows() as f64;
        let subjects = table.distinct(Side::Subject).max(1) as f64;
        let objects = table.distinct(Side::Object).max(1) as f64;
        let matching = object.map(|term| table.by(Side::Object).count(term)).transpose()?;
        Ok(Self {
            rows: scale * rows,
            subjects: scale * subjects,
            // Other nodes have new objects only as far as objects are rare.
            objects: objects * (1.0 + (scale - 1.0) * objects / rows),
            // An object that this node lacks may still be on another.
            matching: matching.map(|count| scale * (count as f64).max(0.5)),
        })
    }
}

/// How many terms a variable ranges over in one pattern.
#[derive(Clone, Copy)]
struct DistinctTerms {
    var: Var,
    terms: f64,
}

/// The patterns on one subject.
#[derive(Clone)]
struct Star {
    /// These are shared, since each order that is weighed takes a copy of every star.
    quads: Rc<[QuadPattern]>,
    rows: f64,
    domains: Rc<[DistinctTerms]>,
}

impl Star {
    fn of(quads: Vec<QuadPattern>, snapshot: &Snapshot) -> Result<Self> {
        // The subjects of the rarest predicate are taken to have all the others too.
        let mut subjects = f64::INFINITY;
        let mut per_subject = 1.0;
        let mut domains = Vec::new();
        for quad in &quads {
            let statistics = PatternStatistics::of(quad, snapshot)?;
            subjects = subjects.min(statistics.subjects);
            per_subject *= statistics.matching.unwrap_or(statistics.rows) / statistics.subjects;
            domains.extend(quad.ends[1].var().map(|var| DistinctTerms { var, terms: statistics.objects }));
            let unknown = [quad.predicate].into_iter().chain(quad.graph).filter_map(VarOrTerm::var);
            domains.extend(unknown.map(|var| DistinctTerms { var, terms: NEIGHBOURS }));
        }
        let mut rows = per_subject;
        if let VarOrTerm::Var(var) = quads[0].ends[0] {
            domains.push(DistinctTerms { var, terms: subjects });
            rows *= subjects;
        }
        Ok(Self { quads: quads.into(), rows, domains: domains.into() })
    }

    /// Of the subjects of its rarest predicate, the share that has the others too. Patterns with a constant object are
    /// left out, since their rows are counted.
    fn overlap(&self, snapshot: &Snapshot) -> Result<f64> {
        let open = self.quads.iter().filter(|quad| quad.ends.iter().all(|end| end.var().is_some()));
        let tables = Vec::from_iter(open.filter_map(|quad| snapshot.table(quad.predicate.term()?)));
        if tables.len() < 2 {
            return Ok(1.0);
        }
        let sets = tables.iter().map(|table| table.terms(Side::Subject)).collect::<Result<Vec<_>, _>>()?;
        let sets = Vec::from_iter(sets.iter().map(|set| &**set));
        let fewest = sets.iter().map(|set| set.len()).min().unwrap_or_default().max(1);
        // Where this node has no such subject, another may.
        Ok(IdSet::estimate_intersection(&sets).max(0.5) / fewest as f64)
    }

    fn subject(&self) -> VarOrTerm {
        self.quads[0].ends[0]
    }
}

/// A star whose turn has come.
pub(super) struct JoinedStar {
    pub quads: Rc<[QuadPattern]>,
    pub fanout: f64,
}

/// The star that a join should start with.
pub(super) struct FirstStar {
    pub subject: VarOrTerm,
    pub rows: f64,
}

/// The stars of a join that have not been planned yet.
#[derive(Clone)]
pub(super) struct StarQueue {
    waiting: Vec<Star>,
    /// The domains of the stars that have been taken.
    joined: Vec<DistinctTerms>,
}

impl StarQueue {
    pub(super) fn of(quads: &[QuadPattern], snapshot: &Snapshot) -> Result<Self> {
        let mut groups: Vec<Vec<QuadPattern>> = Vec::new();
        for quad in quads {
            match groups.iter_mut().find(|group| group[0].ends[0] == quad.ends[0]) {
                Some(group) => group.push(*quad),
                None => groups.push(vec![*quad]),
            }
        }
        let mut waiting = groups.into_iter().map(|quads| Star::of(quads, snapshot)).collect::<Result<Vec<_>>>()?;
        if waiting.len() >= MIN_SAMPLED {
            for star in &mut waiting {
                star.rows *= star.overlap(snapshot)?;
            }
        }
        Ok(Self { waiting, joined: Vec::new() })
    }

    pub(super) fn position(&self, subject: VarOrTerm) -> Option<usize> {
        self.waiting.iter().position(|star| star.subject() == subject)
    }

    /// The rows that a star makes of each row that binds `bound`.
    fn fanout(&self, star: &Star, bound: &VarSet) -> f64 {
        let mut rows = star.rows;
        for domain in star.domains.iter().filter(|domain| bound.contains(domain.var)) {
            // The textbook's selectivity of an equijoin: one over the larger side's number of distinct terms.
            let earlier = self.joined.iter().filter(|other| other.var == domain.var).map(|other| other.terms);
            rows /= earlier.reduce(f64::min).unwrap_or(1.0).max(domain.terms);
        }
        rows
    }

    /// The keys sent and the rows received, for each row.
    fn traffic(&self, star: &Star, bound: &VarSet, pin: Option<VarOrTerm>) -> f64 {
        match star.subject() {
            subject if Some(subject) == pin => 0.0,
            VarOrTerm::Var(var) if !bound.contains(var) => BROADCAST + self.fanout(star, bound),
            _ => 1.0 + self.fanout(star, bound),
        }
    }

    /// The star to join next. The rows that it leaves count too, since later stars pay for each.
    pub(super) fn cheapest(&self, bound: &VarSet, pin: Option<VarOrTerm>) -> Option<JoinCandidate> {
        let later = (self.waiting.len() as f64 - 1.0) * BROADCAST;
        let cost = |star: &Star| self.traffic(star, bound, pin) + later * self.fanout(star, bound);
        let (index, star) = self.waiting.iter().enumerate().min_by(|(_, a), (_, b)| cost(a).total_cmp(&cost(b)))?;
        Some(JoinCandidate { index, fanout: self.fanout(star, bound) })
    }

    pub(super) fn take(&mut self, index: usize, bound: &VarSet) -> JoinedStar {
        let star = self.waiting.remove(index);
        let fanout = self.fanout(&star, bound);
        self.joined.extend_from_slice(&star.domains);
        JoinedStar { quads: star.quads, fanout }
    }

    /// The star whose subject, as the pin, leaves the least traffic.
    pub(super) fn best_start(&self) -> Option<FirstStar> {
        let is_compared = (2..=MAX_COMPARED).contains(&self.waiting.len());
        let costs = self.waiting.iter().enumerate().map(|(index, star)| {
            let cost = if is_compared { self.traffic_from(index) } else { star.rows };
            (star, cost)
        });
        let (best, _) = costs.min_by(|(_, a), (_, b)| a.total_cmp(b))?;
        Some(FirstStar { subject: best.subject(), rows: best.rows })
    }

    /// The traffic of the whole join, if it is pinned to the star at `first` and takes the others greedily.
    fn traffic_from(&self, first: usize) -> f64 {
        let pin = Some(self.waiting[first].subject());
        let mut stars = self.clone();
        let mut bound = VarSet::default();
        let mut rows = 1.0;
        let mut traffic = 0.0;
        let mut next = Some(first);
        while let Some(index) = next {
            traffic += rows * stars.traffic(&stars.waiting[index], &bound, pin);
            let joined = stars.take(index, &bound);
            bound.extend(joined.quads.iter().flat_map(QuadPattern::vars));
            rows *= joined.fanout;
            next = stars.cheapest(&bound, pin).map(|star| star.index);
        }
        traffic
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::distributed::patterns::{first_join, quads_of};
    use crate::plan::testing::{people, variable};
    use crate::testing::parsed;

    /// The variables are numbered in the order of their names.
    fn stars_of(pattern: &str) -> StarQueue {
        let store = people();
        let node = parsed(&format!("ASK {{ {pattern} }}")).lower(&store.context()).unwrap().node;
        StarQueue::of(&quads_of(first_join(&node).unwrap()), &store.snapshot).unwrap()
    }

    #[test]
    fn a_join_is_pinned_where_keys_can_be_routed_unless_another_star_is_far_smaller() {
        let pin = |pattern: &str| stars_of(pattern).best_start().unwrap().subject;
        assert_eq!(pin("?a :knows ?b . ?b :knows ?c"), variable(0));
        assert_eq!(pin("?a :knows ?b . ?b :wrote ?book"), variable(1));
    }

    #[test]
    fn a_star_s_fanout_is_its_rows_for_one_key() {
        let mut stars = stars_of("?a :wrote ?book . ?b :knows ?c ; :age ?n");
        assert_eq!(stars.take(0, &VarSet::default()).fanout, 2.0);
        let star = stars.take(0, &VarSet::from_iter([Var(1)]));
        assert_eq!((star.quads.len(), star.fanout), (2, 4.0));
    }
}
