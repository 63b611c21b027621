//! Sets as sorted lists.

pub(crate) fn sorted_set<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items.dedup();
    items
}

/// The items that just one of two sorted lists has, with whether that is the new one.
pub(crate) fn differences<T: Copy + Ord>(old: &[T], new: &[T]) -> Vec<(T, bool)> {
    let lost = old.iter().filter(|item| new.binary_search(item).is_err()).map(|item| (*item, false));
    lost.chain(new.iter().filter(|item| old.binary_search(item).is_err()).map(|item| (*item, true))).collect()
}
