//! One aggregate, for all groups at once.

use std::cmp::Ordering;

use tropism_storage::TermId;

use super::batch::too_many;
use super::id_marks::IdMarks;
use super::{Batch, RowSet};
use crate::Result;
use crate::algebra::{Aggregate, AggregateKind, Var};
use crate::context::Context;
use crate::expr::{self, Number, SortKey, Value};
use crate::terms::Reader;

pub(super) struct Accumulator<'a> {
    context: &'a Context<'a>,
    aggregate: &'a Aggregate,
    /// Whether all rows are in one group.
    single: bool,
    seen_terms: IdMarks,
    /// For `DISTINCT` in the general case: the values met, each with its group's number.
    seen_rows: RowSet,
    /// By group: how many values it has had.
    counts: Vec<u64>,
    /// By group, unless only counting.
    partials: Vec<Partial>,
    reader: Reader<'a>,
    best_reader: Reader<'a>,
}

#[derive(Clone)]
enum Partial {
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
    pub(super) fn new(context: &'a Context<'a>, aggregate: &'a Aggregate, single: bool) -> Self {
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

    pub(super) fn target(&self) -> Var {
        self.aggregate.target
    }

    pub(super) fn bytes(&self) -> usize {
        self.seen_terms.bytes() + self.seen_rows.bytes() + self.counts.capacity() * 8 + self.partials.capacity() * 128
    }

    /// `numbers` has each row's group, which is below `groups`.
    pub(super) fn add(&mut self, batch: &Batch, numbers: &[usize], groups: usize) -> Result<()> {
        let Aggregate { kind, argument, distinct, tally, .. } = self.aggregate;
        let tally = tally.filter(|_| *kind == AggregateKind::AverageOfSums);
        let counting = *kind == AggregateKind::Count;
        self.counts.resize(groups, 0);
        self.partials.resize(if counting { 0 } else { groups }, Partial::Empty);
        if self.single && argument.is_none() && distinct.is_none() {
            self.counts[0] = self.counts[0].checked_add(batch.total_weight()?).ok_or_else(too_many)?;
            return Ok(());
        }
        self.seen_terms.reserve(if self.single && distinct.is_some() { batch.len() } else { 0 });
        self.reader.fetch(batch, argument.filter(|_| !counting && *kind != AggregateKind::Sample))?;
        let mut terms = Vec::new();
        for (row, &group) in numbers.iter().enumerate() {
            let term = argument.map(|var| batch.get(var, row));
            let weight = match (distinct, term) {
                _ if counting && term == Some(TermId::NONE) => 0,
                (None, _) => batch.weight(row),
                (Some(_), Some(term)) if self.single => self.seen_terms.insert(term).into(),
                (Some(vars), _) => {
                    batch.read_row(vars, row, &mut terms);
                    terms.push(TermId::local(group));
                    self.seen_rows.insert(&terms).1.into()
                }
            };
            let values = tally.map_or(weight, |tally| batch.get(tally, row).as_integer().unwrap_or(0).unsigned_abs());
            self.counts[group] = self.counts[group].checked_add(values).ok_or_else(too_many)?;
            if let Some(term) = term.filter(|_| !counting && weight > 0) {
                let before = std::mem::replace(&mut self.partials[group], Partial::Failed);
                self.partials[group] = self.extend(before, term, weight)?.unwrap_or(Partial::Failed);
            }
        }
        Ok(())
    }

    fn extend(&mut self, before: Partial, term: TermId, weight: u64) -> Result<Option<Partial>> {
        let kind = &self.aggregate.kind;
        Ok(match (kind, before) {
            (AggregateKind::Sample, Partial::Empty) if !term.is_none() => Some(Partial::Sample(term)),
            (AggregateKind::Sample, before) => Some(before),
            (_, Partial::Failed) => None,
            _ if term.is_none() => None,
            (_, before @ Partial::Best(best, _)) if best == term => Some(before),
            (AggregateKind::Min | AggregateKind::Max, before) => {
                let key = SortKey::of_id(term, &mut self.reader)?;
                let wanted = if *kind == AggregateKind::Min { Ordering::Less } else { Ordering::Greater };
                let order = match &before {
                    Partial::Best(_, Some(best)) => key.cmp(best),
                    Partial::Best(best, None) => key.cmp(&SortKey::of_id(*best, &mut self.best_reader)?),
                    _ => wanted,
                };
                let is_parsed = matches!(key, SortKey::Number(_) | SortKey::Instant(_) | SortKey::Triple(_))
                    && term.as_integer().is_none();
                Some(if order == wanted {
                    Partial::Best(term, is_parsed.then(|| Box::new(key.into_owned())))
                } else {
                    before
                })
            }
            (AggregateKind::Concat(separator), before) => {
                let Some(text) = Value::of(self.reader.get(term)?).into_lexical() else { return Ok(None) };
                let repeats = usize::try_from(weight).unwrap_or(usize::MAX);
                self.context.charge((text.len() + separator.len()).max(1).saturating_mul(repeats))?;
                let (mut all, repeats) = match before {
                    Partial::Text(all) => (all, repeats),
                    _ => (text.to_string(), repeats - 1),
                };
                let more = (text.len() + separator.len()).saturating_mul(repeats);
                self.context.options.limits.check_term(all.len().saturating_add(more))?;
                (0..repeats).for_each(|_| all.extend([separator.as_str(), &text]));
                Some(Partial::Text(all))
            }
            (_, before) => {
                let number = Value::of_id(term).map_or_else(|| self.reader.get(term).map(Value::of), Ok)?.as_number();
                let scaled = number.and_then(|number| match weight {
                    1 => Some(number),
                    _ => number.calculate(expr::Operator::Multiply, &Number::count(weight)),
                });
                let sum = if let Partial::Sum(sum) = before { sum } else { Number::Integer(0) };
                scaled.and_then(|number| sum.calculate(expr::Operator::Add, &number)).map(Partial::Sum)
            }
        })
    }

    /// Takes into one group what `other` has for its group `theirs`. See [`super::group::Grouping::can_merge`].
    pub(super) fn absorb(&mut self, group: usize, other: &mut Self, theirs: usize) -> Result<()> {
        self.counts.resize(self.counts.len().max(group + 1), 0);
        self.counts[group] = self.counts[group].checked_add(other.counts[theirs]).ok_or_else(too_many)?;
        let Some(theirs) = other.partials.get_mut(theirs).map(|partial| std::mem::replace(partial, Partial::Empty))
        else {
            return Ok(());
        };
        self.partials.resize(self.counts.len(), Partial::Empty);
        let merged = match (std::mem::replace(&mut self.partials[group], Partial::Failed), theirs) {
            (Partial::Empty, theirs) | (_, theirs @ Partial::Failed) => Some(theirs),
            (Partial::Sum(sum), Partial::Sum(more)) => sum.calculate(expr::Operator::Add, &more).map(Partial::Sum),
            (own, Partial::Best(term, _)) => self.extend(own, term, 1)?,
            (own, _) => Some(own),
        };
        self.partials[group] = merged.unwrap_or(Partial::Failed);
        Ok(())
    }

    pub(super) fn result(&self, group: usize) -> Result<TermId> {
        let count = Number::count(self.counts.get(group).copied().unwrap_or(0));
        let value = match (&self.aggregate.kind, self.partials.get(group).unwrap_or(&Partial::Empty)) {
            (_, Partial::Best(term, _) | Partial::Sample(term)) => return Ok(*term),
            (
                AggregateKind::Count | AggregateKind::Sum | AggregateKind::Average | AggregateKind::AverageOfSums,
                Partial::Empty,
            ) => Some(Value::Number(count)),
            (AggregateKind::Average | AggregateKind::AverageOfSums, Partial::Sum(sum)) => {
                sum.calculate(expr::Operator::Divide, &count).map(Value::Number)
            }
            (_, Partial::Sum(sum)) => Some(Value::Number(sum.clone())),
            (AggregateKind::Concat(_), Partial::Empty) => Some(Value::string("")),
            (_, Partial::Text(text)) => Some(Value::string(text.as_str())),
            (_, Partial::Empty | Partial::Failed) => None,
        };
        value.map_or(Ok(TermId::NONE), |value| value.id(self.context))
    }
}
