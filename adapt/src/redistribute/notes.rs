//! What the nodes' adaptations say to each other.

use std::sync::atomic::Ordering::Relaxed;

use tropism_query::{Hop, Node, Pattern};
use tropism_storage::{Error, Packet, Result};

use super::{Cost, RouteKey, Sighting, Tree, route_key};
use crate::table::Definition;
use crate::{Adaptation, BuildRequest, Built, Mode, Technique};

/// Trees beyond this many that wait for the advisor are dropped. They are asked for again.
const MOST_WANTED: usize = 256;

/// A change to this needs a new version of the protocol between nodes.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Note {
    /// For the leader.
    Seen(Vec<Sighting>),
    /// For the leader. The answer is the heat map's shapes.
    Heat,
    /// Trees to build in the background.
    Wanted(Vec<(Tree, Cost)>),
    /// Trees to build now, and whether to pin them. The answer is the reasons why some replicas were not built.
    Build(Vec<Tree>, bool),
    /// A node, and its replicas.
    Have(u64, Vec<RouteKey>),
    /// The answer is a [`Holding`] for each replica.
    Holdings,
    Steer(Vec<Hop>, Steer),
}

/// What an operator has done to a replica on another node.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Steer {
    Pin(bool),
    Drop,
}

/// One node's replica of a route.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Holding {
    pub route: RouteKey,
    pub rows: u64,
    pub bytes: u64,
    pub hits: u64,
    pub saved_bytes: f64,
}

fn is_well_formed(Pattern { triples, variables, .. }: &Pattern) -> bool {
    triples
        .iter()
        .flat_map(|triple| triple.ends)
        .all(|end| !matches!(end, Node::Variable(variable) if variable as usize >= variables.len()))
}

impl Adaptation {
    /// Answers a note that a node has sent through [`crate::Fellows`]. It may block.
    pub fn answer(&self, note: &[u8]) -> Result<Vec<u8>> {
        let shared = &self.shared;
        let roster = shared
            .roster()
            .filter(|_| shared.options.mode != Mode::Off)
            .ok_or_else(|| Error::unavailable("this node does not adapt"))?;
        match Note::from_packet(note)? {
            Note::Seen(sightings) => {
                let mut heat_map = shared.heat_map.lock();
                let snapshot = shared.store.snapshot();
                let mut wanted = Vec::new();
                let sightings = sightings.iter().filter(|sighting| is_well_formed(&sighting.pattern));
                let exchanging: Vec<_> = sightings.filter_map(|sighting| heat_map.observe(sighting)).collect();
                if let Some(share) = roster.share().filter(|_| shared.options.techniques.contains(&Technique::Replicas))
                {
                    for shape in exchanging {
                        wanted.extend(heat_map.earned(&shape, &snapshot, share, &shared.catalog.pattern_index)?);
                    }
                }
                if !wanted.is_empty() {
                    shared.tell(&roster.needing(), &Note::Wanted(wanted))?;
                }
            }
            Note::Heat => return shared.heat_map.lock().repeated().to_packet(),
            Note::Wanted(trees) => {
                let mut wanted = shared.wanted.lock();
                wanted.retain(|(old, _)| trees.iter().all(|(new, _)| new.pattern != old.pattern));
                wanted.extend(trees);
                wanted.truncate(MOST_WANTED);
                self.wake();
            }
            Note::Build(trees, pin) => return self.advisor.lock().build_trees(&trees, pin)?.to_packet(),
            Note::Have(node, routes) => shared.catalog.pattern_index.note(node, &routes, &roster.needing()),
            Note::Holdings => return self.holdings().to_packet(),
            Note::Steer(route, steer) => {
                if let Some(entry) = shared.catalog.replica(&route) {
                    self.advisor.lock().steer(&entry, steer)?;
                }
            }
        }
        ().to_packet()
    }

    fn holdings(&self) -> Vec<Holding> {
        let holdings = self.shared.catalog.replicas().into_iter().filter_map(|entry| {
            let (Definition::Replica(edge), hits) = (&entry.definition, entry.hits.load(Relaxed)) else { return None };
            let saved_bytes = hits as f64 * entry.ledger.lock().traffic;
            Some(Holding {
                route: route_key(&edge.route()),
                rows: entry.content().rows(),
                bytes: entry.bytes(),
                hits,
                saved_bytes,
            })
        });
        holdings.collect()
    }

    /// Has every node build the replicas for some [`tropism_query::Report::spread`] patterns now.
    pub fn redistribute(&self, request: &BuildRequest) -> Result<Built> {
        let shared = &self.shared;
        let mut built = Built::default();
        let mut trees = Vec::<Tree>::new();
        let is_allowed =
            request.techniques.as_ref().unwrap_or(&shared.options.techniques).contains(&Technique::Replicas);
        let Some((share, roster)) =
            shared.roster().filter(|_| is_allowed).and_then(|roster| Some((roster.share()?, roster)))
        else {
            return Ok(built);
        };
        for (_, pattern) in crate::monitor::commonest_first(&request.patterns) {
            let is_built = |route: &[Hop]| {
                shared.catalog.pattern_index.has(route)
                    || trees.iter().flat_map(|tree| &tree.routes).any(|other| other == route)
            };
            trees.extend(Tree::of(pattern, &shared.store.snapshot(), share, &is_built)?);
        }
        for (node, refusals) in
            shared.ask::<Vec<String>>(&roster.needing(), &Note::Build(trees.clone(), request.pin))?
        {
            built.refusals.extend(refusals.into_iter().map(|reason| format!("on node {node}, {reason}")));
        }
        built.tables.extend(
            trees.iter().flat_map(|tree| &tree.routes).filter_map(|route| Some(shared.catalog.replica(route)?.id)),
        );
        Ok(built)
    }
}
