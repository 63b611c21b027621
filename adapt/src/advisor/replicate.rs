//! The advisor's part in redistribution: it reports to the leader, builds this node's replicas, and announces them.

use std::sync::Arc;
use std::time::Duration;

use tropism_query::{Hop, Usage};
use tropism_storage::Result;

use super::build::{Candidate, Demand};
use super::{Advisor, milliseconds, size};
use crate::Technique;
use crate::entry::{Entry, Ledger};
use crate::redistribute::{Cost, Note, RouteKey, Tree, route_key};
use crate::table::{Definition, Edge};

/// The replicas are announced this often even if they stay the same, for the nodes that missed it.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(1);

impl Advisor {
    /// Returns whether it built anything.
    pub(super) fn replicate(&mut self) -> Result<bool> {
        let before = self.last_id;
        let seen = std::mem::take(&mut self.sightings);
        let Some(roster) = self.shared.roster() else { return Ok(false) };
        if let Some(leader) = roster.leader.filter(|_| !seen.is_empty()) {
            self.shared.tell(&[leader], &Note::Seen(seen))?;
        }
        // One tree a round, so that what is seen meanwhile does not wait for the others.
        if let Some((tree, Cost { heat, exchanged })) = self.next_wanted() {
            let bytes = size(exchanged.bytes as u64);
            let time = milliseconds(exchanged.seconds);
            let reason =
                format!("its shape exchanged {bytes} and waited {time} in each of {:.0} recent queries", heat.queries);
            // Each node that takes part in a query has a hit on each replica.
            let is_on_one_node = tree.pattern.variables.get(tree.core as usize) == Some(&Usage::Given);
            let traffic =
                exchanged.bytes / tree.routes.len() as f64 * roster.share().filter(|_| !is_on_one_node).unwrap_or(1.0);
            self.build_tree(
                &tree,
                &Demand { heat: heat.as_of(self.now), credit: f64::MAX, reason },
                Ledger { traffic, ..Ledger::default() },
            );
        }
        let routes = self.routes();
        if routes != self.announced.0 || self.now.time >= self.announced.1 + ANNOUNCE_EVERY {
            self.shared.tell(&roster.all(), &Note::Have(roster.own, routes.clone()))?;
            self.announced = (routes, self.now.time);
        }
        Ok(self.last_id > before)
    }

    /// The one that saves the most time for the rows that it takes.
    fn next_wanted(&self) -> Option<(Tree, Cost)> {
        let mut wanted = self.shared.wanted.lock();
        let is_missing = |route: &Vec<Hop>| self.shared.catalog.replica(route).is_none();
        wanted.retain(|(tree, _)| {
            self.shared.options.techniques.contains(&Technique::Replicas) && tree.routes.iter().any(is_missing)
        });
        let merit = |(tree, cost): &(Tree, Cost)| cost.heat.queries * cost.exchanged.seconds / tree.rows.max(1.0);
        let best = (0..wanted.len()).max_by(|a, b| merit(&wanted[*a]).total_cmp(&merit(&wanted[*b])))?;
        Some(wanted.swap_remove(best))
    }

    fn routes(&self) -> Vec<RouteKey> {
        let ready = self.shared.catalog.replicas().into_iter().filter(|entry| entry.state().is_some());
        ready
            .filter_map(|entry| {
                if let Definition::Replica(edge) = &entry.definition { Some(route_key(&edge.route())) } else { None }
            })
            .collect()
    }

    /// `None` if this node lacks the replica that the route leads through.
    fn edge(&self, route: &[Hop]) -> Option<Definition> {
        let (&hop, before) = route.split_last()?;
        let parent = match before {
            [] => None,
            [first] if Hop::is_base(before) => Some(first.end.predicate),
            _ => Some(self.shared.catalog.replica(before)?.alias()?),
        };
        hop.end.predicate.alias(0).map(|_| Definition::Replica(Arc::new(Edge { before: before.to_vec(), hop, parent })))
    }

    /// Builds the edges that are missing, and returns the reasons why some still are.
    fn build_tree(&mut self, tree: &Tree, demand: &Demand, ledger: Ledger) -> Vec<String> {
        let ledger = Ledger { tree: Some((tree.pattern.clone(), tree.core)), ..ledger };
        let mut refusals = Vec::new();
        for route in &tree.routes {
            let snapshot = self.shared.basis().snapshot;
            let Some(candidate) =
                self.edge(route).and_then(|edge| self.rate(edge, demand, tree.routes.len(), &snapshot))
            else {
                continue;
            };
            let own: Vec<u64> =
                tree.routes.iter().filter_map(|route| Some(self.shared.catalog.replica(route)?.id)).collect();
            let Candidate { worth, .. } = candidate;
            let is_less = |entry: &Entry, other: f64| {
                if ledger.is_requested { other.is_finite() } else { Self::worth_less_than(worth)(entry, other) }
            };
            refusals.extend(
                self.build(candidate, ledger.clone(), |entry, worth| is_less(entry, worth) && !own.contains(&entry.id))
                    .err(),
            );
        }
        refusals
    }

    /// For an operator. It returns once the other nodes know of the replicas.
    pub(crate) fn build_trees(&mut self, trees: &[Tree], pin: bool) -> Result<Vec<String>> {
        self.take_reports();
        self.next_upkeep = Duration::ZERO;
        self.upkeep()?;
        let mut refusals = Vec::new();
        for tree in trees {
            refusals.extend(self.build_tree(
                tree,
                &self.request(Default::default()),
                Ledger { is_requested: true, ..Ledger::default() },
            ));
            for entry in tree
                .routes
                .iter()
                .filter_map(|route| self.shared.catalog.replica(route))
                .filter(|_| pin)
                .collect::<Vec<_>>()
            {
                self.set_pinned(&entry, true);
            }
        }
        if let Some(roster) = self.shared.roster() {
            self.shared.ask::<()>(&roster.all(), &Note::Have(roster.own, self.routes()))?;
        }
        Ok(refusals)
    }
}
