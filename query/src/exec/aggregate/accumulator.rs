//! One aggregate, for all groups at once.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use tropism_storage::TermId;

use crate::algebra::{Aggregate, AggregateKind, Var};
use crate::context::Context;
use crate::error::Result;

use super::argument_reader::ArgumentReader;
use crate::decoded_terms::DecodedTerms;
use crate::memory::{Portions, Reservation, WorkingMemory};
use crate::rows::batch::{Batch, too_many};
use crate::value::Value;
use crate::value::number::{ArithmeticOp, Number};
use crate::value::sort_key::SortKey;

/// The best terms of this many rows' groups are fetched together.
const PREFETCHED_ROWS: usize = 32;
/// Where the dictionary does not fit in the cache, one row may wait for this many bytes of the queries' memory. It takes
/// about an eighth of that when its terms are decoded.
const BYTES_PER_WAITING_ROW: usize = 512;
const MAX_WAITING_ROWS: usize = 1 << 20;

pub(crate) struct Accumulator<'a> {
    context: &'a Context<'a>,
    aggregate: &'a Aggregate,
    /// Whether all rows are in one group.
    is_single_group: bool,
    /// By group: how many values it has had, if the result depends on that.
    counts: Vec<u64>,
    /// By group, unless only counting.
    states: Vec<AggregateState>,
    /// Whether some state has a value on the heap.
    has_boxes: bool,
    /// For the texts of `GROUP_CONCAT`.
    text_memory: Reservation<'a>,
    /// The rows whose terms will be decoded together, in their order.
    waiting: Vec<WaitingRow>,
    reader: ArgumentReader<'a>,
    /// Decodes a group's best term while `reader` holds the new one.
    best_reader: ArgumentReader<'a>,
}

struct WaitingRow {
    group: u32,
    term: TermId,
    weight: u64,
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

/// The key of a group's best term, if it takes parsing or there is no other group.
fn key_to_keep(term: TermId, key: SortKey<'_>, is_single_group: bool) -> Option<Box<SortKey<'static>>> {
    let is_parsed = matches!(key, SortKey::Number(_) | SortKey::Instant(_) | SortKey::Triple(_));
    ((is_parsed || is_single_group) && Number::compare_ids(term, term).is_none()).then(|| Box::new(key.into_owned()))
}

impl AggregateState {
    /// Takes a term for `MIN` or `MAX`, and returns true, if that needs no text.
    #[inline]
    fn keep_inline(&mut self, term: TermId, wanted: Ordering) -> bool {
        match self {
            Self::Best(best, _) if *best == term => {}
            Self::Best(best, None) => match Number::compare_ids(term, *best) {
                // Two spellings of one value are told apart by their text.
                None | Some(Ordering::Equal) => return false,
                Some(order) => *best = if order == wanted { term } else { *best },
            },
            Self::Empty if !term.is_none() => *self = Self::Best(term, None),
            _ => return false,
        }
        true
    }

    /// Adds a term to a sum, and returns true, if that needs no text.
    #[inline]
    fn add_inline(&mut self, term: TermId, weight: u64) -> bool {
        let more =
            term.as_integer().zip(i64::try_from(weight).ok()).and_then(|(value, weight)| value.checked_mul(weight));
        match (&mut *self, more) {
            (Self::Sum(Number::Integer(sum)), Some(more)) => sum.checked_add(more).map(|total| *sum = total).is_some(),
            (Self::Empty, Some(more)) => {
                *self = Self::Sum(Number::Integer(more));
                true
            }
            (Self::Sum(sum), _) if weight == 1 => {
                let total = Number::of_id(term).and_then(|number| sum.calculate(ArithmeticOp::Add, &number));
                total.map(|total| *sum = total).is_some()
            }
            _ => false,
        }
    }
}

impl<'a> Accumulator<'a> {
    pub(crate) fn new(context: &'a Context<'a>, aggregate: &'a Aggregate, is_single_group: bool) -> Self {
        Self {
            context,
            aggregate,
            is_single_group,
            counts: Vec::new(),
            states: Vec::new(),
            has_boxes: false,
            text_memory: context.memory.reservation(),
            waiting: Vec::new(),
            reader: ArgumentReader::new(context.reader()),
            best_reader: ArgumentReader::new(context.reader()),
        }
    }

    pub(crate) fn target(&self) -> Var {
        self.aggregate.target
    }

    /// Apart from the texts of `GROUP_CONCAT`, which it counts itself.
    pub(crate) fn bytes_per_group(&self) -> usize {
        usize::from(self.is_counted()) * size_of::<u64>()
            + usize::from(self.aggregate.kind != AggregateKind::Count) * size_of::<AggregateState>()
            + usize::from(self.has_boxes) * size_of::<SortKey<'_>>()
    }

    /// `numbers` has each row's group, for which [`Self::grow`] has made a state.
    pub(crate) fn add(&mut self, batch: &Batch, numbers: &[u32]) -> Result<()> {
        // Each loop is short, so that the cache misses of many groups overlap.
        if self.is_counted() {
            self.count_rows(batch, numbers)?;
        }
        let (Some(var), kind) = (self.aggregate.argument, &self.aggregate.kind) else { return Ok(()) };
        let terms = batch.full_column(var);
        // The rows whose ids were not enough.
        let others = match kind {
            AggregateKind::Count => return Ok(()),
            AggregateKind::Sample => self.rows_left(numbers, &terms, |state, term| {
                if matches!(state, AggregateState::Empty) && !term.is_none() {
                    *state = AggregateState::Sample(term);
                }
                true
            }),
            AggregateKind::Min => {
                self.rows_left(numbers, &terms, |state, term| state.keep_inline(term, Ordering::Less))
            }
            AggregateKind::Max => {
                self.rows_left(numbers, &terms, |state, term| state.keep_inline(term, Ordering::Greater))
            }
            AggregateKind::Concat(_) => batch.positions(),
            AggregateKind::Sum | AggregateKind::Average | AggregateKind::AverageOfSums => {
                return self.add_to_sums(batch, &terms, numbers);
            }
        };
        // Reading terms in the order of the rows would decode a block for nearly each of them.
        if !self.is_single_group && !self.context.snapshot.caches_all_terms() {
            let rows = others.into_iter().map(|row| row as usize).filter(|row| batch.weight(*row) > 0);
            self.waiting.extend(rows.map(|row| WaitingRow {
                group: numbers[row],
                term: terms[row],
                weight: batch.weight(row),
            }));
            let most = (self.context.options.memory / BYTES_PER_WAITING_ROW).min(MAX_WAITING_ROWS);
            return if self.waiting.len() < most { Ok(()) } else { self.take_waiting_rows() };
        }
        if !others.is_empty() {
            self.reader.decoder.fetch_terms(others.iter().map(|row| terms[*row as usize]))?;
        }
        for rows in others.chunks(PREFETCHED_ROWS) {
            if !self.is_single_group {
                self.prefetch_best(rows.iter().map(|row| numbers[*row as usize]))?;
            }
            for row in rows.iter().map(|row| *row as usize).filter(|row| batch.weight(*row) > 0) {
                self.update_group(numbers[row], terms[row], batch.weight(row))?;
            }
        }
        Ok(())
    }

    /// Aggregates the rows that wait, with one pass over the dictionary for their terms and their groups' best.
    pub(crate) fn take_waiting_rows(&mut self) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let waiting = std::mem::take(&mut self.waiting);
        let context = self.context;
        let mut portions = Portions::starting_at(waiting.len());
        let best = |row: &WaitingRow| {
            if let AggregateState::Best(best, None) = self.states[row.group as usize] { best } else { row.term }
        };
        let terms = Vec::from_iter(waiting.iter().map(|row| [row.term, best(row)]));
        let decode =
            |rows: Range<usize>, memory: &WorkingMemory<'_>| DecodedTerms::read(context, terms[rows].concat(), memory);
        portions.for_each(&context.memory, waiting.len(), decode, |rows, decoded| {
            self.reader.decoded = Some(Arc::new(decoded));
            self.best_reader.decoded = self.reader.decoded.clone();
            let outcome = waiting[rows].iter().try_for_each(|row| self.update_group(row.group, row.term, row.weight));
            self.reader.decoded = None;
            self.best_reader.decoded = None;
            outcome
        })
    }

    /// A sum with doubles depends on the order of its terms, so no row is left for later.
    fn add_to_sums(&mut self, batch: &Batch, terms: &[TermId], numbers: &[u32]) -> Result<()> {
        self.reader.decoder.fetch_terms(terms.iter().copied())?;
        for (row, (group, term)) in numbers.iter().zip(terms).enumerate() {
            let weight = batch.weight(row);
            if weight > 0 && !self.states[*group as usize].add_inline(*term, weight) {
                self.update_group(*group, *term, weight)?;
            }
        }
        Ok(())
    }

    fn update_group(&mut self, group: u32, term: TermId, weight: u64) -> Result<()> {
        let before = std::mem::replace(&mut self.states[group as usize], AggregateState::Failed);
        self.states[group as usize] = self.update(before, term, weight)?.unwrap_or(AggregateState::Failed);
        Ok(())
    }

    /// Shows `take` each row's state and term, and returns the rows that it did not take.
    #[inline]
    fn rows_left(
        &mut self,
        numbers: &[u32],
        terms: &[TermId],
        mut take: impl FnMut(&mut AggregateState, TermId) -> bool,
    ) -> Vec<u32> {
        let mut left = Vec::new();
        for (row, (group, term)) in numbers.iter().zip(terms).enumerate() {
            if !take(&mut self.states[*group as usize], *term) {
                left.push(row as u32);
            }
        }
        left
    }

    fn count_rows(&mut self, batch: &Batch, numbers: &[u32]) -> Result<()> {
        match *self.aggregate {
            // Where other nodes have summed the values, each row says how many it stands for.
            Aggregate { kind: AggregateKind::AverageOfSums, tally: Some(tally), .. } => {
                self.count_each(numbers, |row| batch.get(tally, row).as_integer().unwrap_or(0).unsigned_abs())
            }
            Aggregate { kind: AggregateKind::Count, argument: Some(var), .. } => {
                self.count_each(numbers, |row| if batch.get(var, row).is_none() { 0 } else { batch.weight(row) })
            }
            // A lone `COUNT(*)` needs no look at any row.
            _ if self.is_single_group => self.count(0, batch.total_weight()?),
            _ => self.count_each(numbers, |row| batch.weight(row)),
        }
    }

    #[inline]
    fn count_each(&mut self, numbers: &[u32], values: impl Fn(usize) -> u64) -> Result<()> {
        numbers.iter().enumerate().try_for_each(|(row, group)| self.count(*group, values(row)))
    }

    fn prefetch_best(&mut self, groups: impl Iterator<Item = u32>) -> Result<()> {
        self.best_reader.decoder.prefetch(groups.filter_map(|group| match self.states[group as usize] {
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
        let AggregateState::Best(best, mut kept) = before else { return Ok(AggregateState::Best(term, None)) };
        let key = self.reader.sort_key(term)?;
        let order = match &kept {
            Some(best_key) => key.cmp(best_key),
            None => {
                let best_key = self.best_reader.sort_key(best)?;
                let order = key.cmp(&best_key);
                kept = key_to_keep(best, best_key, self.is_single_group);
                order
            }
        };
        // Of terms with equal values, such as `1` and `1.0`, the first in spelling wins, whatever order they come in.
        let wins_tie = order.is_eq() && {
            let best = self.best_reader.get(best)?.to_owned();
            *self.best_reader.get(term)? < *best
        };
        let after = if order == wanted || wins_tie {
            AggregateState::Best(term, key_to_keep(term, key, self.is_single_group))
        } else {
            AggregateState::Best(best, kept)
        };
        self.has_boxes |= matches!(after, AggregateState::Best(_, Some(_)));
        Ok(after)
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
        let bytes = (text.len() + separator.len()).max(1).saturating_mul(repeats);
        // With keys, the grouping has spilled until the rows in memory were few enough.
        if self.is_single_group { self.text_memory.grow(bytes) } else { self.text_memory.grow_essential(bytes) }?;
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

    /// Moves what `other` has for its groups `theirs` into those with `numbers`, for which [`Self::grow`] has made states.
    pub(crate) fn merge(&mut self, other: &mut Self, theirs: &[u32], numbers: &[u32]) -> Result<()> {
        self.take_waiting_rows()?;
        other.take_waiting_rows()?;
        self.has_boxes |= other.has_boxes;
        self.text_memory.take_from(&mut other.text_memory);
        for (group, theirs) in numbers.iter().zip(theirs) {
            if let Some(more) = other.counts.get(*theirs as usize) {
                self.count(*group, *more)?;
            }
            let Some(theirs) = other.states.get_mut(*theirs as usize) else { continue };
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

    /// Makes a state for each of so many `groups`. Its vectors grow when the hash table does, to the same `capacity`.
    pub(crate) fn grow(&mut self, groups: usize, capacity: usize) {
        if self.is_counted() {
            self.counts.reserve_exact(capacity - self.counts.len());
            self.counts.resize(groups, 0);
        }
        if self.aggregate.kind != AggregateKind::Count {
            self.states.reserve_exact(capacity - self.states.len());
            self.states.resize(groups, AggregateState::Empty);
        }
    }

    #[inline]
    fn count(&mut self, group: u32, more: u64) -> Result<()> {
        let count = &mut self.counts[group as usize];
        *count = count.checked_add(more).ok_or_else(too_many)?;
        Ok(())
    }

    /// The aggregate of each of some groups, or [`TermId::NONE`] for an error.
    pub(crate) fn results(&self, groups: Range<usize>) -> Result<Vec<TermId>> {
        let inline_count = |count: &u64| TermId::integer(i64::try_from(*count).ok()?);
        if self.aggregate.kind == AggregateKind::Count
            && let Some(counts) =
                self.counts.get(groups.clone()).and_then(|counts| counts.iter().map(inline_count).collect())
        {
            return Ok(counts);
        }
        groups.map(|group| self.result(group)).collect()
    }

    fn result(&self, group: usize) -> Result<TermId> {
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
