//! Sorts that use every core, and that a deadline can end halfway.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;

use crate::context::Context;
use crate::error::Result;

/// The items that are handled between two looks at the deadline.
pub(crate) const CHUNK_LEN: usize = 1 << 13;
/// How many items are sampled to find each bound between two buckets.
const SAMPLES: usize = 8;

/// How many of some items each core takes. With just one share, rayon stays on the calling thread.
pub(crate) fn share_per_core(items: usize) -> usize {
    items.div_ceil(rayon::current_num_threads()).max(CHUNK_LEN)
}

/// Maps the indexes below `len` in chunks, on every core if there are several.
pub(crate) fn map_chunks<T: Send>(
    len: usize,
    context: &Context<'_>,
    map: impl Fn(usize) -> T + Sync,
) -> Result<Vec<Vec<T>>> {
    let map_chunk = |chunk: usize| (chunk * CHUNK_LEN..len.min((chunk + 1) * CHUNK_LEN)).map(&map).collect();
    (0..len.div_ceil(CHUNK_LEN)).into_par_iter().map(|chunk| context.check().map(|()| map_chunk(chunk))).collect()
}

/// A key, and where it is among all the keys as they were given.
struct NumberedKey<K> {
    key: K,
    number: u32,
}

/// What is left of a key once its bucket is sorted.
struct SortedKey {
    number: u32,
    /// Whether it is greater than the key before it.
    is_new: bool,
}

/// For each key, in the order given, how many distinct keys are smaller. This is a parallel sample sort.
pub(crate) fn dense_ranks<K: Ord + Send + Sync>(chunks: Vec<Vec<K>>, context: &Context<'_>) -> Result<Vec<u32>> {
    let mut ranks = vec![0; chunks.iter().map(Vec::len).sum()];
    let sort = |mut bucket: Vec<NumberedKey<K>>| {
        context.check()?;
        bucket.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        let equals = bucket.chunk_by(|a, b| a.key == b.key).flat_map(|equal| (0..).zip(equal));
        Ok(equals.map(|(at, one)| SortedKey { number: one.number, is_new: at == 0 }).collect())
    };
    let sorted: Vec<Vec<SortedKey>> =
        into_buckets(chunks, context)?.into_par_iter().map(sort).collect::<Result<_>>()?;
    // Equal keys are in one bucket, so each bucket's first key is new.
    let mut distinct = 0;
    for bucket in sorted {
        context.check()?;
        for SortedKey { number, is_new } in bucket {
            distinct += u32::from(is_new);
            ranks[number as usize] = distinct - 1;
        }
    }
    Ok(ranks)
}

/// The keys with their numbers, in as many buckets as there are chunks. Each bucket's are smaller than the next one's.
fn into_buckets<K: Ord + Sync>(chunks: Vec<Vec<K>>, context: &Context<'_>) -> Result<Vec<Vec<NumberedKey<K>>>> {
    if chunks.len() <= 1 {
        return Ok(vec![
            chunks.into_iter().flatten().zip(0..).map(|(key, number)| NumberedKey { key, number }).collect(),
        ]);
    }
    // The bounds between the buckets come from a sample, so the buckets are about equal in size.
    let mut random = fastrand::Rng::with_seed(0);
    let mut sample: Vec<&K> =
        chunks.iter().flat_map(|chunk| [(); SAMPLES].map(|()| &chunk[random.usize(..chunk.len())])).collect();
    sample.sort_unstable();
    let bounds: Vec<&K> = sample.into_iter().step_by(SAMPLES).skip(1).collect();
    let place = |chunk: &Vec<K>| {
        context.check().map(|()| chunk.iter().map(|key| bounds.partition_point(|bound| *bound < key) as u32).collect())
    };
    let places: Vec<Vec<u32>> = chunks.par_iter().map(place).collect::<Result<_>>()?;
    // Counting first lets each bucket be allocated once.
    let mut sizes = vec![0; chunks.len()];
    places.iter().flatten().for_each(|place| sizes[*place as usize] += 1);
    let mut buckets = Vec::from_iter(sizes.into_iter().map(Vec::with_capacity));
    let mut numbers = 0..;
    for (chunk, places) in chunks.into_iter().zip(places) {
        context.check()?;
        for ((key, place), number) in chunk.into_iter().zip(places).zip(&mut numbers) {
            buckets[place as usize].push(NumberedKey { key, number });
        }
    }
    Ok(buckets)
}

/// The positions in the order of their `ranks`, which are small. Those of equal rank keep the order that they had.
pub(crate) fn counting_sort(
    positions: Option<&[u32]>,
    ranks: &[u32],
    descending: bool,
    context: &Context<'_>,
) -> Result<Vec<u32>> {
    // From here on, the ranks are in the order that the earlier passes left the rows in.
    let reorder =
        |positions: &[u32]| positions.par_iter().with_min_len(CHUNK_LEN).map(|at| ranks[*at as usize]).collect();
    let reordered: Option<Vec<u32>> = positions.map(reorder);
    let ranks = reordered.as_deref().unwrap_or(ranks);
    let last = ranks.par_iter().with_min_len(CHUNK_LEN).copied().max().unwrap_or(0);
    let place = |rank: u32| (if descending { last - rank } else { rank }) as usize;
    // Each share has a count for every rank, so there may be only a few if nearly all ranks differ.
    let share = share_per_core(ranks.len()).max(last as usize / 2 + 1);
    let count = |ranks: &[u32]| {
        let mut counts = vec![0_u32; last as usize + 1];
        for chunk in ranks.chunks(CHUNK_LEN) {
            context.check()?;
            chunk.iter().for_each(|rank| counts[place(*rank)] += 1);
        }
        Ok(counts)
    };
    let mut starts = ranks.par_chunks(share).map(count).collect::<Result<Vec<_>>>()?;
    // A prefix sum, by rank and then by share, turns each count into where that share's rows of that rank start.
    let mut next = 0;
    for place in 0..=last as usize {
        for counts in &mut starts {
            let count = counts[place];
            counts[place] = next;
            next += count;
        }
    }
    // No two shares write the same place. The atomics only let them share the vector.
    let sorted: Vec<AtomicU32> = ranks.par_iter().with_min_len(CHUNK_LEN).map(|_| AtomicU32::new(0)).collect();
    ranks.par_chunks(share).zip(starts).enumerate().try_for_each(|(index, (ranks, mut starts))| {
        for (chunk, first) in ranks.chunks(CHUNK_LEN).zip((index * share..).step_by(CHUNK_LEN)) {
            context.check()?;
            for (at, rank) in (first..).zip(chunk) {
                let start = &mut starts[place(*rank)];
                sorted[*start as usize].store(positions.map_or(at as u32, |positions| positions[at]), Relaxed);
                *start += 1;
            }
        }
        Result::<()>::Ok(())
    })?;
    Ok(sorted.into_iter().map(AtomicU32::into_inner).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{TestStore, for_all, in_order};

    #[test]
    fn ranks_are_dense_however_the_keys_are_cut_into_chunks() {
        let store = TestStore::new();
        for_all((proptest::collection::vec(0..50_u32, 0..200), 1..40_usize), |(keys, chunk_len)| {
            let mut distinct = in_order(keys.clone());
            distinct.dedup();
            let expected = Vec::from_iter(keys.iter().map(|key| distinct.binary_search(key).unwrap() as u32));
            let chunks = keys.chunks(chunk_len).map(<[u32]>::to_vec).collect();
            assert_eq!(dense_ranks(chunks, &store.context()).unwrap(), expected);
        });
    }

    #[test]
    fn a_counting_sort_is_stable_across_the_shares_of_the_cores() {
        let store = TestStore::new();
        let context = store.context();
        let mut random = fastrand::Rng::with_seed(1);
        let ranks = Vec::from_iter((0..3 * CHUNK_LEN + 5).map(|_| random.u32(..20)));
        let mut positions = Vec::from_iter(0..ranks.len() as u32);
        random.shuffle(&mut positions);
        let cores = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        let sorted = cores.install(|| counting_sort(Some(&positions), &ranks, true, &context)).unwrap();
        positions.sort_by_key(|position| std::cmp::Reverse(ranks[*position as usize]));
        assert!(sorted == positions);
    }
}
