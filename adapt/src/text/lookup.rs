//! Finds the candidates for a condition, by intersecting and uniting posting lists.

use std::sync::Arc;

use tropism_query::TextCondition;
use tropism_storage::{KeyRange, Result, Run, TermId};

use super::trigrams::{first_keys, needle_keys};

/// The rarest few lists of a conjunction leave hardly a term that the others would drop.
const MAX_INTERSECTED: usize = 6;
/// A list that is this many times longer than the candidates so far is searched for each of them, and not read through.
const SEARCH_RATIO: u64 = 24;
/// Trigrams that overlap go together, so each further list is taken to keep this power of its share of all terms.
const CORRELATION: f64 = 0.25;

/// A condition as operations on posting lists.
pub(super) struct PostingPlan {
    operation: PostingOperation,
    /// How many terms it finds at most.
    most: u64,
    /// About how many, and how many rows that reads.
    pub expected: f64,
    pub reads: u64,
}

enum PostingOperation {
    /// The terms that have a key in this range.
    Read(KeyRange),
    /// The rarest comes first.
    Intersect(Vec<PostingPlan>),
    Unite(Vec<PostingPlan>),
}

impl PostingPlan {
    /// `None` if the condition leaves every term.
    pub(super) fn of(condition: &TextCondition, run: &Run) -> Result<Option<Self>> {
        Self::among(run.count_between(&first_keys())?, condition, run)
    }

    /// The index has so many `terms`.
    fn among(terms: u64, condition: &TextCondition, run: &Run) -> Result<Option<Self>> {
        let each = |conditions: &[TextCondition]| -> Result<Vec<Option<Self>>> {
            conditions.iter().map(|condition| Self::among(terms, condition, run)).collect()
        };
        Ok(match condition {
            TextCondition::Has(needle) => {
                let mut ranges = needle_keys(needle);
                ranges.sort_unstable_by_key(|keys| *keys.start());
                ranges.dedup();
                Self::intersection(terms, ranges.into_iter().map(|keys| Self::read(keys, run)).collect::<Result<_>>()?)
            }
            TextCondition::All(conditions) => {
                Self::intersection(terms, each(conditions)?.into_iter().flatten().collect())
            }
            TextCondition::Any(conditions) => each(conditions)?.into_iter().collect::<Option<_>>().map(Self::union),
        })
    }

    fn read(keys: KeyRange, run: &Run) -> Result<Self> {
        let rows = run.count_between(&keys)?;
        Ok(Self { operation: PostingOperation::Read(keys), most: rows, expected: rows as f64, reads: rows })
    }

    fn intersection(terms: u64, mut parts: Vec<Self>) -> Option<Self> {
        parts.sort_by(|a, b| a.expected.total_cmp(&b.expected));
        let most = parts.first()?.most;
        // A long list that cannot be searched costs more to read than the filter would spend on what it drops.
        let is_cheap = |part: &Self| part.single_key().is_some() || part.reads <= most.saturating_mul(SEARCH_RATIO);
        let mut others = parts.split_off(1);
        others.retain(is_cheap);
        parts.extend(others.into_iter().take(MAX_INTERSECTED - 1));
        if parts.len() == 1 {
            return parts.pop();
        }
        let kept = |part: &Self| (part.expected / terms.max(1) as f64).min(1.0).powf(CORRELATION);
        let expected = parts[0].expected * parts[1..].iter().map(kept).product::<f64>();
        let reads = parts[0].reads + parts[1..].iter().map(|part| part.reads.min(most * SEARCH_RATIO)).sum::<u64>();
        Some(Self { operation: PostingOperation::Intersect(parts), most, expected, reads })
    }

    fn union(parts: Vec<Self>) -> Self {
        let most = parts.iter().map(|part| part.most).sum();
        let expected = parts.iter().map(|part| part.expected).sum();
        let reads = parts.iter().map(|part| part.reads).sum();
        Self { operation: PostingOperation::Unite(parts), most, expected, reads }
    }

    fn single_key(&self) -> Option<TermId> {
        match &self.operation {
            PostingOperation::Read(keys) if keys.start() == keys.end() => Some(*keys.start()),
            _ => None,
        }
    }

    /// The terms that it finds, in order and without repeats.
    pub(super) fn terms(&self, run: &Arc<Run>) -> Result<Vec<TermId>> {
        let mut terms = Vec::new();
        match &self.operation {
            PostingOperation::Read(keys) => run.values_between(keys, &mut terms)?,
            PostingOperation::Unite(parts) => {
                for part in parts {
                    terms.extend(part.terms(run)?);
                }
            }
            PostingOperation::Intersect(parts) => {
                let Some((rarest, others)) = parts.split_first() else { return Ok(terms) };
                return others.iter().try_fold(rarest.terms(run)?, |terms, part| part.keep_own(terms, run));
            }
        }
        // The terms of one key are in order already.
        if self.single_key().is_none() {
            terms.sort_unstable();
            terms.dedup();
        }
        Ok(terms)
    }

    /// Those of some sorted `candidates` that it finds too.
    fn keep_own(&self, candidates: Vec<TermId>, run: &Arc<Run>) -> Result<Vec<TermId>> {
        let mut kept = Vec::new();
        match self.single_key() {
            _ if candidates.is_empty() => {}
            Some(key) if self.most > SEARCH_RATIO * candidates.len() as u64 => {
                let mut cursor = run.cursor();
                for term in candidates {
                    if cursor.contains(key, term, |_| true)? {
                        kept.push(term);
                    }
                }
            }
            _ => {
                let own = self.terms(run)?;
                let mut position = 0;
                for term in candidates {
                    position += own[position..].iter().take_while(|other| **other < term).count();
                    if own.get(position) == Some(&term) {
                        kept.push(term);
                    }
                }
            }
        }
        Ok(kept)
    }
}
