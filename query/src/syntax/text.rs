//! The text of a request, as it was written and as spargebra is given it.

use std::ops::Range;

use super::edit::TextEdit;
use super::lexer::{self, Token};
use super::scan::{Prescan, prescan};
use crate::error::Result;
use crate::limits::Limits;

pub(super) struct ScannedText<'a> {
    pub text: &'a str,
    pub tokens: Vec<Token<'a>>,
    pub scan: Prescan,
}

impl<'a> ScannedText<'a> {
    pub(super) fn new(text: &'a str, limits: &Limits) -> Result<Self> {
        // Some editors start a file with a byte order mark.
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let tokens = lexer::tokens(text);
        Ok(Self { text, scan: prescan(text, &tokens, limits)?, tokens })
    }

    pub(super) fn edits_within(&self, span: Range<usize>) -> &[TextEdit] {
        let edits = &self.scan.edits[self.scan.edits.partition_point(|edit| edit.span.start < span.start)..];
        &edits[..edits.partition_point(|edit| edit.span.end <= span.end)]
    }

    /// The text of `span` with its edits made.
    pub(super) fn edited(&self, span: Range<usize>) -> String {
        let mut edited = String::with_capacity(span.len());
        let mut copied = span.start;
        for TextEdit { span, replacement } in self.edits_within(span.clone()) {
            edited.extend([&self.text[copied..span.start], replacement]);
            copied = span.end;
        }
        edited + &self.text[copied..span.end]
    }
}
