//! The text of an aggregate's arguments.

use std::sync::Arc;

use tropism_storage::TermId;

use crate::decoded_terms::{DecodedTerms, sort_key};
use crate::error::Result;
use crate::terms::TermDecoder;
use crate::value::sort_key::SortKey;

/// Reads a term from those that have been decoded together, and any other from the dictionary.
pub(super) struct ArgumentReader<'a> {
    pub decoder: TermDecoder<'a>,
    pub decoded: Option<Arc<DecodedTerms>>,
}

fn decoded_text(decoded: Option<&DecodedTerms>, id: TermId) -> Option<&str> {
    let decoded = decoded?;
    Some(decoded.text(decoded.ids().find(&[id])?)).filter(|text| !text.is_empty())
}

impl<'a> ArgumentReader<'a> {
    pub(super) fn new(decoder: TermDecoder<'a>) -> Self {
        Self { decoder, decoded: None }
    }

    #[inline]
    pub(super) fn get(&mut self, id: TermId) -> Result<&str> {
        decoded_text(self.decoded.as_deref(), id).map_or_else(|| self.decoder.get(id), Ok)
    }

    #[inline]
    pub(super) fn sort_key(&mut self, id: TermId) -> Result<SortKey<'_>> {
        decoded_text(self.decoded.as_deref(), id)
            .map_or_else(|| self.decoder.sort_key(id), |text| Ok(sort_key(id, text)))
    }
}
