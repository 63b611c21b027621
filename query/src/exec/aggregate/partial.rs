//! A partial grouping for each thread of a parallel plan, for as long as the groups are few.
//!
//! With many groups each thread would hold most of them, and merging them would take one thread as long as grouping.
//! So the partial groupings are then *closed*: from some morsel on, the threads pass their rows on instead.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::HashAggregateExec;
use super::layout::GroupLayout;
use super::table::GroupTable;
use crate::algebra::GroupBy;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::exec::operator::Parameter;
use crate::memory::Reservation;
use crate::rows::batch::Batch;

const MOST_GROUPS: usize = 1 << 16;
/// Together they are closed at this part of the queries' memory.
const PARTS_OF_MEMORY: usize = 8;

pub(crate) struct PartialGroupings<'a> {
    context: &'a Context<'a>,
    layout: Arc<GroupLayout<'a>>,
    /// The first is that of the thread with morsel 0, which has no other.
    partials: Mutex<Vec<Arc<Mutex<PartialGrouping<'a>>>>>,
    morsels: Mutex<AggregatedMorsels>,
}

#[derive(Default)]
struct AggregatedMorsels {
    latest: usize,
    /// Once they are closed, the first morsel whose rows are passed on.
    end: Option<usize>,
}

pub(crate) struct PartialGrouping<'a> {
    /// Until it has been merged.
    table: Option<GroupTable<'a>>,
    /// Where each group first occurred, in order.
    arrivals: Vec<NewGroups>,
    memory: Reservation<'a>,
}

/// The groups that one batch of a morsel brought.
struct NewGroups {
    morsel: usize,
    numbers: Range<u32>,
}

impl<'a> PartialGroupings<'a> {
    /// `None` unless the groupings of some parts of the rows make that of all.
    pub(crate) fn of(context: &'a Context<'a>, group: &'a GroupBy) -> Option<Self> {
        let layout = || Arc::new(GroupLayout::of(group));
        HashAggregateExec::can_merge(group).then(|| Self {
            context,
            layout: layout(),
            partials: Mutex::default(),
            morsels: Mutex::default(),
        })
    }

    pub(crate) fn for_thread(&self) -> Arc<Mutex<PartialGrouping<'a>>> {
        let table = Some(GroupTable::new(self.context, &self.layout));
        let partial = PartialGrouping { table, arrivals: Vec::new(), memory: self.context.memory.reservation() };
        let partial = Arc::new(Mutex::new(partial));
        self.partials.lock().push(Arc::clone(&partial));
        partial
    }

    /// Whether the rows that a thread is about to make of this morsel go to its partial grouping.
    pub(crate) fn takes(&self, morsel: usize) -> bool {
        let mut morsels = self.morsels.lock();
        morsels.latest = morsels.latest.max(morsel);
        morsels.end.is_none_or(|end| morsel < end)
    }

    /// Fails with [`Error::OutOfMemory`] if the morsels under way have too many groups.
    pub(crate) fn add(&self, partial: &Mutex<PartialGrouping<'a>>, morsel: usize, mut batch: Batch) -> Result<()> {
        let PartialGrouping { table: Some(table), arrivals, memory } = &mut *partial.lock() else { return Ok(()) };
        let known = arrivals.last().map_or(0, |last| last.numbers.end);
        // A step before may have left a column of its own there.
        if !batch.column(self.layout.position).is_empty() {
            batch.set(self.layout.position, Vec::new());
        }
        table.add(0, &batch)?;
        let groups = table.keys.len();
        if known == groups as u32 {
            return Ok(());
        }
        arrivals.push(NewGroups { morsel, numbers: known..groups as u32 });
        let bytes = table.bytes_with(0);
        let budget = self.context.options.memory;
        if groups > MOST_GROUPS || bytes > budget / PARTS_OF_MEMORY / rayon::current_num_threads() {
            // A morsel that has been begun is finished. While there is only morsel 0, its next batch is passed on.
            let mut morsels = self.morsels.lock();
            let end = if morsel == 0 { 0 } else { morsels.latest + 1 };
            morsels.end.get_or_insert(end);
        }
        if memory.fit(bytes)? { Ok(()) } else { Err(Error::OutOfMemory(budget)) }
    }

    /// The operator that has had all rows so far. No thread may have any of those left to aggregate.
    pub(crate) fn merge(&self, parameters: &[Parameter]) -> Result<HashAggregateExec<'a>> {
        let mut tables = Vec::new();
        let mut arrivals = Vec::new();
        let partials = std::mem::take(&mut *self.partials.lock());
        for partial in &partials {
            let mut partial = partial.lock();
            arrivals.extend(partial.arrivals.drain(..).map(|new| (tables.len(), new)));
            tables.extend(partial.table.take());
        }
        // Merging in the morsels' order keeps the groups in the order in which one thread would have met them.
        arrivals.sort_by_key(|(_, new)| new.morsel);
        if let Some((all, others)) = tables.split_first_mut() {
            for (thread, new) in arrivals.into_iter().filter(|(thread, _)| *thread > 0) {
                all.absorb(&mut others[thread - 1], &Vec::from_iter(new.numbers))?;
                self.context.check()?;
            }
        }
        partials.iter().for_each(|partial| partial.lock().memory.hold(0));
        let all = tables.into_iter().next().unwrap_or_else(|| GroupTable::new(self.context, &self.layout));
        Ok(HashAggregateExec::resume(self.context, Arc::clone(&self.layout), all, parameters))
    }
}
