//! Replicas, from AdPart: copies of other nodes' rows around the core of a hot shape, so that it runs with no exchange.
//!
//! Coordinators send what they see to the leader's `heat_map`. For a shape that keeps exchanging, the leader lays out a
//! `tree` and asks every node for it. Each edge of the tree is one replica. Each node builds the replicas that its own
//! budget allows, and announces them to everyone's `pattern_index`. None of these `messages` needs to arrive or to
//! survive a failure: a shape that still exchanges is asked for again. `redistribution` drives all that on one node.
//!
//! A plan reads a replica through an *alias*, an id that takes the place of the predicate. So every operator can read
//! one, and tables of other kinds can be built on it.

mod builder;
mod definition;
mod heat_map;
mod messages;
mod pattern_index;
mod redistribution;
mod table;
mod tree;

use std::sync::Arc;

pub(crate) use definition::Replica;
pub(crate) use redistribution::Redistribution;
use table::ReplicaTable;
use tropism_query::{JoinPattern, PlanPart, Rewrite, Usage};
use tropism_storage::{Derived, Result, Row, Snapshot, Table, TermId, Version};

use crate::cluster::ReadView;
use crate::kind::{
    Advance, Anchor, BuildError, Describer, Effort, Estimate, Hotspot, Inputs, Kind, Outline, Patched, Proposal,
    RowVisitor, Tables,
};
use crate::options::Technique;
use crate::tree::Branch;

impl Kind for Replica {
    const NAME: &'static str = definition::NAME;
    const TECHNIQUES: &'static [Technique] = &[definition::REPLICAS];

    type Table = ReplicaTable;

    /// What to copy depends on all nodes' queries, so the leader proposes it, through [`Redistribution`].
    fn propose(_: Hotspot<'_>, _: &[Technique], _: &Snapshot) -> Option<Proposal<Self>> {
        None
    }

    fn estimate(&self, snapshot: &Snapshot, inputs: &Inputs, _: &mut Effort) -> Result<Estimate, BuildError> {
        ReplicaTable::estimate(self, snapshot, inputs)
    }

    fn predicates(&self) -> Vec<TermId> {
        self.route().iter().rev().map(|hop| hop.end.predicate).collect()
    }

    /// Its own rows come from the other nodes, and follow the cluster's log.
    fn inputs(&self) -> Vec<TermId> {
        Vec::from_iter(self.parent)
    }

    fn reads_peers(&self) -> bool {
        true
    }

    fn build(&self, view: &ReadView, inputs: &Inputs, effort: &mut Effort) -> Result<ReplicaTable, BuildError> {
        ReplicaTable::build(self, view, inputs, effort)
    }

    fn patch(
        &self,
        table: &ReplicaTable,
        advance: &Advance<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<ReplicaTable>, BuildError> {
        table.patch(self, advance, effort)
    }

    fn is_right_for(table: &ReplicaTable, version: Version, snapshot: &Snapshot) -> bool {
        table.is_right_for(version, snapshot)
    }

    fn anchor(&self) -> Option<Anchor> {
        Some(Anchor::of(self.route()))
    }

    fn rewrites(part: PlanPart<'_>, tables: &Tables<'_, Self>, rewrites: &mut Vec<Rewrite>) {
        match part {
            // The query's snapshot has the alias only if the replica is right for it, which the planner checks.
            PlanPart::LocalRoute(route) => {
                if let Some(id) = tables.id(Anchor::of(route), |replica| replica.has_route(route))
                    && let Some(alias) = route.last().and_then(|hop| hop.end.predicate.alias(id))
                {
                    rewrites.push(Rewrite::Alias { id, alias });
                }
            }
            PlanPart::ClusterRoute(route) if tables.catalog.is_everywhere(Anchor::of(route)) => {
                rewrites.push(Rewrite::Colocated);
            }
            _ => {}
        }
    }

    fn stands_in_for(&self) -> Option<TermId> {
        Some(self.hop.end.predicate)
    }

    fn aliased_table(table: &ReplicaTable) -> Option<Arc<Table>> {
        Some(Arc::clone(&table.rows))
    }

    fn stored(table: &ReplicaTable) -> Derived {
        Derived { tables: vec![Arc::clone(&table.rows)], sets: vec![table.keys.clone()], ..Derived::default() }
    }

    /// A replica is never saved.
    fn restore(&self, _: Derived) -> Option<ReplicaTable> {
        None
    }

    fn written(table: &ReplicaTable, snapshot: &Snapshot) -> Result<ReplicaTable> {
        table.written(snapshot)
    }

    /// The variable `?a` is the core. Only the ends of the last hop are columns.
    fn pattern(&self) -> JoinPattern {
        let mut pattern = JoinPattern { triples: Vec::new(), variables: vec![Usage::Read], graphs: None };
        for (near, hop) in (0..).zip(self.route()) {
            if let Some((last, earlier)) = pattern.variables.split_last_mut() {
                earlier.fill(Usage::Private);
                *last = Usage::Read;
            }
            Branch { constant: hop.constant, ..Branch::leaf(hop.end) }.add_to(&mut pattern, near, Usage::Read);
        }
        pattern
    }

    fn outline(&self, table: &ReplicaTable, snapshot: &Snapshot) -> Outline {
        // This node's shards have their share of the predicate's rows.
        let own = snapshot.table(self.hop.end.predicate);
        let out_of = own.map(|own| (own.rows() as f64 / snapshot.held().share()) as u64);
        Outline { form: "edge", rows: table.rows.rows(), out_of }
    }

    fn visit_rows(&self, table: &ReplicaTable, describer: &mut Describer<'_>, visitor: RowVisitor<'_>) -> Result<()> {
        let columns = |row: Row| if self.hop.constant.is_none() { vec![row.key, row.value] } else { vec![row.key] };
        describer.visit_run(table.rows.by(self.hop.end.side), columns, visitor)
    }
}
