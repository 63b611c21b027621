//! Plans for a node that lacks some shards, after AdPart.
//!
//! The patterns on one subject form a *star*, whose matches are each on one shard. A part of the query is *pinned* to
//! the subject of its first star: each node finds the solutions whose pin is on its shards, and those rows stay there.
//! A later star on the pin is local. For any other, the rows' keys go to the subject's owner if they include the
//! subject, and to all nodes if not. `stars` estimates that traffic, and `partial` splits the aggregates.
//!
//! A hot shape has `replicas` around one vertex, its core. Pinned there, the patterns within their `reach` are local too.

mod partial;
mod reach;
mod replicas;
mod stars;

use std::borrow::Cow;

pub(super) use reach::Reach;
use stars::Stars;
use tropism_storage::Shards;

use super::planner::Member;
use super::state::State;
use super::{Exchange, Gather, Op, Order, Plan, Planner, Top};
use crate::Result;
use crate::algebra::{LogicalNode, LogicalOp, Modifier, QuadPattern, Var, VarOrTerm, VarSet};
use crate::peers::task::{Fragment, TopK};

/// The query that a plan is for, as other nodes need it.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub text: &'a str,
    pub base: Option<&'a str>,
    pub root: &'a LogicalNode,
}

/// The rows of a pipeline are those whose `item` is on `shards`.
#[derive(Clone, Copy)]
pub(super) struct Pin {
    item: VarOrTerm,
    shards: Shards,
    /// Whether its star has been planned, and whether the rows of other shards have been dropped.
    is_begun: bool,
    is_applied: bool,
}

/// The members of the join that a node's plan starts with, if it starts with one.
fn entry(mut node: &LogicalNode) -> Option<&[LogicalNode]> {
    loop {
        node = match &node.op {
            LogicalOp::Quad(_) => return Some(std::slice::from_ref(node)),
            LogicalOp::Join(members) => return Some(members),
            LogicalOp::Optional { left: inner, .. }
            | LogicalOp::Minus { left: inner, .. }
            | LogicalOp::Filter { inner, .. }
            | LogicalOp::Bind { inner, .. } => inner,
            _ => return None,
        }
    }
}

fn is_quad(node: &LogicalNode) -> bool {
    matches!(node.op, LogicalOp::Quad(_))
}

fn quads_of(members: &[LogicalNode]) -> Vec<QuadPattern> {
    members.iter().filter_map(|member| if let LogicalOp::Quad(quad) = member.op { Some(quad) } else { None }).collect()
}

impl State<'_> {
    /// Drops the rows of other shards as soon as the pin is bound.
    pub(super) fn apply_pin(&mut self) {
        if let Some(Pin { item: VarOrTerm::Var(var), shards, is_applied: is_applied @ false, .. }) = &mut self.pin
            && self.certain.contains(*var)
        {
            *is_applied = true;
            let op = Op::Owned { var: *var, shards: *shards };
            self.push(op);
        }
    }
}

impl<'a> Planner<'a> {
    /// Has the nodes share the work of `part`, if they can. For a modifier, that is its input and some of its own.
    pub(super) fn scatter(&mut self, part: &'a LogicalNode, top: Top<'a>, state: &mut State<'a>) -> Result<bool> {
        let node = if let LogicalOp::Modified { inner, .. } = &part.op { inner } else { part };
        let (Some(origin), Some(members)) = (self.origin, entry(node)) else { return Ok(false) };
        if !state.is_untouched() || state.pin.is_some() || node.volatile || node.is_collective {
            return Ok(false);
        }
        let quads = quads_of(members);
        let Some((ordinary, rows)) = Stars::of(&quads, self.context)?.best_start() else { return Ok(false) };
        self.report_spread(node, &quads);
        let core = self.core(node, &quads, ordinary);
        // With replicas, the nodes do better to each join a few listed values than to be asked for star after star.
        let is_replicated = core.covers_entry && quads.iter().any(|quad| quad.ends[0] != core.item);
        let is_shared =
            |member: &LogicalNode| is_quad(member) || (is_replicated && matches!(member.op, LogicalOp::Values(_)));
        for other in members.iter().filter(|member| !is_shared(member)) {
            if !matches!(other.op, LogicalOp::NamedGraph(_)) && self.estimate(other, state)? < rows {
                return Ok(false);
            }
        }
        let pin = core.item;
        let snapshot = self.context.snapshot;
        let held = self.context.snapshot.held();
        let shards = pin.term().map_or(Shards::ALL, |term| Shards::one(term.bits() as usize, snapshot.shards()));
        let Some(position) = origin.root.walk().position(|other| std::ptr::eq(other, part)) else { return Ok(false) };
        let local = (!(shards & held).is_empty())
            .then(|| self.share(part, pin, shards & held, top, state.as_set))
            .transpose()?;
        let terms = self.context.constants();
        let now = self.context.now().to_be_bytes();
        let salt = self.context.salt;
        let text = origin.text.to_owned();
        let base = origin.base.map(str::to_owned);
        let top = TopK { rows: top.rows, distinct: top.distinct.map(<[Var]>::to_vec) };
        let fragment = Fragment {
            text,
            base,
            terms,
            now,
            salt,
            part: position,
            pin,
            top,
            wanted: Vec::new(),
            as_set: state.as_set,
        };
        state.rows = local.as_ref().map_or(rows, |(_, rows)| rows * shards.share() / (shards & held).share());
        let local = local.map(|(plan, _)| plan);
        let is_alone = local.as_ref().map_or_else(
            || core.covers_all && !node.walk().any(|node| matches!(node.op, LogicalOp::Path(_))),
            Plan::is_alone,
        );
        // The wait for the other nodes is mostly the wait for the pattern.
        let parent = state.operator.replace(node);
        state.push(Op::Gather(Box::new(Gather { local, fragment, shards, is_alone, traffic: Default::default() })));
        state.operator = parent;
        state.learn(node);
        Ok(true)
    }

    /// One node's share of `part`: the solutions whose `pin` is on `shards`. Also returns about how many they are.
    pub(crate) fn share(
        &mut self,
        part: &'a LogicalNode,
        pin: VarOrTerm,
        shards: Shards,
        top: Top<'a>,
        as_set: bool,
    ) -> Result<(Plan<'a>, f64)> {
        let mut state = State::start(as_set);
        state.pin = Some(self.pin(pin, shards));
        state.reach = Reach::of(pin);
        state.operator = Some(part);
        let LogicalOp::Modified { inner, modifier } = &part.op else {
            return self.join(part, &mut state).map(|()| (state.plan, state.rows));
        };
        self.join(inner, &mut state)?;
        let first = |rows: Option<u64>| rows.map(|rows| Op::Slice { offset: 0, limit: Some(rows) });
        let ops = match modifier {
            Modifier::Group(group) => [Some(Op::Group(Cow::Owned(group.partial()))), None],
            Modifier::Order(keys) => [top.rows.map(|_| Op::Order(Order { keys, top })), None],
            Modifier::Distinct(vars) => [Some(Op::Distinct(vars)), first(top.rows.filter(|_| top.distinct.is_none()))],
            Modifier::Slice { offset, limit } => [first(limit.map(|limit| limit.saturating_add(*offset))), None],
        };
        ops.into_iter().flatten().for_each(|op| state.push(op));
        Ok((state.plan, state.rows))
    }

    fn pin(&mut self, item: VarOrTerm, shards: Shards) -> Pin {
        // All the subjects that this node has need no test.
        let tested = item.var().filter(|_| shards != self.context.snapshot.held());
        tested.into_iter().for_each(|var| _ = self.variables.note_use(var));
        Pin { item, shards, is_begun: false, is_applied: tested.is_none() }
    }

    /// The matches of a star on `shards`, for `rows` rows that bind `keys`.
    pub(crate) fn semi_join(
        &mut self,
        quads: &[QuadPattern],
        keys: &[Var],
        rows: usize,
        shards: Shards,
        as_set: bool,
    ) -> Result<Plan<'a>> {
        let mut state = State::start(as_set).branch();
        state.bind(keys.iter().copied());
        state.rows = rows as f64;
        // A subject among the keys was sent to its owner.
        let subject = quads
            .first()
            .map(|quad| quad.ends[0])
            .filter(|subject| subject.var().is_some_and(|var| !keys.contains(&var)));
        state.pin = subject.map(|subject| self.pin(subject, shards));
        self.local(quads, &mut state).map(|()| state.plan)
    }

    fn local(&mut self, quads: &[QuadPattern], state: &mut State<'a>) -> Result<()> {
        self.members(quads.iter().copied().map(Member::Quad).collect(), state)
    }

    /// Joins the members a star at a time, the one that makes the least traffic next.
    pub(super) fn spread(&mut self, members: &'a [LogicalNode], state: &mut State<'a>) -> Result<()> {
        let mut quads = quads_of(members);
        let mut others = Vec::from_iter(members.iter().filter(|node| !is_quad(node)));
        let covered = self.take_covered(&mut quads, state);
        let mut stars = Stars::of(&quads, self.context)?;
        let mut pinned = None;
        if let Some(pin) = state.pin.as_mut().filter(|pin| !pin.is_begun) {
            pin.is_begun = true;
            pinned = stars.position(pin.item).filter(|_| covered.is_empty());
            // The coordinator picked a core that is no subject, and this node lacks the replicas that would confine it.
            if let VarOrTerm::Var(var) = pin.item
                && covered.is_empty()
                && pinned.is_none()
            {
                pin.is_applied = false;
                self.variables.note_use(var);
            }
        }
        if !covered.is_empty() {
            let values = others.extract_if(.., |node| matches!(node.op, LogicalOp::Values(_))).map(Member::Other);
            self.members(covered.into_iter().map(Member::Quad).chain(values).collect(), state)?;
        }
        loop {
            self.context.check()?;
            let first = pinned.take();
            let mut other = None;
            for (index, node) in others.iter().enumerate().filter(|_| first.is_none()) {
                let rows = self.estimate(node, state)?;
                other = other.filter(|(_, least)| *least <= rows).or(Some((index, rows)));
            }
            let star = first
                .map(|index| (index, 0.0))
                .or_else(|| stars.cheapest(&state.certain, state.pin.map(|pin| pin.item)));
            match (star, other) {
                (Some((index, rows)), _) if other.is_none_or(|(_, least)| rows <= least) => {
                    let (quads, fanout) = stars.take(index, &state.certain);
                    self.star(quads, fanout, state)?;
                }
                (_, Some((index, _))) => self.join(others.remove(index), state)?,
                (_, None) => return Ok(()),
            }
        }
    }

    fn star(&mut self, quads: Vec<QuadPattern>, fanout: f64, state: &mut State<'a>) -> Result<()> {
        let subject = quads[0].ends[0];
        let held = self.context.snapshot.held();
        if state.pin.is_some_and(|pin| pin.item == subject)
            || subject.term().is_some_and(|term| held.owns(term) || !term.is_in_dictionary())
        {
            return self.local(&quads, state);
        }
        let vars: VarSet = quads.iter().flat_map(QuadPattern::vars).collect();
        let keys = (&vars & &state.certain).iter().collect();
        let shared = (&vars & &state.possible).iter().collect();
        let is_routed = subject.var().is_none_or(|var| state.certain.contains(var));
        let mut local = None;
        if subject.var().is_some() && !held.is_empty() {
            let mut branch = state.branch();
            self.local(&quads, &mut branch)?;
            local = Some(branch.plan);
        }
        let as_set = state.as_set;
        let (wanted, carried, traffic) = Default::default();
        state.rows *= fanout;
        state.push(Op::Exchange(Box::new(Exchange {
            local,
            quads,
            keys,
            shared,
            is_routed,
            as_set,
            wanted,
            carried,
            traffic,
        })));
        state.bind(vars.iter());
        self.apply_ready(state, true)
    }
}
