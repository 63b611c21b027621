//! The first key of the last row that a top-k wants so far. Nearly all later rows are worse, and go at one comparison.

use std::cmp::Ordering;

use tropism_storage::{TermId, TermView};

use crate::algebra::OrderKey;
use crate::error::Result;
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;
use crate::value::number::Number;
use crate::value::sort_key::SortKey;

pub(super) struct Cutoff {
    order: OrderKey,
    term: TermId,
    key: SortKey<'static>,
}

impl Cutoff {
    pub(super) fn at(term: TermId, order: OrderKey, reader: &mut TermDecoder<'_>) -> Result<Self> {
        Ok(Self { order, term, key: reader.sort_key(term)?.into_owned() })
    }

    /// The rows that can be among the best. A tie stays, since a later key may decide for it.
    pub(super) fn rows_within(&self, batch: &Batch, reader: &mut TermDecoder<'_>) -> Result<Vec<u32>> {
        let worse = if self.order.descending { Ordering::Less } else { Ordering::Greater };
        reader.fetch(batch, [self.order.var])?;
        let mut kept = Vec::new();
        let mut previous = self.term;
        let mut is_within = true;
        for (row, &term) in (0..).zip(&*batch.full_column(self.order.var)) {
            // A join repeats terms down a column, and a run of them is compared once.
            if term != previous {
                is_within =
                    worse != Number::compare_ids(term, self.term).map_or_else(|| self.compare(term, reader), Ok)?;
                previous = term;
            }
            if is_within {
                kept.push(row);
            }
        }
        Ok(kept)
    }

    fn compare(&self, term: TermId, reader: &mut TermDecoder<'_>) -> Result<Ordering> {
        // Two IRIs, or two strings, are ordered by their text first, which takes no key.
        if let SortKey::Iri(own) | SortKey::Text(own, _) = &self.key
            && !term.is_none()
            && let (SortKey::Iri(_), TermView::Iri(text))
            | (SortKey::Text(..), TermView::String(text) | TermView::Tagged { value: text, .. }) =
                (&self.key, reader.view(term)?)
            && let order @ (Ordering::Less | Ordering::Greater) = text.cmp(own)
        {
            return Ok(order);
        }
        Ok(reader.sort_key(term)?.cmp(&self.key))
    }
}
