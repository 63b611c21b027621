//! One node's part in redistribution: it reports to the leader, builds what the leader asks for, and announces that.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tropism_query::{ExchangeCost, Hop, JoinPattern, QueryReport, Usage};
use tropism_storage::{Result, WireFormat};

use super::builder::TreeBuilder;
use super::definition::{NAME, REPLICAS, Replica};
use super::heat_map::{ExchangingShape, HeatMap, ShapeCost, Sighting, WantedTree};
use super::messages::{ReplicaMessage, ReplicaUsage};
use super::pattern_index::PatternIndex;
use super::tree::RedistributionTree;
use crate::advisor::{
    Advisor, BuildRequest, Built, ClusterPolicy, Demand, Environment, Messenger, Steering, TableManager, milliseconds,
    size,
};
use crate::catalog::CatalogEntry;
use crate::cluster::Roster;
use crate::info::{NodeInfo, ReplicaInfo, ShapeInfo, TableInfo};
use crate::kind::{Anchor, Definition, Describer, variable_name};
use crate::workload::{Heat, commonest_first};

/// Trees beyond this many that wait for the advisor are dropped. They are asked for again.
const MAX_WANTED: usize = 256;
/// The replicas are announced this often even if they stay the same, for the nodes that missed it.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(1);

/// What the other nodes were last told of this one's replicas.
#[derive(Default)]
struct Announcement {
    routes: Vec<Anchor>,
    at: Duration,
}

pub(crate) struct Redistribution {
    environment: Arc<Environment>,
    messenger: Messenger,
    builder: TreeBuilder,
    /// What the leader has yet to hear of.
    sightings: Mutex<Vec<Sighting>>,
    /// It is fed while this node leads the cluster.
    heat_map: Mutex<HeatMap>,
    /// The trees that the leader has asked for.
    wanted: Mutex<Vec<WantedTree>>,
    pattern_index: Mutex<PatternIndex>,
    announced: Mutex<Announcement>,
}

/// A pattern from another node is checked before its variables are used as indexes.
fn is_well_formed(pattern: &JoinPattern) -> bool {
    let mut variables = pattern.triples.iter().flat_map(|triple| triple.ends).filter_map(|end| end.variable());
    variables.all(|variable| variable < pattern.variables.len())
}

/// The route of an entry that is a replica.
fn route_of(entry: &CatalogEntry) -> Option<Anchor> {
    entry.definition.downcast().map(|replica: &Replica| Anchor::of(replica.route()))
}

impl Redistribution {
    pub(crate) fn start(environment: &Arc<Environment>) -> Box<dyn ClusterPolicy> {
        Box::new(Self {
            environment: Arc::clone(environment),
            messenger: Messenger::new(environment, NAME),
            builder: TreeBuilder::new(Arc::clone(&environment.catalog)),
            sightings: Mutex::default(),
            heat_map: Mutex::new(HeatMap::new(environment.options.half_life)),
            wanted: Mutex::default(),
            pattern_index: Mutex::default(),
            announced: Mutex::default(),
        })
    }

    fn is_allowed(&self) -> bool {
        self.environment.options.techniques.contains(&REPLICAS)
    }

    fn is_everywhere(&self, route: &[Hop]) -> bool {
        self.environment.catalog.is_everywhere(Anchor::of(route))
    }

    /// The routes of the replicas that queries can read.
    fn ready_routes(&self) -> Vec<Anchor> {
        let aliased = self.environment.catalog.aliased();
        aliased.iter().filter(|entry| entry.current().is_some()).filter_map(|entry| route_of(entry)).collect()
    }

    /// On the leader: heats the shapes that a coordinator has seen, and asks for the trees that they have earned.
    fn heat(&self, sightings: &[Sighting], roster: &Roster) -> Result<()> {
        let mut heat_map = self.heat_map.lock();
        let snapshot = self.environment.store.snapshot();
        let sound = sightings.iter().filter(|sighting| is_well_formed(&sighting.pattern));
        let exchanging: Vec<_> = sound.filter_map(|sighting| heat_map.observe(sighting)).collect();
        let Some(share) = roster.largest_share().filter(|_| self.is_allowed()) else { return Ok(()) };
        let mut wanted = Vec::new();
        for shape in exchanging {
            wanted.extend(heat_map.earned(&shape, &snapshot, share, |route| self.is_everywhere(route))?);
        }
        if wanted.is_empty() {
            Ok(())
        } else {
            self.messenger.tell(&roster.exchanging(), &ReplicaMessage::Wanted(wanted))
        }
    }

    fn enqueue(&self, trees: Vec<WantedTree>) {
        let mut wanted = self.wanted.lock();
        // A later layout of a shape replaces the one that still waits.
        wanted.retain(|old| trees.iter().all(|new| new.tree.pattern != old.tree.pattern));
        wanted.extend(trees);
        wanted.truncate(MAX_WANTED);
        self.environment.wake();
    }

    /// The one that saves the most time for the rows that it takes.
    fn next_wanted(&self) -> Option<WantedTree> {
        let mut wanted = self.wanted.lock();
        wanted.retain(|WantedTree { tree, .. }| self.is_allowed() && self.builder.ids(tree).len() < tree.routes.len());
        let merit =
            |WantedTree { tree, cost }: &WantedTree| cost.heat.queries * cost.exchanged.seconds / tree.rows.max(1.0);
        let best = (0..wanted.len()).max_by(|a, b| merit(&wanted[*a]).total_cmp(&merit(&wanted[*b])))?;
        Some(wanted.swap_remove(best))
    }

    fn build_wanted(&self, WantedTree { tree, cost }: WantedTree, roster: &Roster, manager: &mut TableManager) {
        let ShapeCost { heat, exchanged } = cost;
        let bytes = size(exchanged.bytes as u64);
        let time = milliseconds(exchanged.seconds);
        let reason =
            format!("its shape exchanged {bytes} and waited {time} in each of {:.0} recent queries", heat.queries);
        // Each node that takes part in a query has a hit on each replica, so the saving is shared among them.
        let is_on_one_node = tree.pattern.variables.get(tree.core as usize) == Some(&Usage::Given);
        let share = if is_on_one_node { 1.0 } else { roster.largest_share().unwrap_or(1.0) };
        let bytes_per_hit = exchanged.bytes / tree.routes.len() as f64 * share;
        let demand = Demand::earned_elsewhere(heat.as_of(manager.now()), reason);
        // The history has the reasons for what is refused.
        self.builder.build(&tree, &demand, bytes_per_hit, manager);
    }

    /// For an operator. It returns the refusals, once the other nodes know of the replicas.
    fn build_now(&self, trees: &[RedistributionTree], pin: bool, advisor: &mut Advisor) -> Result<Vec<String>> {
        let manager = advisor.caught_up()?;
        let mut refusals = Vec::new();
        for tree in trees {
            let demand = Demand::requested(Heat::default(), manager.now());
            refusals.extend(self.builder.build(tree, &demand, 0.0, manager));
            if pin {
                self.builder.ids(tree).into_iter().for_each(|id| manager.set_pinned(id, true));
            }
        }
        if let Some(roster) = self.environment.roster() {
            let announcement = ReplicaMessage::Announce { node: roster.own, routes: self.ready_routes() };
            self.messenger.ask::<()>(&roster.all(), &announcement)?;
        }
        Ok(refusals)
    }

    fn usage(&self) -> Vec<ReplicaUsage> {
        let snapshot = self.environment.store.snapshot();
        let usage_of = |entry: &Arc<CatalogEntry>| {
            let route = route_of(entry)?;
            let hits = entry.hits();
            let bytes_per_hit = self.builder.provenance(route).map_or(0.0, |provenance| provenance.bytes_per_hit);
            let rows = entry.content().outline(&snapshot).rows;
            Some(ReplicaUsage { route, rows, bytes: entry.bytes(), hits, saved_bytes: hits as f64 * bytes_per_hit })
        };
        self.environment.catalog.aliased().iter().filter_map(usage_of).collect()
    }
}

impl ClusterPolicy for Redistribution {
    fn kind(&self) -> &'static str {
        NAME
    }

    fn observe(&self, QueryReport { spread, elapsed, exchanged, .. }: &QueryReport) {
        // The parts of a query share its cost equally.
        let part = 1.0 / spread.len() as f64;
        let seconds = part * elapsed.as_secs_f64();
        let exchanged = ExchangeCost { bytes: part * exchanged.bytes, seconds: part * exchanged.seconds };
        let sightings = spread.iter().map(|pattern| Sighting { pattern: pattern.clone(), seconds, exchanged });
        self.sightings.lock().extend(sightings);
    }

    fn has_work(&self) -> bool {
        !self.wanted.lock().is_empty()
    }

    fn abandon_work(&self) {
        self.wanted.lock().clear();
    }

    fn round(&self, manager: &mut TableManager) -> Result<()> {
        let seen = std::mem::take(&mut *self.sightings.lock());
        let Some(roster) = self.environment.roster() else { return Ok(()) };
        if let Some(leader) = roster.leader
            && !seen.is_empty()
        {
            self.messenger.tell(&[leader], &ReplicaMessage::Seen(seen))?;
        }
        // One tree a round, so that what is seen meanwhile does not wait for the others.
        if let Some(wanted) = self.next_wanted() {
            self.build_wanted(wanted, &roster, manager);
        }
        let routes = self.ready_routes();
        let now = manager.now().time;
        let mut announced = self.announced.lock();
        if routes != announced.routes || now >= announced.at + ANNOUNCE_EVERY {
            self.messenger
                .tell(&roster.all(), &ReplicaMessage::Announce { node: roster.own, routes: routes.clone() })?;
            *announced = Announcement { routes, at: now };
        }
        Ok(())
    }

    fn answer(&self, message: &[u8], roster: &Roster, advisor: &Mutex<Advisor>) -> Result<Vec<u8>> {
        match ReplicaMessage::from_wire(message)? {
            ReplicaMessage::Seen(sightings) => self.heat(&sightings, roster)?.to_wire(),
            ReplicaMessage::ListShapes => self.heat_map.lock().repeated().to_wire(),
            ReplicaMessage::Wanted(trees) => {
                self.enqueue(trees);
                ().to_wire()
            }
            ReplicaMessage::Build { trees, pin } => self.build_now(&trees, pin, &mut advisor.lock())?.to_wire(),
            ReplicaMessage::Announce { node, routes } => {
                // The lock is held until the catalog has the result, so that a later one is not overwritten.
                let mut index = self.pattern_index.lock();
                self.environment.catalog.set_everywhere(index.announce(node, &routes, &roster.exchanging()));
                ().to_wire()
            }
            ReplicaMessage::ListReplicas => self.usage().to_wire(),
            ReplicaMessage::Steer { route, steering } => {
                if let Some(entry) = self.builder.entry(&route) {
                    advisor.lock().steer(&entry, steering)?;
                }
                ().to_wire()
            }
        }
    }

    fn build_requested(&self, request: &BuildRequest) -> Result<Built> {
        let mut built = Built::default();
        let is_allowed = request.techniques.as_ref().map_or(self.is_allowed(), |given| given.contains(&REPLICAS));
        let Some(roster) = self.environment.roster().filter(|_| is_allowed) else { return Ok(built) };
        let Some(share) = roster.largest_share() else { return Ok(built) };
        let mut trees = Vec::<RedistributionTree>::new();
        for counted in commonest_first(&request.patterns) {
            let is_built = |route: &[Hop]| self.is_everywhere(route) || trees.iter().any(|tree| tree.has(route));
            trees.extend(RedistributionTree::of(
                counted.pattern,
                &self.environment.store.snapshot(),
                share,
                &is_built,
            )?);
        }
        let message = ReplicaMessage::Build { trees: trees.clone(), pin: request.pin };
        for reply in self.messenger.ask::<Vec<String>>(&roster.exchanging(), &message)? {
            built.refusals.extend(reply.answer.iter().map(|reason| format!("on node {}, {reason}", reply.node)));
        }
        built.tables.extend(trees.iter().flat_map(|tree| self.builder.ids(tree)));
        Ok(built)
    }

    /// What is done to a replica is done on every node.
    fn steered(&self, definition: &Definition, steering: Steering) -> Result<()> {
        if let Some(replica) = definition.downcast::<Replica>()
            && let Some(roster) = self.environment.roster()
        {
            self.messenger.ask::<()>(&roster.all(), &ReplicaMessage::Steer { route: replica.route(), steering })?;
        }
        Ok(())
    }

    fn describe(&self, tables: &mut [TableInfo]) -> Result<()> {
        let catalog = &self.environment.catalog;
        let mut replicas = Vec::new();
        for table in tables {
            if let Some(route) = catalog.get(table.id).and_then(|entry| route_of(&entry)) {
                replicas.extend(self.builder.provenance(route).map(|provenance| (table, route, provenance)));
            }
        }
        // The nodes are asked only if there is a replica to describe.
        let Some(roster) = self.environment.roster().filter(|_| !replicas.is_empty()) else { return Ok(()) };
        let replies = self.messenger.ask::<Vec<ReplicaUsage>>(&roster.exchanging(), &ReplicaMessage::ListReplicas)?;
        let snapshot = self.environment.read_view().snapshot;
        let mut describer = Describer::new(&snapshot);
        for (table, route, provenance) in replicas {
            let mut nodes = Vec::new();
            let mut saved_bytes = 0.0;
            for reply in &replies {
                if let Some(usage) = reply.answer.iter().find(|usage| usage.route == route) {
                    nodes.push(NodeInfo { node: reply.node, rows: usage.rows, bytes: usage.bytes, hits: usage.hits });
                    saved_bytes += usage.saved_bytes;
                }
            }
            let tree = describer.sparql(&provenance.pattern)?;
            let core = variable_name(provenance.core);
            table.replica = Some(ReplicaInfo { tree, core, nodes, saved_bytes: saved_bytes as u64 });
        }
        Ok(())
    }

    /// The shapes of the leader's heat map.
    fn shapes(&self) -> Result<Vec<ShapeInfo>> {
        let Some(leader) = self.environment.roster().and_then(|roster| roster.leader) else { return Ok(Vec::new()) };
        let replies = self.messenger.ask::<Vec<ExchangingShape>>(&[leader], &ReplicaMessage::ListShapes)?;
        let snapshot = self.environment.read_view().snapshot;
        let mut describer = Describer::new(&snapshot);
        let describe = |ExchangingShape { pattern, cost }| {
            Ok(ShapeInfo {
                sparql: describer.sparql(&pattern)?,
                queries: cost.heat.queries,
                seconds: cost.heat.seconds,
                tables: Vec::new(),
                exchanged: Some(cost.exchanged),
            })
        };
        replies.into_iter().flat_map(|reply| reply.answer).map(describe).collect()
    }
}
