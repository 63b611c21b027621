//! The distributed planner, for a node that lacks some shards. It follows AdPart.
//!
//! The patterns on one subject form a *star*, whose matches are each on one shard. A part of the query is *pinned* to
//! the subject of its first star: each node finds the solutions whose pin is on its shards, and the coordinator gathers
//! them. A later star on the pin is local. Any other is a distributed semi-join: the rows' keys go to the subject's
//! owner if they include the subject, and to all nodes if not. `stars` estimates that traffic, and
//! `partial_aggregation` has each node aggregate its own rows.
//!
//! A small query's time is that of its messages, and not of its rows. So its rows stay on the coordinator, which makes
//! every exchange itself, and only a part that needs none is gathered. One that has a `sole_holder` is forwarded.
//!
//! Adaptation hears of such parts through `report`, and gives a hot shape `replicas` around one vertex, its core. With
//! that vertex as the `pin_choice`, the patterns that the replicas cover are local too.

pub(super) mod partial_aggregation;
mod patterns;
mod pin_choice;
mod replicas;
mod report;
pub(super) mod sole_holder;
mod stars;

use std::borrow::Cow;

use tropism_storage::Shards;

use super::builder::PlanBuilder;
use super::cardinality::Estimator;
use super::indexes::try_walk;
use super::join_order::JoinInput;
use super::local_planner::LocalPlanner;
use super::locality::{Pin, RouteSearch};
use super::physical::{Exchange, Gather, Op, Order, Plan, Top};
use crate::algebra::{LogicalNode, LogicalOp, Modifier, QuadPattern, Var, VarOrTerm, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::peers::Traffic;
use crate::peers::task::{Fragment, TopK};
use partial_aggregation::partial_grouping;
use patterns::{first_join, is_quad, quads_of};
use pin_choice::{PinChoice, choose_pin};
use replicas::take_covered;
use report::report_part;
use stars::{JoinedStar, StarQueue};

/// The query that a plan is for, as other nodes need it.
#[derive(Clone, Copy)]
pub(crate) struct DistributedQuery<'a> {
    pub text: &'a str,
    pub base: Option<&'a str>,
    pub root: &'a LogicalNode,
    /// Whether the plan is run only if it is small.
    pub is_small: bool,
}

/// One node's share of a `part` of a query: the solutions whose `pin` is on `shards`.
#[derive(Clone, Copy)]
pub(crate) struct FragmentSpec<'a> {
    pub part: &'a LogicalNode,
    pub pin: VarOrTerm,
    pub shards: Shards,
    /// How much of the part's sequence is wanted, if it is a modifier.
    pub top: Top<'a>,
    pub as_set: bool,
}

/// The matches of a star on `shards`, for `rows` rows that bind `keys`.
pub(crate) struct SemiJoinSpec<'t> {
    pub quads: &'t [QuadPattern],
    pub keys: &'t [Var],
    pub rows: usize,
    pub shards: Shards,
    pub as_set: bool,
}

pub(super) struct DistributedPlanner<'p, 'a> {
    local: &'p mut dyn LocalPlanner<'a>,
    context: &'a Context<'a>,
    /// The shards that this node has.
    held: Shards,
}

impl<'p, 'a> DistributedPlanner<'p, 'a> {
    pub(super) fn new(local: &'p mut dyn LocalPlanner<'a>) -> Self {
        let context = local.planning().context;
        Self { local, context, held: context.snapshot.held() }
    }

    /// Has the nodes share the work of `part`, and returns whether they can. For a modifier, that work is its input and
    /// some of its own.
    pub(super) fn try_gather(
        &mut self,
        query: DistributedQuery<'a>,
        part: &'a LogicalNode,
        top: Top<'a>,
        builder: &mut PlanBuilder<'a>,
    ) -> Result<bool> {
        let pattern = if let LogicalOp::Modified { inner, .. } = &part.op { inner } else { part };
        let Some(inputs) = first_join(pattern) else { return Ok(false) };
        // Each node evaluates the pattern from its text, so it can have no input, and must mean the same on all.
        if !builder.is_untouched() || builder.pin.is_some() || pattern.volatile || pattern.is_collective {
            return Ok(false);
        }
        let quads = quads_of(inputs);
        if query.is_small && (builder.stays_here || !self.may_pay_to_gather(part, inputs, &quads)) {
            builder.stays_here = true;
            return Ok(false);
        }
        let Some(start) = StarQueue::of(&quads, self.context.snapshot)?.best_start() else { return Ok(false) };
        report_part(self.local.planning(), pattern, &quads);
        let choice = choose_pin(self.local.planning(), pattern, &quads, start.subject);
        let needs_no_exchange = choice.covers_all && !pattern.walk().any(|node| matches!(node.op, LogicalOp::Path(_)));
        builder.stays_here = query.is_small && !needs_no_exchange;
        if builder.stays_here || self.has_smaller_input(inputs, &choice, start.rows, builder)? {
            return Ok(false);
        }
        // Other nodes find the part by its position, since all of them lower the text alike.
        let Some(position) = query.root.walk().position(|other| std::ptr::eq(other, part)) else { return Ok(false) };

        // A constant is on one shard, and only that shard's holder is asked.
        let shard_count = self.context.snapshot.shards();
        let shards = choice.item.term().map_or(Shards::ALL, |term| Shards::one(term.bits() as usize, shard_count));
        let own = FragmentSpec { part, pin: choice.item, shards: shards & self.held, top, as_set: builder.as_set };
        let local = if own.shards.is_empty() { None } else { Some(self.fragment(own)?) };
        let is_local = match &local {
            Some(local) => {
                // This node's shards are a fair sample of them all.
                builder.rows = local.rows * shards.share() / own.shards.share();
                local.plan.is_local()
            }
            None => {
                builder.rows = start.rows;
                needs_no_exchange
            }
        };
        let fragment = self.task_for(query, position, own);
        let gather =
            Gather { local: local.map(|local| local.plan), fragment, shards, is_local, traffic: Traffic::default() };
        // The wait for the other nodes is mostly the wait for the pattern, and not for a modifier of it.
        builder.push_for(Some(pattern), Op::Gather(Box::new(gather)));
        builder.bind_as(pattern);
        Ok(true)
    }

    /// For a part of a small query, whose first join has `inputs`, and `quads` among them.
    fn may_pay_to_gather(&mut self, part: &LogicalNode, inputs: &[LogicalNode], quads: &[QuadPattern]) -> bool {
        if quads.iter().any(|quad| quad.ends[0] != quads[0].ends[0]) {
            // Only replicas can spare it an exchange.
            return self.local.planning().is_adapting();
        }
        // An exchange has the same rows of a bare star, and spares the other nodes the query's text.
        !matches!(part.op, LogicalOp::Quad(_) | LogicalOp::Join(_)) || inputs.len() > quads.len()
    }

    /// Whether the first join has an input with fewer than `rows` rows. Then the coordinator does better to start from
    /// it.
    fn has_smaller_input(
        &self,
        inputs: &[LogicalNode],
        choice: &PinChoice,
        rows: f64,
        builder: &PlanBuilder<'a>,
    ) -> Result<bool> {
        // With replicas, the nodes do better to each join a few listed values than to be asked for star after star.
        let is_off_pin = |input: &LogicalNode| matches!(input.op, LogicalOp::Quad(quad) if quad.ends[0] != choice.item);
        let is_replicated = choice.covers_first_join && inputs.iter().any(is_off_pin);
        for input in inputs {
            let could_start = match input.op {
                LogicalOp::Quad(_) | LogicalOp::NamedGraph(_) => false,
                LogicalOp::Values(_) => !is_replicated,
                _ => true,
            };
            if could_start && Estimator::new(self.context.snapshot, builder).node(input)? < rows {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What asks another node for the same fragment of its own shards. Column pruning fills in what is wanted of it.
    fn task_for(&self, query: DistributedQuery<'_>, position: usize, own: FragmentSpec<'_>) -> Fragment {
        Fragment {
            text: query.text.to_owned(),
            base: query.base.map(str::to_owned),
            terms: self.context.constants(),
            now: self.context.now().to_be_bytes(),
            salt: self.context.salt,
            part: position,
            pin: own.pin,
            top: TopK { rows: own.top.rows, distinct: own.top.distinct.map(<[Var]>::to_vec) },
            wanted: Vec::new(),
            as_set: own.as_set,
        }
    }

    /// The pipeline of one node's fragment.
    pub(super) fn fragment(&mut self, fragment: FragmentSpec<'a>) -> Result<PlanBuilder<'a>> {
        let FragmentSpec { part, pin, shards, top, as_set } = fragment;
        let mut builder = PlanBuilder {
            operator: Some(part),
            pin: Some(self.pin(pin, shards)),
            routes: RouteSearch::from_pin(pin),
            ..PlanBuilder::start(as_set)
        };
        if let LogicalOp::Modified { inner, modifier } = &part.op {
            if !try_walk(self.local, part, top, &mut builder)? {
                self.local.join(inner, &mut builder)?;
            }
            push_partial_modifier(modifier, top, &mut builder);
        } else {
            self.local.join(part, &mut builder)?;
        }
        Ok(builder)
    }

    pub(super) fn semi_join(&mut self, semi_join: SemiJoinSpec<'_>) -> Result<Plan<'a>> {
        let SemiJoinSpec { quads, keys, rows, shards, as_set } = semi_join;
        let mut builder = PlanBuilder { rows: rows as f64, as_set, ..PlanBuilder::default() };
        builder.bind(keys.iter().copied());
        // A subject among the keys was sent to its owner. Any other must be confined to the shards that were asked for.
        if let Some(subject @ VarOrTerm::Var(var)) = quads.first().map(|quad| quad.ends[0])
            && !keys.contains(&var)
        {
            builder.pin = Some(self.pin(subject, shards));
        }
        self.match_locally(quads, &mut builder)?;
        Ok(builder.plan)
    }

    fn pin(&mut self, item: VarOrTerm, shards: Shards) -> Pin {
        let mut pin = Pin { item, shards, is_begun: false, is_applied: true };
        // All the subjects that this node has need no test.
        if shards != self.held {
            self.demand_test(&mut pin);
        }
        pin
    }

    /// Has a pinned variable tested against its shards. That is a use of it, so it will be bound and not just counted.
    fn demand_test(&mut self, pin: &mut Pin) {
        if let VarOrTerm::Var(var) = pin.item {
            pin.is_applied = false;
            self.local.planning().variables.note_use(var);
        }
    }

    fn match_locally(&mut self, quads: &[QuadPattern], builder: &mut PlanBuilder<'a>) -> Result<()> {
        self.local.join_locally(quads.iter().copied().map(JoinInput::Quad).collect(), builder)
    }

    /// Joins the inputs a star at a time, the one that makes the least traffic next.
    pub(super) fn join_by_stars(&mut self, inputs: &'a [LogicalNode], builder: &mut PlanBuilder<'a>) -> Result<()> {
        let mut quads = quads_of(inputs);
        let mut others = Vec::from_iter(inputs.iter().filter(|input| !is_quad(input)).map(JoinInput::Other));
        let covered = take_covered(self.local.planning(), &mut quads, &mut builder.routes);
        let mut stars = StarQueue::of(&quads, self.context.snapshot)?;

        // A fragment starts with what confines its rows to the pin's shards: the replicas, or else the pin's own star.
        let mut pinned_star = None;
        if let Some(pin) = &mut builder.pin
            && !pin.is_begun
        {
            pin.is_begun = true;
            if covered.is_empty() {
                pinned_star = stars.position(pin.item);
                // The coordinator picked a core that is no subject, and this node lacks the replicas for it.
                if pinned_star.is_none() {
                    self.demand_test(pin);
                }
            }
        }
        // The coordinator starts where a fragment would.
        if builder.stays_here && builder.is_untouched() && others.is_empty() {
            pinned_star = stars.best_start().and_then(|start| stars.position(start.subject));
        }
        if !covered.is_empty() {
            let is_values = |input: &mut JoinInput<'_>| {
                matches!(input, JoinInput::Other(LogicalNode { op: LogicalOp::Values(_), .. }))
            };
            let values = others.extract_if(.., is_values);
            self.local.join_locally(covered.into_iter().map(JoinInput::Quad).chain(values).collect(), builder)?;
        }
        if let Some(index) = pinned_star {
            self.join_star(stars.take(index, &builder.certain), builder)?;
        }

        loop {
            self.context.check()?;
            let star = stars.cheapest(&builder.certain, builder.pin.map(|pin| pin.item));
            match (star, JoinInput::smallest(&others, Estimator::new(self.context.snapshot, builder))?) {
                (Some(star), other) if other.is_none_or(|other| star.fanout <= other.fanout) => {
                    self.join_star(stars.take(star.index, &builder.certain), builder)?;
                }
                (_, Some(other)) => self.local.join_locally(vec![others.remove(other.index)], builder)?,
                (_, None) => return Ok(()),
            }
        }
    }

    fn join_star(&mut self, JoinedStar { quads, fanout }: JoinedStar, builder: &mut PlanBuilder<'a>) -> Result<()> {
        let subject = quads[0].ends[0];
        let is_pin = builder.pin.is_some_and(|pin| pin.item == subject);
        // A term that is not in the dictionary is the subject of nothing, on any node.
        let is_own_term = subject.term().is_some_and(|term| self.held.owns(term) || !term.is_in_dictionary());
        if is_pin || is_own_term {
            return self.match_locally(&quads, builder);
        }
        // Some of a variable's terms may be on this node's shards, and it does not ask itself for those.
        let mut local = None;
        if subject.var().is_some() && !self.held.is_empty() {
            let mut branch = builder.branch();
            self.match_locally(&quads, &mut branch)?;
            local = Some(branch.plan);
        }
        let vars: VarSet = quads.iter().flat_map(QuadPattern::vars).collect();
        let exchange = Exchange {
            local,
            quads: quads.to_vec(),
            keys: (&vars & &builder.certain).iter().collect(),
            shared: (&vars & &builder.possible).iter().collect(),
            is_routed: subject.var().is_none_or(|var| builder.certain.contains(var)),
            as_set: builder.as_set,
            // Column pruning fills in these two.
            wanted: Vec::new(),
            carried: VarSet::default(),
            traffic: Traffic::default(),
        };
        builder.rows *= fanout;
        builder.push(Op::Exchange(Box::new(exchange)));
        builder.bind(vars.iter());
        self.local.apply_ready_filters(builder)
    }
}

/// Adds as much of a modifier as one node can do alone, so that it sends fewer rows. The coordinator does the rest.
fn push_partial_modifier<'a>(modifier: &'a Modifier, top: Top<'a>, builder: &mut PlanBuilder<'a>) {
    let mut limit = None;
    match modifier {
        Modifier::Group(group) => builder.push(Op::Group(Cow::Owned(partial_grouping(group)))),
        // Sorting here pays only if it leaves rows out.
        Modifier::Order(keys) if top.rows.is_some() => builder.push(Op::Order(Order { keys, top })),
        Modifier::Order(_) => {}
        Modifier::Distinct(vars) => {
            builder.push(Op::Distinct(vars));
            if top.distinct.is_none() {
                limit = top.rows;
            }
        }
        // Only the coordinator can tell which rows the offset skips.
        Modifier::Slice { offset, limit: wanted } => limit = wanted.map(|wanted| wanted.saturating_add(*offset)),
    }
    if limit.is_some() {
        builder.push(Op::Slice { offset: 0, limit });
    }
}
