//! Gives ids to the values that an expression computes.

use foldhash::HashMap;
use tropism_storage::TermId;

use crate::context::Context;
use crate::error::Result;
use crate::value::number::Number;
use crate::value::{Value, summand};

/// So many short terms are remembered. Many expressions, such as `LANG`, have only a few results.
const MAX_RECENT: usize = 512;
const MAX_RECENT_BYTES: usize = 128;

pub(super) struct ResultInterner<'a> {
    context: &'a Context<'a>,
    /// Whether the results go nowhere but into a sum.
    is_summed: bool,
    /// Spares the threads of a query the lock on the terms that they share.
    recent: HashMap<String, TermId>,
    buffer: String,
    /// In a cluster, the results that have no ids yet, so that the other nodes can be asked about all at once.
    deferred_rows: Vec<usize>,
    deferred_terms: Vec<String>,
}

impl<'a> ResultInterner<'a> {
    pub(super) fn new(context: &'a Context<'a>, is_summed: bool) -> Self {
        Self {
            context,
            is_summed,
            recent: HashMap::default(),
            buffer: String::new(),
            deferred_rows: Vec::new(),
            deferred_terms: Vec::new(),
        }
    }

    /// The id of a row's result, or [`TermId::NONE`] until [`Self::finish`].
    #[inline]
    pub(super) fn id(&mut self, row: usize, value: &Value<'_>) -> Result<TermId> {
        let inline = match value {
            Value::Number(Number::Double(double)) if self.is_summed => summand::id_of(*double),
            _ => value.inline_id(),
        };
        inline.map_or_else(|| self.intern(row, value), Ok)
    }

    fn intern(&mut self, row: usize, value: &Value<'_>) -> Result<TermId> {
        self.buffer.clear();
        value.encode(&mut self.buffer);
        if self.context.options.peers.is_some() {
            self.deferred_rows.push(row);
            self.deferred_terms.push(self.buffer.clone());
            return Ok(TermId::NONE);
        } else if let Some(id) = self.recent.get(&self.buffer) {
            return Ok(*id);
        }
        let id = self.context.intern(&self.buffer)?;
        if self.recent.len() < MAX_RECENT && self.buffer.len() <= MAX_RECENT_BYTES {
            self.recent.insert(self.buffer.clone(), id);
        }
        Ok(id)
    }

    /// Fills in the ids that were deferred.
    pub(super) fn finish(&mut self, results: &mut [TermId]) -> Result<()> {
        if !self.deferred_rows.is_empty() {
            let rows = std::mem::take(&mut self.deferred_rows);
            let ids = self.context.intern_all(&std::mem::take(&mut self.deferred_terms))?;
            rows.into_iter().zip(ids).for_each(|(row, id)| results[row] = id);
        }
        Ok(())
    }
}
