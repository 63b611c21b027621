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
    single: bool,
    seen_terms: SeenIds,
    /// For `DISTINCT` in the general case: the values met, each with its group's number.
    seen_rows: RowSet,
    /// By group: how many values it has had, if the result depends on that.
    counts: Vec<u64>,
    /// By group, unless only counting.
    partials: Vec<AggregateState>,
    reader: TermDecoder<'a>,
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
    pub(crate) fn new(context: &'a Context<'a>, aggregate: &'a Aggregate, single: bool) -> Self {
        let seen_rows = RowSet::new(aggregate.distinct.as_ref().map_or(0, Vec::len) + 1);
        let (seen_terms, counts, partials) = Default::default();
        Self {
            context,
            aggregate,
            single,
            seen_terms,
            seen_rows,
            counts,
            partials,
            reader: context.reader(),
            best_reader: context.reader(),
        }
    }

    pub(crate) fn target(&self) -> Var {
        self.aggregate.target
    }

    pub(crate) fn bytes(&self) -> usize {
        self.seen_terms.bytes() + self.seen_rows.bytes() + self.counts.capacity() * 8 + self.partials.capacity() * 128
    }

    /// `numbers` has each row's group, which is below `groups`.
    pub(crate) fn add(&mut self, batch: &Batch, numbers: &[u32], groups: usize) -> Result<()> {
        let Aggregate { kind, argument, distinct, tally, .. } = self.aggregate;
        let tally = tally.filter(|_| *kind == AggregateKind::AverageOfSums);
        let counting = *kind == AggregateKind::Count;
        self.grow(groups);
        if self.single && argument.is_none() && distinct.is_none() {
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
        let Some(var) = argument.filter(|_| !counting) else { return Ok(()) };
        if *kind == AggregateKind::Sample {
            for (group, term) in numbers.iter().zip(batch.column(var)).filter(|(_, term)| !term.is_none()) {
                if let partial @ AggregateState::Empty = &mut self.partials[*group as usize] {
                    *partial = AggregateState::Sample(*term);
                }
            }
            return Ok(());
        }
        self.reader.fetch(batch, [var])?;
        for (row, (&group, weight)) in numbers.iter().zip(weights).enumerate() {
            if row % PREFETCHED_ROWS == 0 && !self.single {
                self.prefetch_best(&numbers[row..numbers.len().min(row + PREFETCHED_ROWS)])?;
            }
            if weight > 0 {
                let before = std::mem::replace(&mut self.partials[group as usize], AggregateState::Failed);
                let after = self.extend(before, batch.get(var, row), weight)?;
                self.partials[group as usize] = after.unwrap_or(AggregateState::Failed);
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
        self.seen_terms.reserve(if self.single { batch.len() } else { 0 });
        let mut terms = Vec::new();
        let is_new = |(row, group): (usize, &u32)| match argument {
            _ if is_skipped(row) => false,
            Some(var) if self.single => self.seen_terms.insert(batch.get(*var, row)),
            _ => {
                batch.read_row(vars, row, &mut terms);
                terms.push(TermId::local(*group as usize));
                self.seen_rows.insert(&terms).1
            }
        };
        numbers.iter().enumerate().map(is_new).map(u64::from).collect()
    }

    fn prefetch_best(&mut self, groups: &[u32]) -> Result<()> {
        self.best_reader.prefetch(groups.iter().filter_map(|group| match self.partials[*group as usize] {
            AggregateState::Best(best, None) => Some(best),
            _ => None,
        }))
    }

    fn extend(&mut self, before: AggregateState, term: TermId, weight: u64) -> Result<Option<AggregateState>> {
        let kind = &self.aggregate.kind;
        Ok(match (kind, before) {
            (_, AggregateState::Failed) => None,
            _ if term.is_none() => None,
            (_, before @ AggregateState::Best(best, _)) if best == term => Some(before),
            (AggregateKind::Min | AggregateKind::Max, before) => {
                let key = self.reader.sort_key(term)?;
                let wanted = if *kind == AggregateKind::Min { Ordering::Less } else { Ordering::Greater };
                let order = match &before {
                    AggregateState::Best(_, Some(best)) => key.cmp(best),
                    AggregateState::Best(best, None) => key.cmp(&self.best_reader.sort_key(*best)?),
                    _ => wanted,
                };
                let is_parsed = matches!(key, SortKey::Number(_) | SortKey::Instant(_) | SortKey::Triple(_))
                    && term.as_integer().is_none();
                Some(if order == wanted {
                    AggregateState::Best(term, is_parsed.then(|| Box::new(key.into_owned())))
                } else {
                    before
                })
            }
            (AggregateKind::Concat(separator), before) => {
                let Some(text) = Value::of(self.reader.get(term)?).into_lexical() else { return Ok(None) };
                let repeats = usize::try_from(weight).unwrap_or(usize::MAX);
                self.context.memory.charge((text.len() + separator.len()).max(1).saturating_mul(repeats))?;
                let (mut all, repeats) = match before {
                    AggregateState::Text(all) => (all, repeats),
                    _ => (text.to_string(), repeats - 1),
                };
                let more = (text.len() + separator.len()).saturating_mul(repeats);
                self.context.options.limits.check_term(all.len().saturating_add(more))?;
                (0..repeats).for_each(|_| all.extend([separator.as_str(), &text]));
                Some(AggregateState::Text(all))
            }
            (_, before) => {
                let number = Value::of_id(term).map_or_else(|| self.reader.get(term).map(Value::of), Ok)?.as_number();
                let scaled = number.and_then(|number| match weight {
                    1 => Some(number),
                    _ => number.calculate(ArithmeticOp::Multiply, &Number::count(weight)),
                });
                let sum = if let AggregateState::Sum(sum) = before { sum } else { Number::Integer(0) };
                scaled.and_then(|number| sum.calculate(ArithmeticOp::Add, &number)).map(AggregateState::Sum)
            }
        })
    }

    /// Takes what `other` has for its groups `theirs` into those with `numbers`, which are below `groups`.
    pub(crate) fn absorb(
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
        for (group, theirs) in numbers.iter().zip(other.partials.iter_mut().skip(theirs.start)) {
            let own = std::mem::replace(&mut self.partials[*group as usize], AggregateState::Failed);
            let merged = match (own, std::mem::replace(theirs, AggregateState::Empty)) {
                (AggregateState::Empty, theirs) | (_, theirs @ AggregateState::Failed) => Some(theirs),
                (AggregateState::Sum(sum), AggregateState::Sum(more)) => {
                    sum.calculate(ArithmeticOp::Add, &more).map(AggregateState::Sum)
                }
                (own, AggregateState::Best(term, _)) => self.extend(own, term, 1)?,
                (own, _) => Some(own),
            };
            self.partials[*group as usize] = merged.unwrap_or(AggregateState::Failed);
        }
        Ok(())
    }

    fn is_counted(&self) -> bool {
        matches!(self.aggregate.kind, AggregateKind::Count | AggregateKind::Average | AggregateKind::AverageOfSums)
    }

    fn grow(&mut self, groups: usize) {
        self.counts.resize(if self.is_counted() { groups } else { 0 }, 0);
        self.partials
            .resize(if self.aggregate.kind == AggregateKind::Count { 0 } else { groups }, AggregateState::Empty);
    }

    #[inline]
    fn count(&mut self, group: u32, more: u64) -> Result<()> {
        let count = &mut self.counts[group as usize];
        count.checked_add(more).map(|sum| *count = sum).ok_or_else(too_many)
    }

    pub(crate) fn result(&self, group: usize) -> Result<TermId> {
        let count = Number::count(self.counts.get(group).copied().unwrap_or(0));
        let value = match (&self.aggregate.kind, self.partials.get(group).unwrap_or(&AggregateState::Empty)) {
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
