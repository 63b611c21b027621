//! Computes a group's columns from the base tables, for one centre or for a batch of rows.
//!
//! Every run of a group has rows of key, centre and a *payload*. The first run's payload is the row's weight, and each
//! other run's is a value of one cell.

use tropism_storage::TermId;

use super::definition::{Group, Holds};
use crate::kind::{BuildError, Effort, Inputs};
use crate::tree::{BranchMatcher, MatchScope};

/// What names one row of a group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RowKey {
    pub key: TermId,
    pub centre: TermId,
}

struct ColumnMatcher {
    holds: Holds,
    matcher: BranchMatcher,
}

/// Matches all columns from one centre.
pub(super) struct StarMatcher {
    columns: Vec<ColumnMatcher>,
    /// For each run, the payloads of the last centre that matched.
    pub payloads: Vec<Vec<TermId>>,
}

impl StarMatcher {
    pub(super) fn new(group: &Group, inputs: &Inputs, in_bulk: bool) -> Result<Self, BuildError> {
        let scope = MatchScope { inputs, graphs: group.graphs, in_bulk };
        let mut columns = Vec::new();
        for column in &group.columns {
            let matcher = BranchMatcher::new(&column.branch, scope, column.holds == Holds::Count)?;
            columns.push(ColumnMatcher { holds: column.holds, matcher });
        }
        let cells = group.columns.iter().filter(|column| column.holds == Holds::Values).count();
        Ok(Self { columns, payloads: vec![Vec::new(); 1 + cells] })
    }

    /// A quick test that every centre with a row passes.
    #[inline]
    pub(super) fn may_match(&self, centre: TermId) -> bool {
        self.columns.iter().all(|column| column.matcher.may_match(centre))
    }

    /// Whether the centre has every column. Only then are the payloads filled in.
    #[inline]
    pub(super) fn compute(&mut self, centre: TermId, effort: &mut Effort) -> Result<bool, BuildError> {
        let mut weight = 1_u64;
        let mut run = 0;
        for ColumnMatcher { holds, matcher } in &mut self.columns {
            let factor = match holds {
                Holds::Count | Holds::Nothing => matcher.count(centre, effort)?,
                Holds::Values => {
                    run += 1;
                    matcher.values(centre, &mut self.payloads[run], effort)?;
                    (!self.payloads[run].is_empty()).into()
                }
            };
            if factor == 0 {
                return Ok(false);
            }
            weight = weight.saturating_mul(factor);
        }
        // A run holds only ids, so the weight is stored as an inline integer.
        let weight = i64::try_from(weight).ok().and_then(TermId::integer);
        self.payloads[0].clear();
        self.payloads[0].push(weight.ok_or(BuildError::Unsuitable("a row has too many matches to count"))?);
        Ok(true)
    }

    /// How many values the cells of the last centre have.
    pub(super) fn values(&self) -> usize {
        self.payloads[1..].iter().map(Vec::len).sum()
    }
}

/// The columns of many rows. They are computed by centre, which is the order of the tables that they come from, and
/// once for all of a centre's keys.
pub(super) struct ComputedRows {
    runs: usize,
    /// For each row whose centre matches, the index of its first bound.
    starts: Vec<Option<usize>>,
    /// Where in `payloads` each run's payloads of each centre start and end.
    bounds: Vec<usize>,
    payloads: Vec<TermId>,
}

impl ComputedRows {
    pub(super) fn of(rows: &[RowKey], star: &mut StarMatcher, effort: &mut Effort) -> Result<Self, BuildError> {
        struct ByCentre {
            centre: TermId,
            position: usize,
        }
        let runs = star.payloads.len();
        let mut computed = Self { runs, starts: vec![None; rows.len()], bounds: vec![0], payloads: Vec::new() };
        let mut order: Vec<ByCentre> =
            rows.iter().enumerate().map(|(position, row)| ByCentre { centre: row.centre, position }).collect();
        order.sort_unstable_by_key(|row| row.centre);
        for same_centre in order.chunk_by(|a, b| a.centre == b.centre) {
            if !star.compute(same_centre[0].centre, effort)? {
                continue;
            }
            // All of the centre's rows point to one copy of its payloads.
            for row in same_centre {
                computed.starts[row.position] = Some(computed.bounds.len() - 1);
            }
            for payloads in &star.payloads {
                computed.payloads.extend_from_slice(payloads);
                computed.bounds.push(computed.payloads.len());
            }
        }
        Ok(computed)
    }

    /// A row's payloads for each run, or for none if its centre does not match.
    pub(super) fn payloads(&self, position: usize) -> impl Iterator<Item = &[TermId]> {
        let bounds = self.starts[position].map_or(&[][..], |start| &self.bounds[start..=start + self.runs]);
        bounds.windows(2).map(|bounds| &self.payloads[bounds[0]..bounds[1]])
    }
}
