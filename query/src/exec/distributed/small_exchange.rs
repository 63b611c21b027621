//! The semi-join of a small query, whose time is that of its round trips: one trip serves several stars.
//!
//! If one node holds all the shards that this one lacks, the two have every match of a star between them. So this node
//! matches its own share first, and sends the keys that those rows have for the next stars. The other adds the keys of
//! its own matches, and returns its share of all those stars. The next exchanges then find their matches *prefetched*.
//! A star whose keys the input has already is prefetched too.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tropism_storage::{Shards, TermId};

use super::call::{PeerCall, call_holders, call_node};
use super::keys::OutgoingKeys;
use crate::algebra::VarSet;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::hash_join::JoinTable;
use crate::exec::operator::Operator;
use crate::exec::pipeline::Pipeline;
use crate::peers::page::malformed;
use crate::peers::task::{LaterStar, PeerWork, StarChain};
use crate::plan::{self, Op, Step, sole_holder};
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::{Flow, Halt};

/// With more rows than this at one exchange, the query is not small after all.
const MAX_ROWS: usize = 16 * BATCH_ROWS;
/// A prefetched star is matched for keys that the steps before it may yet drop. So many such matches take about as long
/// as a round trip.
const MAX_WASTED_ROWS: f64 = 256.0;

/// The other node's matches for the next exchanges of one pipeline, in their order.
pub(crate) type Prefetched = Rc<RefCell<VecDeque<Batch>>>;

/// Holds all of its rows back, so that it makes one round, after that of each exchange before it.
pub(crate) struct SmallExchangeExec<'a> {
    pub context: &'a Context<'a>,
    pub plan: &'a plan::Exchange<'a>,
    /// Its own step, and the rest of the pipeline.
    pub steps: &'a [Step<'a>],
    /// The same join with this node's shards.
    pub local: Option<Pipeline<'a>>,
    pub prefetched: Prefetched,
    pub waiting: Batch,
}

/// A later exchange whose matches can come with this one's.
struct Follower<'a> {
    plan: &'a plan::Exchange<'a>,
    /// Whether its keys are in this star's matches. If not, they are in the input.
    follows_matches: bool,
}

/// Fails if these are too many rows to hold back.
pub(crate) fn check_small(rows: &Batch) -> Result<()> {
    if rows.len() <= MAX_ROWS { Ok(()) } else { Err(Error::PeerLimit("an exchange is too large for one call".into())) }
}

impl<'a> SmallExchangeExec<'a> {
    fn live(&self) -> &'a VarSet {
        &self.steps[0].live
    }

    /// The next exchanges, as far as each can be prefetched.
    fn followers(&self, rows: &Batch) -> Vec<Follower<'a>> {
        let is_always_bound = |var| !rows.column(var).is_empty() && !rows.column(var).contains(&TermId::NONE);
        let mut followers = Vec::new();
        for (before, step) in self.steps.iter().zip(&self.steps[1..]) {
            let plan = match &step.op {
                Op::Filter(_) => continue,
                Op::Exchange(plan) => &**plan,
                _ => break,
            };
            let follows_matches = plan.keys.iter().all(|key| self.plan.wanted.contains(key));
            let keys = if follows_matches { self.steps[0].estimate } else { rows.len() as f64 };
            let wasted = (keys / before.estimate - 1.0) * step.estimate;
            if wasted > MAX_WASTED_ROWS || !(follows_matches || plan.keys.iter().copied().all(is_always_bound)) {
                break;
            }
            followers.push(Follower { plan, follows_matches });
        }
        followers
    }

    fn join_locally(&mut self, rows: &Batch, out: Sink<'_>) -> Flow {
        self.local.as_mut().map_or(Ok(()), |local| local.run(rows.clone(), out))
    }

    /// Passes on the join with this node's shards, and returns the other nodes' matches.
    fn exchange(&mut self, rows: &Batch, out: Sink<'_>) -> Result<Batch, Halt> {
        let Self { context, plan, .. } = *self;
        let keys = OutgoingKeys::of(context, plan, rows);
        let lacking = Shards::ALL - context.snapshot.held();
        let followers = if keys.shards().is_empty() { Vec::new() } else { self.followers(rows) };
        let holder = if followers.is_empty() { None } else { sole_holder(lacking, context)? };
        let Some(holder) = holder else {
            let work_for = |held| Ok(PeerWork::Chain(StarChain { first: keys.task(held)?, later: Vec::new() }));
            let calls = call_holders(context, keys.shards(), &plan.traffic, work_for)?;
            self.join_locally(rows, out)?;
            let mut matches = Batch::default();
            let wanted = plan.wanted.iter().copied().collect();
            for call in calls {
                receive(call)?.iter().for_each(|page| matches.append(page, &wanted));
            }
            return Ok(matches);
        };

        let mut own = Batch::default();
        let live = self.live();
        self.join_locally(rows, &mut |batch| {
            own.append(&batch, live);
            Ok(check_small(&own)?)
        })?;
        let later_star = |&Follower { plan, follows_matches }| {
            let task = OutgoingKeys::of(context, plan, if follows_matches { &own } else { rows }).task(lacking)?;
            Ok(LaterStar { task, follows_matches })
        };
        let chain =
            StarChain { first: keys.task(lacking)?, later: followers.iter().map(later_star).collect::<Result<_>>()? };
        let mut pages = receive(call_node(context, holder, lacking, &plan.traffic, PeerWork::Chain(chain))?)?;
        let matches = pages.pop_front().filter(|_| pages.len() == followers.len()).ok_or_else(malformed)?;
        self.prefetched.replace(pages);
        own.split(BATCH_ROWS, out)?;
        Ok(matches)
    }
}

/// The matches of each star of a chain.
fn receive(call: PeerCall<'_>) -> Result<VecDeque<Batch>, Halt> {
    let mut pages = VecDeque::new();
    call.drain(&mut |page| {
        pages.push_back(page);
        Ok(())
    })?;
    Ok(pages)
}

impl Operator for SmallExchangeExec<'_> {
    fn push(&mut self, batch: Batch, _: Sink<'_>) -> Flow {
        self.waiting.append(&batch, &self.plan.carried);
        Ok(check_small(&self.waiting)?)
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        // These are taken even with no rows to join, or the next exchange would take them for its own.
        let prefetched = self.prefetched.borrow_mut().pop_front();
        let rows = std::mem::take(&mut self.waiting);
        if rows.len() == 0 {
            return Ok(());
        }
        let matches = match prefetched {
            Some(matches) => self.join_locally(&rows, out).map(|()| matches)?,
            None => self.exchange(&rows, out)?,
        };
        if matches.len() == 0 {
            return Ok(());
        }
        // All the matches are here, and they are mostly fewer than the rows, so they are the build side.
        let matches = JoinTable::new(self.context, matches, self.plan.keys.clone())?;
        matches.join(&rows, &rows.positions(), &self.plan.shared, self.live(), out)
    }
}
