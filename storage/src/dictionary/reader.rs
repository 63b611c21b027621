//! Ids to terms, many times over.

use super::block::TermBlock;
use super::{Dictionary, unknown};
use crate::cache::Memo;
use crate::{Result, TermId};

/// Turns ids into encoded terms, and remembers its recent blocks.
pub struct TermReader<'a> {
    dictionary: &'a Dictionary,
    /// Made at the first lookup: most readers of a query never need one.
    memo: Option<Memo<TermBlock>>,
    inline: String,
}

impl<'a> TermReader<'a> {
    pub(crate) fn new(dictionary: &'a Dictionary) -> Self {
        Self { dictionary, memo: None, inline: String::new() }
    }

    /// The encoded term of a dictionary id or an inline id.
    #[inline]
    pub fn get(&mut self, id: TermId) -> Result<&str> {
        if !id.is_in_dictionary() {
            self.inline.clear();
            return if id.write_inline(&mut self.inline) { Ok(&self.inline) } else { Err(unknown(id)) };
        }
        let shards = &self.dictionary.shards;
        let (shard, block, position) = self.dictionary.locate(id)?;
        let memo = self.memo.get_or_insert_with(|| Memo::new(shards.iter().map(|shard| shard.blocks.len()).sum()));
        let block = memo.get(block * shards.len() + shard, || shards[shard].blocks[block].block())?;
        block.get(position).ok_or_else(|| unknown(id))
    }
}
