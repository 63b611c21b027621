//! Sorts that use every core, and that a deadline can end halfway.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;

use crate::context::Context;
use crate::error::Result;

/// The items that are handled between two looks at the deadline.
pub(crate) const PIECE: usize = 1 << 13;
/// How many items are sampled to find each bound between two buckets.
const SAMPLES: usize = 8;

/// How many of some items each core takes. With just one share, rayon stays on the calling thread.
pub(crate) fn share(items: usize) -> usize {
    items.div_ceil(rayon::current_num_threads()).max(PIECE)
}

/// Maps each piece of `items`, on every core if there are several.
pub(crate) fn by_pieces<T: Sync, U: Send>(
    items: &[T],
    context: &Context<'_>,
    map: impl Fn(&[T]) -> Result<Vec<U>> + Sync,
) -> Result<Vec<Vec<U>>> {
    items.par_chunks(PIECE).map(|piece| context.check().and_then(|()| map(piece))).collect()
}

/// For each key, in the order given, how many distinct keys are smaller.
pub(crate) fn ranks<K: Ord + Send + Sync>(pieces: Vec<Vec<K>>, context: &Context<'_>) -> Result<Vec<u32>> {
    let mut ranks = vec![0; pieces.iter().map(Vec::len).sum()];
    let sort = |mut bucket: Vec<(K, u32)>| {
        context.check()?;
        bucket.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let equals = bucket.chunk_by(|a, b| a.0 == b.0).flat_map(|equal| (0..).zip(equal));
        Ok(equals.map(|(at, (_, number))| (*number, at == 0)).collect())
    };
    let sorted: Vec<Vec<(u32, bool)>> =
        into_buckets(pieces, context)?.into_par_iter().map(sort).collect::<Result<_>>()?;
    let mut distinct = 0;
    for bucket in sorted {
        context.check()?;
        for (number, is_new) in bucket {
            distinct += u32::from(is_new);
            ranks[number as usize] = distinct - 1;
        }
    }
    Ok(ranks)
}

/// The keys with their numbers, in as many buckets as there are pieces. Each bucket's are smaller than the next one's.
fn into_buckets<K: Ord + Sync>(pieces: Vec<Vec<K>>, context: &Context<'_>) -> Result<Vec<Vec<(K, u32)>>> {
    if pieces.len() <= 1 {
        return Ok(vec![pieces.into_iter().flatten().zip(0..).collect()]);
    }
    let mut random = fastrand::Rng::with_seed(0);
    let mut sample: Vec<&K> =
        pieces.iter().flat_map(|piece| [(); SAMPLES].map(|()| &piece[random.usize(..piece.len())])).collect();
    sample.sort_unstable();
    let bounds: Vec<&K> = sample.into_iter().step_by(SAMPLES).skip(1).collect();
    let place = |piece: &Vec<K>| {
        context.check().map(|()| piece.iter().map(|key| bounds.partition_point(|bound| *bound < key) as u32).collect())
    };
    let places: Vec<Vec<u32>> = pieces.par_iter().map(place).collect::<Result<_>>()?;
    let mut sizes = vec![0; pieces.len()];
    places.iter().flatten().for_each(|place| sizes[*place as usize] += 1);
    let mut buckets = Vec::from_iter(sizes.into_iter().map(Vec::with_capacity));
    let mut numbers = 0..;
    for (piece, places) in pieces.into_iter().zip(places) {
        context.check()?;
        piece
            .into_iter()
            .zip(places)
            .zip(&mut numbers)
            .for_each(|((key, place), number)| buckets[place as usize].push((key, number)));
    }
    Ok(buckets)
}

/// The positions in the order of their `ranks`, which are dense. Those of equal rank keep the order that they had.
pub(crate) fn by_rank(
    positions: Option<&[u32]>,
    mut ranks: Vec<u32>,
    descending: bool,
    context: &Context<'_>,
) -> Result<Vec<u32>> {
    if let Some(positions) = positions {
        ranks = positions.par_iter().with_min_len(PIECE).map(|position| ranks[*position as usize]).collect();
    }
    let last = ranks.par_iter().with_min_len(PIECE).copied().max().unwrap_or(0);
    let place = |rank: u32| (if descending { last - rank } else { rank }) as usize;
    // Each share has a count for every rank, so there may be only a few if nearly all ranks differ.
    let share = share(ranks.len()).max(last as usize / 2 + 1);
    let count = |ranks: &[u32]| {
        let mut counts = vec![0_u32; last as usize + 1];
        for piece in ranks.chunks(PIECE) {
            context.check()?;
            piece.iter().for_each(|rank| counts[place(*rank)] += 1);
        }
        Ok(counts)
    };
    let mut starts = ranks.par_chunks(share).map(count).collect::<Result<Vec<_>>>()?;
    let mut next = 0;
    for place in 0..=last as usize {
        starts.iter_mut().for_each(|counts| next += std::mem::replace(&mut counts[place], next));
    }
    let sorted: Vec<AtomicU32> = ranks.par_iter().with_min_len(PIECE).map(|_| AtomicU32::new(0)).collect();
    ranks.par_chunks(share).zip(starts).enumerate().try_for_each(|(index, (ranks, mut starts))| {
        for (piece, first) in ranks.chunks(PIECE).zip((index * share..).step_by(PIECE)) {
            context.check()?;
            for (at, rank) in (first..).zip(piece) {
                let start = &mut starts[place(*rank)];
                sorted[*start as usize].store(positions.map_or(at as u32, |positions| positions[at]), Relaxed);
                *start += 1;
            }
        }
        Result::<()>::Ok(())
    })?;
    Ok(sorted.into_iter().map(AtomicU32::into_inner).collect())
}
