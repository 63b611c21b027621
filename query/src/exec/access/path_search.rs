//! Breadth-first search along a property path, a whole frontier at a time.

use foldhash::HashMap;
use tropism_storage::{Side, TermId};

use super::quad_scanner::QuadScanner;
use crate::algebra::{FirstStep, Path};
use crate::context::Context;
use crate::error::Result;
use crate::exec::distributed::peer_quads::PeerQuads;
use crate::memory::Reservation;
use crate::peers::task::EndTerms;
use crate::rows::flow::{Halt, into_result};
use crate::rows::seen_ids::SeenIds;
use crate::scope::{GraphAccess, Scope};

/// The most terms that one task asks another node about.
const KEYS_PER_TASK: usize = 1 << 16;

pub(super) struct PathSearch<'a> {
    context: &'a Context<'a>,
    scanner: QuadScanner<'a>,
    memory: Reservation<'a>,
    /// What other nodes have said of each step from each term.
    peer_edges: HashMap<(PathStep, TermId), Vec<PathEdge>>,
}

/// One way to leave a term.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PathStep {
    /// [`TermId::NONE`] for any.
    predicate: TermId,
    from: Side,
    /// [`TermId::NONE`] for the default graph.
    graph: TermId,
}

struct PathEdge {
    predicate: TermId,
    to: TermId,
}

/// Distinct terms in the order that they were found.
#[derive(Default)]
pub(super) struct Visited {
    pub terms: Vec<TermId>,
    seen: SeenIds,
}

impl Visited {
    #[inline]
    fn add(&mut self, term: TermId) {
        if self.seen.insert(term) {
            self.terms.push(term);
        }
    }
}

impl<'a> PathSearch<'a> {
    pub(super) fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            scanner: QuadScanner::new(context),
            memory: context.memory.reservation(),
            peer_edges: HashMap::default(),
        }
    }

    /// Adds to `reached` every term that `path` leads to from one of `starts`.
    pub(super) fn follow(
        &mut self,
        path: &Path,
        starts: &[TermId],
        backward: bool,
        scope: &Scope,
        reached: &mut Visited,
    ) -> Result<()> {
        match path {
            Path::Predicate(predicate, from) => {
                self.step(*predicate, &[], starts, (*from == Side::Object) != backward, scope, reached)?
            }
            Path::AnyBut(excluded, from) => {
                self.step(TermId::NONE, excluded, starts, (*from == Side::Object) != backward, scope, reached)?
            }
            Path::Alternative(parts) => {
                parts.iter().try_for_each(|part| self.follow(part, starts, backward, scope, reached))?
            }
            Path::Sequence(parts) => {
                let mut frontier = starts.to_vec();
                for index in 0..parts.len() {
                    let part = &parts[if backward { parts.len() - 1 - index } else { index }];
                    let mut next = Visited::default();
                    self.follow(part, &frontier, backward, scope, &mut next)?;
                    frontier = next.terms;
                }
                frontier.into_iter().for_each(|term| reached.add(term));
            }
            Path::Repeat { path, zero, many } => {
                // The repetition has a visited set of its own: a term that another part has reached must still be
                // searched from.
                let mut closure = Visited::default();
                if *zero {
                    starts.iter().for_each(|term| closure.add(*term));
                }
                let mut frontier = starts.to_vec();
                while !frontier.is_empty() {
                    let known = closure.terms.len();
                    self.follow(path, &frontier, backward, scope, &mut closure)?;
                    // Only new terms are searched from, which ends the search in a cycle.
                    frontier = if *many { closure.terms[known..].to_vec() } else { Vec::new() };
                    // In order, the lookups move one way through the table.
                    frontier.sort_unstable();
                }
                closure.terms.into_iter().for_each(|term| reached.add(term));
            }
        }
        self.memory.resize(2 * (reached.terms.capacity() * size_of::<TermId>() + reached.seen.bytes()))
    }

    /// Adds to `reached` the terms that are one edge from one of `starts`, on any node.
    fn step(
        &mut self,
        predicate: TermId,
        excluded: &[TermId],
        starts: &[TermId],
        from_object: bool,
        scope: &Scope,
        reached: &mut Visited,
    ) -> Result<()> {
        if self.context.options.peers.is_some() {
            let graph = if let Scope::One(graph) = scope { *graph } else { TermId::NONE };
            let from = if from_object { Side::Object } else { Side::Subject };
            let step = PathStep { predicate, from, graph };
            self.ask_peers(step, starts, scope)?;
            let found = starts.iter().filter_map(|start| self.peer_edges.get(&(step, *start))).flatten();
            found.filter(|edge| !excluded.contains(&edge.predicate)).for_each(|edge| reached.add(edge.to));
        }
        into_result(starts.iter().try_for_each(|&start| {
            let ends = if from_object { [TermId::NONE, start] } else { [start, TermId::NONE] };
            self.scanner.each(ends, predicate, GraphAccess::Merged(scope), &mut |quad| {
                if !excluded.contains(&quad.predicate) {
                    reached.add(if from_object { quad.subject } else { quad.object });
                }
                Ok(())
            })
        }))
    }

    /// Fills `peer_edges` for those of `starts` that it lacks.
    fn ask_peers(&mut self, step: PathStep, starts: &[TermId], scope: &Scope) -> Result<()> {
        let PathStep { predicate, from: side, .. } = step;
        let held = self.context.snapshot.held();
        let mut new = starts.to_vec();
        new.retain(|start| {
            let is_elsewhere = start.as_local().is_none() && (side == Side::Object || !held.owns(*start));
            let is_new = is_elsewhere && !self.peer_edges.contains_key(&(step, *start));
            // An empty entry says that the term has been asked about, even if no edge comes back.
            if is_new {
                self.peer_edges.insert((step, *start), Vec::new());
            }
            is_new
        });
        self.context.memory.charge(new.len() * size_of::<((PathStep, TermId), Vec<()>)>())?;
        into_result(new.chunks(KEYS_PER_TASK).try_for_each(|keys| {
            let quads = PeerQuads {
                keys: Some(EndTerms { side, terms: keys }),
                predicate,
                graphs: GraphAccess::Merged(scope),
                is_test: false,
            };
            quads.each(self.context, &mut |quad| {
                let ends = [quad.subject, quad.object];
                self.peer_edges
                    .entry((step, ends[side as usize]))
                    .or_default()
                    .push(PathEdge { predicate: quad.predicate, to: ends[side.other() as usize] });
                Ok(self.context.memory.charge(size_of_val(&ends))?)
            })
        }))
    }

    /// The terms that a match can start from, when neither end is bound.
    pub(super) fn starts(&mut self, path: &Path, scope: &Scope) -> Result<Vec<TermId>> {
        let mut steps = Vec::new();
        match path.may_be_empty() {
            // A path of no steps starts from every term of the graph.
            true => steps.extend(Side::BOTH.map(|from| FirstStep { predicate: TermId::NONE, from })),
            false => path.first_steps(&mut steps),
        }
        let mut starts = Visited::default();
        for FirstStep { predicate, from: side } in steps {
            into_result(self.scanner.each_everywhere(
                TermId::NONE,
                predicate,
                GraphAccess::Merged(scope),
                &mut |quad| {
                    starts.add(if side == Side::Subject { quad.subject } else { quad.object });
                    Ok(())
                },
            ))?;
            self.memory.resize(starts.terms.capacity() * size_of::<TermId>() + starts.seen.bytes())?;
        }
        Ok(starts.terms)
    }

    /// Whether the term is a subject or an object, on any node.
    pub(super) fn is_in_graph(&mut self, term: TermId, scope: &Scope) -> Result<bool> {
        // The first quad ends the search, so a halt means that there is one.
        let mut find =
            |ends| self.scanner.each(ends, TermId::NONE, GraphAccess::Merged(scope), &mut |_| Err(Halt::Enough));
        let flow = find([term, TermId::NONE]).and_then(|()| find([TermId::NONE, term])).and_then(|()| {
            Side::BOTH.into_iter().try_for_each(|side| {
                let quads = PeerQuads {
                    keys: Some(EndTerms { side, terms: &[term] }),
                    predicate: TermId::NONE,
                    graphs: GraphAccess::Merged(scope),
                    is_test: true,
                };
                quads.each(self.context, &mut |_| Err(Halt::Enough))
            })
        });
        let found = flow.is_err();
        into_result(flow).map(|()| found)
    }
}
