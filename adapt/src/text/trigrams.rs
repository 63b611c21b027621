//! Text as trigrams: the keys that a term is filed under, and those that a needle is looked up by.
//!
//! The text is case-folded, and gets a mark before it and two after it. Each run of three is a key. The marks make a
//! prefix or a suffix a substring like any other, and give every character a trigram that starts with it, so that a
//! needle of one or two characters is a range of keys.

use tropism_query::Needle;
use tropism_storage::{KeyRange, TermId, TermView};

const END_MARK: u32 = 0;
const START_MARK: u32 = 1;
const MARKS: u32 = 2;
/// The bits of a key for each of its characters. A key of 32 bits sorts several times as fast as a wider one.
/// Characters that are cut down to the same code only make more candidates, and those of one alphabet never are.
const CODE_BITS: [u32; 3] = [11, 11, 10];

/// Appends a form of `text` that is the same for its lower case, its upper case and whatever matches it in a regular
/// expression that ignores case.
///
/// Each character is folded by itself, so the form of a substring is a substring of the form, even where a character
/// becomes several: `ß` is `ss`.
fn fold(text: &str, folded: &mut Vec<u32>) {
    for character in text.chars() {
        if character.is_ascii() {
            folded.push(u32::from(character.to_ascii_lowercase()) + MARKS);
        } else {
            // `ẞ` gets to `ss` only through its lower case, and `ς` to `σ` only through its upper case.
            let cases = character.to_lowercase().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
            folded.extend(cases.map(|character| u32::from(character) + MARKS));
        }
    }
}

/// The keys that start with these characters, of which there are at most three.
fn keys_of(characters: &[u32]) -> KeyRange {
    let mut low = 0;
    let mut high = 0;
    for (position, bits) in CODE_BITS.into_iter().enumerate() {
        let codes = 1 << bits;
        let code = |character: u32| character.checked_sub(MARKS).map_or(character, |own| own % (codes - MARKS) + MARKS);
        let known = characters.get(position).map(|character| code(*character));
        low = low << bits | known.unwrap_or(0);
        high = high << bits | known.unwrap_or(codes - 1);
    }
    TermId::from_bits(low.into())..=TermId::from_bits(high.into())
}

/// Finds the keys of terms. It keeps its buffer from one to the next.
#[derive(Default)]
pub(super) struct TrigramCoder {
    characters: Vec<u32>,
}

impl TrigramCoder {
    /// Appends the keys of what `STR` gives for an encoded term. They may repeat.
    pub(super) fn keys(&mut self, term: &str, keys: &mut Vec<u64>) {
        let text = match TermView::of(term) {
            TermView::Iri(text) | TermView::String(text) => text,
            TermView::Tagged { value, .. } | TermView::Typed { value, .. } => value,
            TermView::Blank(_) | TermView::Triple(_) => return,
        };
        self.characters.clear();
        self.characters.push(START_MARK);
        fold(text, &mut self.characters);
        self.characters.extend([END_MARK; 2]);
        keys.extend(self.characters.windows(3).map(|trigram| keys_of(trigram).start().bits()));
    }
}

/// The keys of which each term has exactly one.
pub(super) fn first_keys() -> KeyRange {
    keys_of(&[START_MARK])
}

/// Ranges of keys, in each of which a term with the needle has a key.
pub(super) fn needle_keys(needle: &Needle) -> Vec<KeyRange> {
    let mut characters = Vec::from_iter(needle.is_at_start.then_some(START_MARK));
    fold(&needle.text, &mut characters);
    characters.extend(needle.is_at_end.then_some(END_MARK));
    match characters[..] {
        // Every text has these, though no trigram starts with the end.
        [] | [END_MARK] => Vec::new(),
        [_] | [_, _] => vec![keys_of(&characters)],
        _ => characters.windows(3).map(keys_of).collect(),
    }
}

#[cfg(test)]
mod tests {
    use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

    use super::*;

    fn folded(text: &str) -> Vec<u32> {
        let mut characters = Vec::new();
        fold(text, &mut characters);
        characters
    }

    #[test]
    fn every_character_folds_as_its_other_cases_do() {
        // No character beyond these planes has a case.
        for character in '\0'..='\u{1FFFF}' {
            let text = character.to_string();
            let mut matching = ClassUnicode::new([ClassUnicodeRange::new(character, character)]);
            matching.case_fold_simple();
            let others = matching.iter().flat_map(|range| range.start()..=range.end()).map(String::from);
            for other in others.chain([text.to_lowercase(), text.to_uppercase()]) {
                assert_eq!(folded(&other), folded(&text), "{character:?} and {other:?}");
            }
        }
        // Only sigma has a lower case that depends on its neighbours.
        assert_eq!(folded(&"ΟΔΟΣ".to_lowercase()), folded("οδοσ"));
    }

    #[test]
    fn a_term_has_a_key_in_every_range_of_each_of_its_pieces() {
        for text in ["", "a", "Straße", "İzmir", "東京都", "a\0b", "ΟΔΟΣ 🛣"] {
            let mut keys = Vec::new();
            TrigramCoder::default().keys(&format!("@xx\0{text}"), &mut keys);
            let bounds = Vec::from_iter((0..=text.len()).filter(|at| text.is_char_boundary(*at)));
            for (&start, &end) in bounds.iter().flat_map(|start| bounds.iter().map(move |end| (start, end))) {
                let Some(piece) = text.get(start..end) else { continue };
                for (is_at_start, is_at_end) in [(false, false), (start == 0, end == text.len())] {
                    let needle = Needle { text: piece.to_uppercase(), is_at_start, is_at_end };
                    let has_key = |range: &KeyRange| keys.iter().any(|key| range.contains(&TermId::from_bits(*key)));
                    assert!(needle_keys(&needle).iter().all(has_key), "{needle:?} in {text:?}");
                }
            }
        }
    }
}
