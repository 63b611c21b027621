//! The terms at one end of a pattern that can pass one test.

use std::sync::Arc;

use tropism_storage::{InlineRange, Run, Side, Table, TermId, TermKind, TermSearch};

use super::text_search::TextSearch;
use crate::derived::{Needle, TextCondition};
use crate::error::Result;
use crate::plan::conditions::TermDemand;
use crate::plan::planning::Planning;
use crate::value::inline_instant::day_around;
use crate::value::value_key::{ValueClass, ValueRange};

/// Costs in about nanoseconds: of testing a key of a table, and of choosing a block of the dictionary.
const KEY: f64 = 0.5;
const BLOCK_CHOICE: f64 = 20.0;
/// Of searching such a block, on every core for a text.
const BLOCK_FOR_TEXT: f64 = 3000.0;
const BLOCK_FOR_NUMBERS: f64 = 500.0;
const BLOCK_FOR_KINDS: f64 = 50.0;

/// Dictionary terms that are at most this share of an end's terms are all taken as candidates, unread.
const STRAY_SHARE: f64 = 1.0 / 64.0;

/// One end of a pattern's table, or of all tables if its predicate is a variable.
#[derive(Clone, Copy)]
pub(super) struct ScannedEnd<'s> {
    pub table: Option<&'s Table>,
    pub side: Side,
    /// Its keys are the terms at that end.
    pub run: &'s Arc<Run>,
}

/// What makes a scan no better than filtering the rows.
#[derive(Clone, Copy)]
pub(super) struct ScanLimits {
    pub cost: f64,
    pub candidates: f64,
    /// How many rows are wanted, if a `LIMIT` ends the filtering then.
    pub wanted: Option<f64>,
}

pub(super) struct TermFinder<'f, 'a> {
    pub planning: &'f mut Planning<'a>,
    pub end: ScannedEnd<'a>,
    pub limits: ScanLimits,
}

impl TermFinder<'_, '_> {
    /// Every term that can meet `demand`, or `None` if finding them is beyond the limits.
    pub(super) fn find(&mut self, demand: &TermDemand) -> Result<Option<Vec<TermId>>> {
        match demand {
            TermDemand::Terms { ids, .. } => Ok(Some(ids.clone())),
            TermDemand::Kinds(kinds) => self.in_dictionary(TermSearch::Kinds(kinds), BLOCK_FOR_KINDS),
            TermDemand::Ranges(ranges) => self.in_ranges(ranges),
            TermDemand::Text(condition) => TextSearch::of(condition).map_or(Ok(None), |search| self.with_text(&search)),
        }
    }

    fn with_text(&mut self, search: &TextSearch<'_>) -> Result<Option<Vec<TermId>>> {
        let ranges = Vec::from_iter(search.may_match_inline().then(InlineRange::everything));
        let Some(inline) = self.inline(&ranges)? else { return Ok(None) };
        Ok(self.in_dictionary(TermSearch::Text(search), BLOCK_FOR_TEXT)?.map(|stored| [stored, inline].concat()))
    }

    fn in_ranges(&mut self, ranges: &[ValueRange]) -> Result<Option<Vec<TermId>>> {
        if let Some(search) = common_prefix(ranges).as_ref().and_then(TextSearch::of) {
            return self.with_text(&search);
        }
        let Some(inline) = self.inline(&inline_ranges(ranges))? else { return Ok(None) };
        let is_numeric = |range: &ValueRange| [range.low.class, range.high.class] == [ValueClass::Number; 2];
        let stored = if ranges.iter().all(is_numeric) {
            let numbers = Vec::from_iter(ranges.iter().filter_map(|range| range.doubles_in(ValueClass::Number)));
            self.in_dictionary(TermSearch::Numbers(&numbers), BLOCK_FOR_NUMBERS)?
        } else {
            self.in_dictionary(TermSearch::Kinds(&kinds_in(ranges)), BLOCK_FOR_KINDS)?
        };
        Ok(stored.map(|stored| [stored, inline].concat()))
    }

    /// The keys of the run that are in `ranges`. It reads only the blocks that those reach into.
    fn inline(&mut self, ranges: &[InlineRange]) -> Result<Option<Vec<TermId>>> {
        let run = self.end.run;
        let rows_per_block = run.rows() as f64 / run.blocks().max(1) as f64;
        let inner_blocks = |range: &InlineRange| run.blocks_between(&range.ids).len().saturating_sub(1);
        let cost = ranges.iter().map(inner_blocks).sum::<usize>() as f64 * rows_per_block * KEY;
        let Some(most) = self.afford(cost) else { return Ok(None) };
        let mut terms = Vec::new();
        let mut rows = 0;
        for range in ranges {
            for index in run.blocks_between(&range.ids) {
                let block = run.block(index)?;
                let within = block.keys_between(&range.ids);
                for (at, &key) in within.clone().zip(&block.keys()[within]) {
                    if range.has(key) {
                        terms.push(key);
                        rows += block.rows_at(at).len();
                    }
                }
                if rows > most {
                    return Ok(None);
                }
            }
            self.planning.context.check()?;
        }
        Ok(Some(terms))
    }

    fn in_dictionary(&mut self, search: TermSearch<'_>, cost_per_block: f64) -> Result<Option<Vec<TermId>>> {
        let context = self.planning.context;
        let ScannedEnd { table, side, .. } = self.end;
        let among = table.map(|table| table.terms(side)).transpose()?;
        if let Some((table, among)) = table.zip(among.as_ref())
            && among.len() as f64 <= table.distinct(side) as f64 * STRAY_SHARE
        {
            return Ok(Some(among.iter().collect()));
        }
        if self.afford(context.snapshot.term_blocks() as f64 * BLOCK_CHOICE).is_none() {
            return Ok(None);
        }
        let Some(scan) = context.snapshot.term_scan(among.as_deref()) else { return Ok(None) };
        let Some(most) = self.afford(scan.blocks() as f64 * cost_per_block) else { return Ok(None) };
        let found = scan.find(search, most, &context.options.cancellation.as_token());
        // The query's own error tells a timeout from a cancellation.
        context.check()?;
        Ok(found?)
    }

    /// If a scan at this cost may go ahead, the most candidates for which it pays.
    fn afford(&mut self, cost: f64) -> Option<usize> {
        let ScanLimits { cost: filtering, candidates, wanted } = self.limits;
        // The more rows pass, the sooner a filter under a `LIMIT` has enough.
        let under_limit = wanted.map_or(f64::INFINITY, |wanted| wanted * filtering / cost.max(1.0));
        (cost <= filtering && self.planning.may_scan(cost)).then(|| candidates.min(under_limit) as usize)
    }
}

/// What every string in one range of strings starts with.
fn common_prefix(ranges: &[ValueRange]) -> Option<TextCondition> {
    let [ValueRange { low, high }] = ranges else { return None };
    let shared = low.bytes.iter().zip(&high.bytes).take_while(|(a, b)| a == b).count();
    // The bounds may part in the middle of a character.
    let text = low.bytes[..shared].utf8_chunks().next()?.valid().to_owned();
    let is_of_strings = [low.class, high.class] == [ValueClass::Text; 2];
    is_of_strings.then(|| TextCondition::has(Needle { text, is_at_start: true, is_at_end: false }))
}

/// The inline ids whose values can be in `ranges`.
fn inline_ranges(ranges: &[ValueRange]) -> Vec<InlineRange> {
    let mut inline = Vec::new();
    for range in ranges {
        inline.extend(range.doubles_in(ValueClass::Number).iter().flat_map(InlineRange::of_numbers));
        inline.extend(range.reaches(ValueClass::Boolean).then(InlineRange::of_booleans));
        // A date that is no legal one sorts among the other literals.
        let any_date = range.reaches(ValueClass::Other).then_some(f64::NEG_INFINITY..=f64::INFINITY);
        if let Some(instants) = any_date.or_else(|| range.doubles_in(ValueClass::Instant)) {
            // A time zone, or the hour 24, puts an instant up to two days from the day that it is spelled with.
            inline.extend(InlineRange::of_days(day_around(*instants.start(), -2), day_around(*instants.end(), 2)));
        }
    }
    inline
}

fn kinds_in(ranges: &[ValueRange]) -> Vec<TermKind> {
    let classes = [
        (ValueClass::Blank, TermKind::Blank),
        (ValueClass::Iri, TermKind::Iri),
        (ValueClass::Number, TermKind::Typed),
        (ValueClass::Boolean, TermKind::Typed),
        (ValueClass::Instant, TermKind::Typed),
        (ValueClass::Text, TermKind::String),
        (ValueClass::Text, TermKind::Tagged),
        (ValueClass::Other, TermKind::Typed),
        (ValueClass::Triple, TermKind::Triple),
    ];
    let reached = classes.into_iter().filter(|(class, _)| ranges.iter().any(|range| range.reaches(*class)));
    reached.map(|(_, kind)| kind).collect()
}
