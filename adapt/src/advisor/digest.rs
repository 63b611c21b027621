//! A fingerprint of an answer as it is written, which does not depend on the order of its rows.

use std::hash::BuildHasher;
use std::io::Write;

use foldhash::quality::FixedState;
use tropism_query::{Determinacy, Format};

/// Every format of solutions ends a row with a line, so the digest is a sum over lines.
pub(super) struct AnswerDigest {
    format: Format,
    /// The start of a line whose end has not come.
    partial: Vec<u8>,
    rows: u64,
    sum: u64,
    /// Whether no row can have had a fraction or a time. Only JSON and XML name those by their datatypes.
    is_plain: bool,
    /// In CSV, whether the last line ended within a literal.
    is_in_quotes: bool,
}

impl AnswerDigest {
    pub(super) fn new(format: Format) -> Self {
        let is_plain = matches!(format, Format::Json | Format::Xml);
        Self { format, partial: Vec::new(), rows: 0, sum: 0, is_plain, is_in_quotes: false }
    }

    fn add_line(&mut self) {
        // In JSON, every row but the last has a comma.
        let line = self.partial.strip_suffix(b",").unwrap_or(&self.partial);
        self.sum = self.sum.wrapping_add(FixedState::default().hash_one(line));
        let text = String::from_utf8_lossy(line);
        self.is_plain &= !["#double", "#float", "#decimal", "#date"].iter().any(|datatype| text.contains(datatype));
        self.is_in_quotes ^= self.format == Format::Csv && text.matches('"').count() % 2 == 1;
        // XML and CSV leave the line breaks of a literal as they are.
        self.rows +=
            u64::from(if self.format == Format::Xml { text.ends_with("</result>") } else { !self.is_in_quotes });
        self.partial.clear();
    }

    /// Whether both could be right answers to one query.
    pub(super) fn agrees_with(&self, other: &Self, determinacy: Determinacy) -> bool {
        match determinacy {
            Determinacy::Open => true,
            Determinacy::PlainRows if !self.is_plain || !other.is_plain => self.rows == other.rows,
            Determinacy::RowCount => self.rows == other.rows,
            Determinacy::Rows | Determinacy::PlainRows => self.sum == other.sum && self.partial == other.partial,
        }
    }
}

impl Write for AnswerDigest {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.partial.extend_from_slice(piece);
            if self.partial.pop_if(|last| *last == b'\n').is_some() {
                self.add_line();
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The strictest comparison that two answers pass.
    fn likeness(one: &str, other: &str) -> Option<Determinacy> {
        let [one, other] = [one, other].map(|answer| {
            let mut digest = AnswerDigest::new(Format::Json);
            answer.as_bytes().chunks(3).for_each(|piece| digest.write_all(piece).unwrap());
            digest
        });
        let levels = [Determinacy::Rows, Determinacy::PlainRows, Determinacy::RowCount];
        levels.into_iter().find(|level| one.agrees_with(&other, *level))
    }

    #[test]
    fn a_line_break_in_a_literal_ends_no_row() {
        let mut digest = AnswerDigest::new(Format::Csv);
        digest.write_all(b"text\r\n\"a\r\n\"\"b\"\r\nc\r\n").unwrap();
        assert_eq!(digest.rows, 3);
    }

    #[test]
    fn the_order_of_rows_never_counts_and_their_content_as_far_as_the_query_settles_it() {
        assert_eq!(likeness("{a},\n{b}\n", "{b},\n{a}\n"), Some(Determinacy::Rows));
        assert_eq!(likeness("{a},\n{1#double}\n", "{a},\n{2#double}\n"), Some(Determinacy::PlainRows));
        assert_eq!(likeness("{a},\n{b}\n", "{a},\n{c}\n"), Some(Determinacy::RowCount));
        assert_eq!(likeness("{a},\n{a}\n", "{a}\n"), None);
    }
}
