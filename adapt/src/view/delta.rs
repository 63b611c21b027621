//! Applies signed deltas to the groups of a grouping.
//!
//! Some of the input rows have changed. Their aggregates are evaluated twice, before and after, and each stored group
//! loses the first and gains the second. Only integers are added up, since their sums are exact in any order.

use foldhash::HashMap;
use tropism_query::{GroupColumn, StoredRows};
use tropism_storage::TermId;

type Group = Vec<TermId>;

/// What the changed input rows of one group came to.
#[derive(Default)]
struct GroupDelta {
    before: Option<Group>,
    after: Option<Group>,
}

/// What becomes of a group.
enum Outcome {
    Kept(Group),
    Gone,
    /// The deltas do not tell, as when its greatest value is taken away.
    Unknown,
}

/// The last column counts a group's input rows.
fn count_of(group: &[TermId]) -> i64 {
    group.last().and_then(|count| count.as_integer()).unwrap_or(0)
}

/// `None` if some group has to be evaluated again.
pub(super) fn apply_delta(
    columns: &[GroupColumn],
    stored: &StoredRows,
    before: &StoredRows,
    after: &StoredRows,
) -> Option<StoredRows> {
    let mut rows = StoredRows::new(stored.width());
    let key_of = |group: &[TermId]| -> Vec<TermId> {
        group.iter().zip(columns).filter(|(_, column)| **column == GroupColumn::Key).map(|(term, _)| *term).collect()
    };
    // Without keys there is a group even of no rows, which stands for no delta.
    let mut groups_of = |side: &StoredRows| {
        Vec::from_iter((0..side.rows()).map(|index| rows.adopt(side, index)).filter(|group| count_of(group) > 0))
    };
    let mut deltas = HashMap::<Vec<TermId>, GroupDelta>::default();
    for group in groups_of(before) {
        deltas.entry(key_of(&group)).or_default().before.replace(group);
    }
    for group in groups_of(after) {
        deltas.entry(key_of(&group)).or_default().after.replace(group);
    }
    for index in 0..stored.rows() {
        let group = rows.adopt(stored, index);
        let delta = deltas.remove(&key_of(&group)).unwrap_or_default();
        match combine(columns, group, delta) {
            Outcome::Kept(group) => rows.push(&group, 1),
            Outcome::Gone if columns.contains(&GroupColumn::Key) => {}
            Outcome::Gone | Outcome::Unknown => return None,
        }
    }
    // The rest are new, and are sorted so that their order does not depend on the hash map's.
    let new = deltas.into_values().map(|delta| delta.after.filter(|_| delta.before.is_none()));
    let mut new = new.collect::<Option<Vec<Group>>>()?;
    new.sort_unstable();
    new.iter().for_each(|group| rows.push(group, 1));
    rows.shrink();
    Some(rows)
}

fn combine(columns: &[GroupColumn], stored: Group, GroupDelta { before, after }: GroupDelta) -> Outcome {
    if before == after {
        return Outcome::Kept(stored);
    }
    // If none of its other rows are left, the group is just what the changed ones make.
    if count_of(&stored) == before.as_deref().map_or(0, count_of) {
        return after.map_or(Outcome::Gone, Outcome::Kept);
    }
    let cell = |(index, column): (usize, &GroupColumn)| {
        let [before, after] = [&before, &after].map(|group| group.as_ref().map(|group| group[index]));
        match column {
            _ if before == after => Some(stored[index]),
            GroupColumn::Key => Some(stored[index]),
            GroupColumn::Sum => sum(stored[index], before, after),
            GroupColumn::Least => extreme(stored[index], before, after, i64::min),
            GroupColumn::Greatest => extreme(stored[index], before, after, i64::max),
        }
    };
    columns.iter().enumerate().map(cell).collect::<Option<_>>().map_or(Outcome::Unknown, Outcome::Kept)
}

fn sum(stored: TermId, before: Option<TermId>, after: Option<TermId>) -> Option<TermId> {
    let value = |part: Option<TermId>| part.map_or(Some(0), TermId::as_integer);
    TermId::integer(stored.as_integer()?.checked_sub(value(before)?)?.checked_add(value(after)?)?)
}

fn extreme(stored: TermId, before: Option<TermId>, after: Option<TermId>, best: fn(i64, i64) -> i64) -> Option<TermId> {
    let known = stored.as_integer()?;
    let new = match after {
        Some(after) => TermId::integer(best(known, after.as_integer()?))?,
        None => stored,
    };
    // If the extreme was among the changed rows and none of them is as good now, the next best is not known.
    (before != Some(stored) || after == Some(new)).then_some(new)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    const COLUMNS: [GroupColumn; 5] =
        [GroupColumn::Key, GroupColumn::Sum, GroupColumn::Least, GroupColumn::Greatest, GroupColumn::Sum];

    /// Groups rows of a key and a value.
    fn grouped(input: &[[i64; 2]]) -> StoredRows {
        let mut groups = BTreeMap::<i64, Vec<i64>>::new();
        input.iter().for_each(|[key, value]| groups.entry(*key).or_default().push(*value));
        let mut rows = StoredRows::new(COLUMNS.len());
        for (key, values) in groups {
            let extremes = [values.iter().min(), values.iter().max()].map(|extreme| *extreme.unwrap());
            let cells = [key, values.iter().sum(), extremes[0], extremes[1], values.len() as i64];
            rows.push(&cells.map(|cell| TermId::integer(cell).unwrap()), 1);
        }
        rows
    }

    fn sorted(rows: &StoredRows) -> Vec<&[TermId]> {
        let mut sorted = Vec::from_iter((0..rows.rows()).map(|index| rows.row(index)));
        sorted.sort();
        sorted
    }

    #[test]
    fn a_delta_gives_what_grouping_all_rows_again_gives_or_declines() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut rows = |most| Vec::from_iter((0..random.usize(..most)).map(|_| [random.i64(0..3), random.i64(-9..9)]));
        let mut applied = 0;
        for _ in 0..1000 {
            let [same, before, after] = [rows(12), rows(3), rows(3)];
            let stored = grouped(&[&same[..], &before].concat());
            let patched = apply_delta(&COLUMNS, &stored, &grouped(&before), &grouped(&after));
            // Only a deletion can leave an extreme unknown.
            assert!(patched.is_some() || !before.is_empty());
            if let Some(patched) = patched {
                assert_eq!(sorted(&patched), sorted(&grouped(&[same, after].concat())));
                applied += usize::from(!before.is_empty());
            }
        }
        assert!(applied > 100);
    }
}
