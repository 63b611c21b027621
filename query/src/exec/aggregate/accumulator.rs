//! One aggregate, for all groups at once.

use std::cmp::Ordering;
use std::ops::Range;

use tropism_storage::TermId;

use crate::algebra::{Aggregate, AggregateKind, Var};
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::{Batch, too_many};
use crate::rows::row_set::RowSet;
use crate::rows::seen_ids::SeenIds;
use crate::terms::TermDecoder;
use crate::value::Value;
use crate::value::number::{ArithmeticOp, Number};
use crate::value::sort_key::SortKey;

/// The best terms of this many rows' groups are fetched together.
const PREFETCHED_ROWS: usize = 32;

pub(crate) struct Accumulator<'a> {
    context: &'a Context<'a>,
    aggregate: &'a Aggregate,
    /// Whether all rows are in one group.
    is_single_group: bool,
    /// For `DISTINCT` in a single group: the values met.
    seen_terms: SeenIds,
    /// For `DISTINCT` in the general case: the values met, each with its group's number.
    seen_rows: RowSet,
    /// By group: how many values it has had, if the result depends on that.
    counts: Vec<u64>,
    /// By group, unless only counting.
    states: Vec<AggregateState>,
    reader: TermDecoder<'a>,
    /// Decodes a group's best term while `reader` holds the new one.
    best_reader: TermDecoder<'a>,
}

#[derive(Clone)]
enum AggregateState {
    Empty,
    /// An unbound or unsuitable value leaves the whole aggregate unbound.
    Failed,
    Sum(Number),
    /// With its key, if that takes parsing. Many groups' texts would crowd the processor's cache.
    Best(TermId, Option<Box<SortKey<'static>>>),
    Sample(TermId),
    Text(String),
}

impl<'a> Accumulator<'a> {
    pub(crate) fn new(context: &'a Context<'a>, aggregate: &'a Aggregate, is_single_group: bool) -> Self {
        let seen_rows = RowSet::new(aggregate.distinct.as_ref().map_or(0, Vec::len) + 1);

        Self {
            context,
            aggregate,
            is_single_group,
            seen_terms: SeenIds::default(),
            seen_rows,
            counts: Vec::new(),
            states: Vec::new(),
            reader: context.reader(),
            best_reader: context.reader(),
        }
    }

    pub(crate) fn target(&self) -> Var {
        self.aggregate.target
    }

    pub(crate) fn bytes(&self) -> usize {
        self.seen_terms.bytes() + self.seen_rows.bytes() + self.counts.capacity() * 8 + self.states.capacity() * 128
    }

    /// `numbers` has each row's group, which is below `groups`.
    pub(crate) fn add(&mut self, batch: &Batch, numbers: &[u32], groups: usize) -> Result<()> {
        let Aggregate { kind, argument, distinct, tally, .. } = self.aggregate;
        // Where other nodes have summed the values, each row says in `tally` how many it stands for.
        let tally = if *kind == AggregateKind::AverageOfSums { *tally } else { None };
        self.grow(groups);
        // A lone `COUNT(*)` needs no look at any row.
        if self.is_single_group && argument.is_none() && distinct.is_none() {
            return self.count(0, batch.total_weight()?);
        }
        // Each loop is short, so that the cache misses of many groups overlap.
        let weights = self.weights(batch, numbers);
        if self.is_counted() {
            for (row, (group, weight)) in numbers.iter().zip(&weights).enumerate() {
                let values = tally.map_or(*weight, |var| batch.get(var, row).as_integer().unwrap_or(0).unsigned_abs());
                self.count(*group, values)?;
            }
        }
        let var = match argument {
            Some(var) if *kind != AggregateKind::Count => *var,
            _ => return Ok(()),
        };
        // A sample needs no term's text.
        if *kind == AggregateKind::Sample {
            for (group, term) in numbers.iter().zip(batch.column(var)).filter(|(_, term)| !term.is_none()) {
                if let state @ AggregateState::Empty = &mut self.states[*group as usize] {
                    *state = AggregateState::Sample(*term);
                }
            }
            return Ok(());
        }
        self.reader.fetch(batch, [var])?;
        for (row, (&group, weight)) in numbers.iter().zip(weights).enumerate() {
            if row % PREFETCHED_ROWS == 0 && !self.is_single_group {
                self.prefetch_best(&numbers[row..numbers.len().min(row + PREFETCHED_ROWS)])?;
            }
            if weight > 0 {
                let before = std::mem::replace(&mut self.states[group as usize], AggregateState::Failed);
                let after = self.update(before, batch.get(var, row), weight)?;
                self.states[group as usize] = after.unwrap_or(AggregateState::Failed);
            }
        }
        Ok(())
    }

    /// How many times each row's value counts.
    fn weights(&mut self, batch: &Batch, numbers: &[u32]) -> Vec<u64> {
        let Aggregate { kind, argument, distinct, .. } = self.aggregate;
        let is_skipped =
            |row| *kind == AggregateKind::Count && argument.is_some_and(|var| batch.get(var, row).is_none());
        let Some(vars) = distinct else {
            return (0..numbers.len()).map(|row| if is_skipped(row) { 0 } else { batch.weight(row) }).collect();
        };
        if self.is_single_group {
            self.seen_terms.reserve(batch.len());
        }
        let mut terms = Vec::new();
        // Under `DISTINCT`, a value counts once when it is new to its group, whatever the row's weight.
        let is_new = |(row, group): (usize, &u32)| match argument {
            _ if is_skipped(row) => false,
            Some(var) if self.is_single_group => self.seen_terms.insert(batch.get(*var, row)),
            _ => {
                batch.read_row(vars, row, &mut terms);
                terms.push(TermId::local(*group as usize));
                self.seen_rows.insert(&terms).is_new
            }
        };
        numbers.iter().enumerate().map(is_new).map(u64::from).collect()
    }

    fn prefetch_best(&mut self, groups: &[u32]) -> Result<()> {
        self.best_reader.prefetch(groups.iter().filter_map(|group| match self.states[*group as usize] {
            AggregateState::Best(best, None) => Some(best),
            _ => None,
        }))
    }

    /// A group's state after `weight` more occurrences of a term. `None` is [`AggregateState::Failed`].
    fn update(&mut self, before: AggregateState, term: TermId, weight: u64) -> Result<Option<AggregateState>> {
        match (&self.aggregate.kind, before) {
            (_, AggregateState::Failed) => Ok(None),
            _ if term.is_none() => Ok(None),
            (_, before @ AggregateState::Best(best, _)) if best == term => Ok(Some(before)),
            (AggregateKind::Min, before) => self.keep_best(before, term, Ordering::Less).map(Some),
            (AggregateKind::Max, before) => self.keep_best(before, term, Ordering::Greater).map(Some),
            (AggregateKind::Concat(separator), before) => self.append_text(before, term, weight, separator),
            (_, before) => self.add_to_sum(before, term, weight),
        }
    }

    /// `term` takes the place of the best so far if it compares with that as `wanted`.
    #[inline]
    fn keep_best(&mut self, before: AggregateState, term: TermId, wanted: Ordering) -> Result<AggregateState> {
        let key = self.reader.sort_key(term)?;
        let order = match &before {
            AggregateState::Best(_, Some(best)) => key.cmp(best),
            AggregateState::Best(best, None) => key.cmp(&self.best_reader.sort_key(*best)?),
            _ => wanted,
        };
        // Of terms with equal values, such as `1` and `1.0`, the first in spelling wins, whatever order they come in.
        let wins_tie = match &before {
            AggregateState::Best(best, _) if order.is_eq() && *best != term => {
                let best = self.best_reader.get(*best)?.to_owned();
                *self.best_reader.get(term)? < *best
            }
            _ => false,
        };
        if order != wanted && !wins_tie {
            return Ok(before);
        }
        // An inline integer's key comes from its id, with no parsing.
        let is_parsed =
            matches!(key, SortKey::Number(_) | SortKey::Instant(_) | SortKey::Triple(_)) && term.as_integer().is_none();
        Ok(AggregateState::Best(term, is_parsed.then(|| Box::new(key.into_owned()))))
    }

    fn append_text(
        &mut self,
        before: AggregateState,
        term: TermId,
        weight: u64,
        separator: &str,
    ) -> Result<Option<AggregateState>> {
        let Some(text) = Value::of(self.reader.get(term)?).into_lexical() else { return Ok(None) };
        let repeats = usize::try_from(weight).unwrap_or(usize::MAX);
        // Even an empty text is charged for, so that a huge weight fails and does not spin.
        self.context.memory.charge((text.len() + separator.len()).max(1).saturating_mul(repeats))?;
        // The first text has no separator before it.
        let (mut all, repeats) = match before {
            AggregateState::Text(all) => (all, repeats),
            _ => (text.to_string(), repeats - 1),
        };
        let more = (text.len() + separator.len()).saturating_mul(repeats);
        self.context.options.limits.check_term(all.len().saturating_add(more))?;
        for _ in 0..repeats {
            all.extend([separator, &text]);
        }
        Ok(Some(AggregateState::Text(all)))
    }

    #[inline]
    fn add_to_sum(&mut self, before: AggregateState, term: TermId, weight: u64) -> Result<Option<AggregateState>> {
        let number = Value::of_id(term).map_or_else(|| self.reader.get(term).map(Value::of), Ok)?.as_number();
        let scaled = number.and_then(|number| match weight {
            1 => Some(number),
            _ => number.calculate(ArithmeticOp::Multiply, &Number::count(weight)),
        });
        let sum = if let AggregateState::Sum(sum) = before { sum } else { Number::Integer(0) };
        Ok(scaled.and_then(|number| sum.calculate(ArithmeticOp::Add, &number)).map(AggregateState::Sum))
    }

    /// Takes what `other` has for its groups `theirs` into those with `numbers`, which are below `groups`.
    pub(crate) fn merge(
        &mut self,
        other: &mut Self,
        theirs: Range<usize>,
        numbers: &[u32],
        groups: usize,
    ) -> Result<()> {
        self.grow(groups);
        for (group, more) in numbers.iter().zip(other.counts.iter().skip(theirs.start)) {
            self.count(*group, *more)?;
        }
        // Every state belongs to one range of `theirs`, so it can be taken out of `other`.
        for (group, theirs) in numbers.iter().zip(other.states.iter_mut().skip(theirs.start)) {
            let own = std::mem::replace(&mut self.states[*group as usize], AggregateState::Failed);
            let merged = match (own, std::mem::replace(theirs, AggregateState::Empty)) {
                (AggregateState::Empty, theirs) | (_, theirs @ AggregateState::Failed) => Some(theirs),
                (AggregateState::Sum(sum), AggregateState::Sum(more)) => {
                    sum.calculate(ArithmeticOp::Add, &more).map(AggregateState::Sum)
                }
                (own, AggregateState::Best(term, _)) => self.update(own, term, 1)?,
                // The earlier sample stays, and an empty state adds nothing.
                (own, _) => Some(own),
            };
            self.states[*group as usize] = merged.unwrap_or(AggregateState::Failed);
        }
        Ok(())
    }

    /// Whether the result depends on how many values there were.
    fn is_counted(&self) -> bool {
        matches!(self.aggregate.kind, AggregateKind::Count | AggregateKind::Average | AggregateKind::AverageOfSums)
    }

    fn grow(&mut self, groups: usize) {
        self.counts.resize(if self.is_counted() { groups } else { 0 }, 0);
        self.states.resize(if self.aggregate.kind == AggregateKind::Count { 0 } else { groups }, AggregateState::Empty);
    }

    #[inline]
    fn count(&mut self, group: u32, more: u64) -> Result<()> {
        let count = &mut self.counts[group as usize];
        *count = count.checked_add(more).ok_or_else(too_many)?;
        Ok(())
    }

    /// The aggregate of one group, or [`TermId::NONE`] for an error.
    pub(crate) fn result(&self, group: usize) -> Result<TermId> {
        let count = Number::count(self.counts.get(group).copied().unwrap_or(0));
        // The sum and the average of no values are both 0, which is also their count.
        let value = match (&self.aggregate.kind, self.states.get(group).unwrap_or(&AggregateState::Empty)) {
            (_, AggregateState::Best(term, _) | AggregateState::Sample(term)) => return Ok(*term),
            (
                AggregateKind::Count | AggregateKind::Sum | AggregateKind::Average | AggregateKind::AverageOfSums,
                AggregateState::Empty,
            ) => Some(Value::Number(count)),
            (AggregateKind::Average | AggregateKind::AverageOfSums, AggregateState::Sum(sum)) => {
                sum.calculate(ArithmeticOp::Divide, &count).map(Value::Number)
            }
            (_, AggregateState::Sum(sum)) => Some(Value::Number(sum.clone())),
            (AggregateKind::Concat(_), AggregateState::Empty) => Some(Value::string("")),
            (_, AggregateState::Text(text)) => Some(Value::string(text.as_str())),
            (_, AggregateState::Empty | AggregateState::Failed) => None,
        };
        value.map_or(Ok(TermId::NONE), |value| self.context.intern_value(&value))
    }
}
