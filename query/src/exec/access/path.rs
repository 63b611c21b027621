//! Property paths with repetition or negation, by breadth-first search over whole frontiers.

use foldhash::HashMap;
use tropism_storage::{Side, TermId};

use super::quad_scanner::QuadScanner;
use crate::algebra::{Path, PathPattern, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::exec::distributed::peer_quads::PeerQuads;
use crate::exec::operator::Operator;
use crate::memory::Reservation;
use crate::rows::batch::{Batch, Sink};
use crate::rows::extension::Extension;
use crate::rows::flow::{Flow, Halt, into_result};
use crate::rows::seen_ids::SeenIds;
use crate::scope::{GraphAccess, Scope};

pub(crate) struct PathExec<'a> {
    pattern: &'a PathPattern,
    given: [bool; 2],
    live: &'a VarSet,
    search: PathSearch<'a>,
}

struct PathSearch<'a> {
    context: &'a Context<'a>,
    scanner: QuadScanner<'a>,
    memory: Reservation<'a>,
    /// What other nodes have said of each step from each term: the predicates and the terms that it leads to.
    foreign: HashMap<(PathStep, TermId), Vec<(TermId, TermId)>>,
}

/// A predicate or `NONE` for any, the side that it is left from, and the graph unless that is the default one.
type PathStep = (TermId, Side, TermId);

/// Distinct terms in the order that they were found.
#[derive(Default)]
struct Visited {
    terms: Vec<TermId>,
    marks: SeenIds,
}

impl Visited {
    #[inline]
    fn add(&mut self, term: TermId) {
        if self.marks.insert(term) {
            self.terms.push(term);
        }
    }
}

impl<'a> PathExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, pattern: &'a PathPattern, given: [bool; 2], live: &'a VarSet) -> Self {
        Self {
            pattern,
            given,
            live,
            search: PathSearch {
                context,
                scanner: QuadScanner::new(context),
                memory: context.memory.reservation(),
                foreign: HashMap::default(),
            },
        }
    }
}

impl Operator for PathExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let PathPattern { ends: items, path, graph } = self.pattern;
        let context = self.search.context;
        let mut output = Extension::new(&batch, *items, self.live);
        // Rows that start from the same term share one search. A constant end is the one that most rows share.
        let mut last: Option<((TermId, bool, TermId), Vec<TermId>)> = None;
        for row in 0..batch.len() {
            let ends = items.map(|item| batch.resolve(item, row));
            let name = graph.map_or(TermId::NONE, |graph| batch.resolve(graph, row));
            let one = Scope::One(name);
            let scope = match graph {
                None => &context.default_graph,
                Some(_) if context.named_graphs.contains(name) => &one,
                Some(_) => continue,
            };
            let backward =
                !ends[1].is_none() && (ends[0].is_none() || (items[1].term().is_some() && items[0].var().is_some()));
            let (from, to) = if backward { (ends[1], ends[0]) } else { (ends[0], ends[1]) };
            let given = (0..2).any(|end| self.given[end] && !ends[end].is_none());
            // Between two variables, a path of no steps ranges over the graph's own terms.
            if !from.is_none() && !given && path.may_be_empty() && !self.search.is_in_graph(from, scope)? {
                continue;
            }
            let starts = if from.is_none() { self.search.starts(path, scope)? } else { vec![from] };
            // One search from all of them asks the other nodes, a frontier at a time, for what each search will need.
            if context.options.peers.is_some() && (from.is_none() || (row == 0 && graph.is_none())) {
                let mut all = if from.is_none() {
                    starts.clone()
                } else {
                    (0..batch.len()).map(|row| batch.resolve(items[usize::from(backward)], row)).collect()
                };
                all.retain(|term| !term.is_none());
                self.search.follow(path, &all, backward, scope, &mut Visited::default())?;
            }
            for start in starts {
                let key = (start, backward, name);
                let reached = match &mut last {
                    Some((known, reached)) if *known == key => reached,
                    _ => {
                        let mut reached = Visited::default();
                        self.search.follow(path, &[start], backward, scope, &mut reached)?;
                        reached.terms.sort_unstable();
                        &mut last.insert((key, reached.terms)).1
                    }
                };
                let to = if items[0] == items[1] { start } else { to };
                let found = if to.is_none() {
                    &reached[..]
                } else {
                    reached.binary_search(&to).map_or(&[][..], |at| &reached[at..=at])
                };
                for &end in found {
                    output.push(row, if backward { [end, start] } else { [start, end] }, 1, out)?;
                }
            }
        }
        output.flush(out)
    }
}

impl PathSearch<'_> {
    /// Adds to `reached` every term that `path` leads to from one of `starts`.
    fn follow(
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
                    let mut next = Visited::default();
                    self.follow(
                        &parts[if backward { parts.len() - 1 - index } else { index }],
                        &frontier,
                        backward,
                        scope,
                        &mut next,
                    )?;
                    frontier = next.terms;
                }
                frontier.into_iter().for_each(|term| reached.add(term));
            }
            Path::Repeat { path, zero, many } => {
                let mut closure = Visited::default();
                if *zero {
                    starts.iter().for_each(|term| closure.add(*term));
                }
                let mut frontier = starts.to_vec();
                while !frontier.is_empty() {
                    let known = closure.terms.len();
                    self.follow(path, &frontier, backward, scope, &mut closure)?;
                    frontier = if *many { closure.terms[known..].to_vec() } else { Vec::new() };
                    frontier.sort_unstable();
                }
                closure.terms.into_iter().for_each(|term| reached.add(term));
            }
        }
        self.memory.resize(2 * (reached.terms.capacity() * size_of::<TermId>() + reached.marks.bytes()))
    }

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
            let step = (predicate, Side::BOTH[usize::from(from_object)], graph);
            self.ask_peers(step, starts, scope)?;
            let found = starts.iter().filter_map(|start| self.foreign.get(&(step, *start))).flatten();
            found.filter(|(predicate, _)| !excluded.contains(predicate)).for_each(|(_, term)| reached.add(*term));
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

    fn ask_peers(&mut self, step @ (predicate, side, _): PathStep, starts: &[TermId], scope: &Scope) -> Result<()> {
        let held = self.context.snapshot.held();
        let mut new = starts.to_vec();
        new.retain(|start| {
            let is_elsewhere = start.as_local().is_none() && (side == Side::Object || !held.owns(*start));
            is_elsewhere
                && !self.foreign.contains_key(&(step, *start))
                && self.foreign.insert((step, *start), Vec::new()).is_none()
        });
        self.context.memory.charge(new.len() * size_of::<((PathStep, TermId), Vec<()>)>())?;
        into_result(new.chunks(1 << 16).try_for_each(|keys| {
            let quads =
                PeerQuads { keys: Some((side, keys)), predicate, graphs: GraphAccess::Merged(scope), is_test: false };
            quads.each(self.context, &mut |quad| {
                let ends = [quad.subject, quad.object];
                self.foreign
                    .entry((step, ends[side as usize]))
                    .or_default()
                    .push((quad.predicate, ends[side.other() as usize]));
                Ok(self.context.memory.charge(size_of_val(&ends))?)
            })
        }))
    }

    /// The terms that a match can start from, when neither end is bound.
    fn starts(&mut self, path: &Path, scope: &Scope) -> Result<Vec<TermId>> {
        let mut steps = Vec::new();
        match path.may_be_empty() {
            true => steps.extend(Side::BOTH.map(|side| (TermId::NONE, side))),
            false => path.first_steps(&mut steps),
        }
        let mut starts = Visited::default();
        for (predicate, side) in steps {
            into_result(self.scanner.each_everywhere(
                TermId::NONE,
                predicate,
                GraphAccess::Merged(scope),
                &mut |quad| {
                    starts.add(if side == Side::Subject { quad.subject } else { quad.object });
                    Ok(())
                },
            ))?;
            self.memory.resize(starts.terms.capacity() * size_of::<TermId>() + starts.marks.bytes())?;
        }
        Ok(starts.terms)
    }

    fn is_in_graph(&mut self, term: TermId, scope: &Scope) -> Result<bool> {
        let mut find =
            |ends| self.scanner.each(ends, TermId::NONE, GraphAccess::Merged(scope), &mut |_| Err(Halt::Enough));
        let flow = find([term, TermId::NONE]).and_then(|()| find([TermId::NONE, term])).and_then(|()| {
            Side::BOTH.into_iter().try_for_each(|side| {
                let quads = PeerQuads {
                    keys: Some((side, &[term])),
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
