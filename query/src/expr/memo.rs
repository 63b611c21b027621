//! Spares an expression of one variable all but the first row of each term.

use tropism_storage::TermId;

/// The size of the table of recent results. It is made once there have been a quarter as many rows.
pub(super) const MEMO_SLOTS: usize = 4096;

/// A direct-mapped cache of recent terms, with their results.
#[derive(Default)]
pub(super) struct Memo {
    slots: Vec<MemoSlot>,
    rows_seen: usize,
}

#[derive(Clone, Copy, Default)]
struct MemoSlot {
    term: TermId,
    result: TermId,
    /// Until the result is known, where the term is among those that wait for theirs.
    waiting: Option<u32>,
}

/// A row whose result is that of one of the terms that are evaluated.
struct WaitingRow {
    row: u32,
    term: u32,
}

fn slot_of(term: TermId) -> usize {
    // Fibonacci hashing spreads ids that are close together.
    (term.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % MEMO_SLOTS
}

impl Memo {
    /// The result for each of `column`. `evaluate` is given the terms whose results are not known.
    pub(super) fn results<E>(
        &mut self,
        column: &[TermId],
        evaluate: impl FnOnce(&[TermId]) -> Result<Vec<TermId>, E>,
    ) -> Result<Vec<TermId>, E> {
        self.rows_seen += column.len();
        if self.rows_seen < MEMO_SLOTS / 4 {
            return evaluate(column);
        }
        // A failure leaves slots that wait, so the table is put back only after a success.
        let mut slots = std::mem::take(&mut self.slots);
        slots.resize(MEMO_SLOTS, MemoSlot::default());
        let mut results = Vec::with_capacity(column.len());
        let mut unknown = Vec::with_capacity(column.len());
        let mut waiting = Vec::with_capacity(column.len());
        for (row, &term) in (0..).zip(column) {
            let slot = &mut slots[slot_of(term)];
            // An empty slot looks like one for an unbound variable.
            if slot.term != term || term.is_none() {
                *slot = MemoSlot { term, result: TermId::NONE, waiting: Some(unknown.len() as u32) };
                unknown.push(term);
            }
            results.push(slot.result);
            waiting.extend(slot.waiting.map(|term| WaitingRow { row, term }));
        }
        let evaluated = evaluate(&unknown)?;
        for WaitingRow { row, term } in waiting {
            results[row as usize] = evaluated[term as usize];
        }
        for (term, result) in unknown.into_iter().zip(evaluated) {
            slots[slot_of(term)] = MemoSlot { term, result, waiting: None };
        }
        self.slots = slots;
        Ok(results)
    }
}
