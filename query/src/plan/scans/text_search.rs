//! A search of the dictionary's raw text that finds every term which can meet a [`TextCondition`], in whatever case.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::{LazyLock, OnceLock};

use memchr::memmem::Finder;
use regex::bytes::{Regex, RegexBuilder};
use tropism_storage::{BlockText, TextFinder, has_irregular_case};

use crate::derived::{Needle, TextCondition};

/// More needles take too long to search for.
const MAX_NEEDLES: usize = 32;
/// A shorter needle is found in too many terms. To be at the start counts as one byte more.
const FEWEST_BYTES: usize = 3;
/// Each ASCII needle takes a pass of its own, so more than these share a regular expression.
const MAX_PASSES: usize = 4;
/// That has this much of each needle. With more, its spellings are too many to be searched for with SIMD.
const REGEX_CHARS: usize = 5;

static IRREGULAR_LETTERS: LazyLock<Vec<char>> =
    LazyLock::new(|| ('\u{80}'..='\u{ffff}').filter(|letter| has_irregular_case(*letter)).collect());

thread_local! {
    /// A block's text with its ASCII letters in lower case.
    static LOWERED: RefCell<Vec<u8>> = RefCell::default();
}

/// What a letter can become by changes of case, in lower case.
fn folded(letter: char) -> impl Iterator<Item = char> {
    letter.to_lowercase().flat_map(char::to_uppercase).flat_map(char::to_lowercase)
}

pub(super) struct TextSearch<'c> {
    /// Every text that meets the condition has one of these.
    needles: Vec<&'c Needle>,
    /// Made only if the scan comes about.
    matcher: OnceLock<NeedleMatcher>,
}

struct NeedleMatcher {
    /// One for each needle, in lower case, if they are few and all ASCII.
    finders: Vec<Finder<'static>>,
    regex: Option<Regex>,
    /// The irregular letters that can stand for a part of a needle, in order.
    stand_ins: Vec<char>,
}

impl<'c> TextSearch<'c> {
    /// `None` if the condition demands too little.
    pub(super) fn of(condition: &'c TextCondition) -> Option<Self> {
        let needles = match condition {
            TextCondition::Has(needle) if needle.text.len() + usize::from(needle.is_at_start) < FEWEST_BYTES => {
                return None;
            }
            TextCondition::Has(needle) => vec![needle],
            // One of the conjuncts is enough, and the one with the longest needles finds the least.
            TextCondition::All(parts) => return parts.iter().filter_map(Self::of).max_by_key(Self::shortest_needle),
            TextCondition::Any(parts) => {
                let each = parts.iter().map(|part| Some(Self::of(part)?.needles));
                each.collect::<Option<Vec<_>>>()?.concat()
            }
        };
        (1..=MAX_NEEDLES).contains(&needles.len()).then(|| Self { needles, matcher: OnceLock::new() })
    }

    fn shortest_needle(&self) -> usize {
        self.needles.iter().map(|needle| needle.text.len()).min().unwrap_or(0)
    }

    /// Whether an inline number, boolean or date can be spelled with one of the needles.
    pub(super) fn may_match_inline(&self) -> bool {
        self.needles.iter().any(|needle| {
            let text = String::from_iter(needle.text.chars().flat_map(folded));
            text.chars().all(|letter| "0123456789.+-:tz".contains(letter)) || "true false".contains(&text)
        })
    }

    fn matcher(&self) -> NeedleMatcher {
        let letters = BTreeSet::from_iter(self.needles.iter().flat_map(|needle| needle.text.chars()).flat_map(folded));
        let can_stand_in = |irregular: &char| folded(*irregular).any(|letter| letters.contains(&letter));
        let stand_ins = IRREGULAR_LETTERS.iter().copied().filter(can_stand_in).collect();
        if self.needles.len() <= MAX_PASSES && self.needles.iter().all(|needle| needle.text.is_ascii()) {
            let finder = |needle: &&Needle| Finder::new(&needle.text.to_ascii_lowercase()).into_owned();
            return NeedleMatcher { finders: self.needles.iter().map(finder).collect(), regex: None, stand_ins };
        }
        // The regex crate's tables of cases may be older than those that `LCASE` and `UCASE` go by.
        let class = |letter: char| {
            let cases = [letter].into_iter().chain(letter.to_lowercase()).chain(letter.to_uppercase());
            format!("[{}]", String::from_iter(cases.map(|case| format!(r"\x{{{:x}}}", u32::from(case)))))
        };
        let pattern = |needle: &&Needle| String::from_iter(needle.text.chars().take(REGEX_CHARS).map(class));
        let alternatives = Vec::from_iter(self.needles.iter().map(pattern));
        let regex = RegexBuilder::new(&alternatives.join("|")).case_insensitive(true).build().ok();
        NeedleMatcher { finders: Vec::new(), regex, stand_ins }
    }
}

impl TextFinder for TextSearch<'_> {
    fn find(&self, block: BlockText<'_>, visit: &mut dyn FnMut(usize)) {
        let NeedleMatcher { finders, regex, stand_ins } = self.matcher.get_or_init(|| self.matcher());
        if !stand_ins.is_empty() {
            let has_stand_in =
                |term: &str| term.chars().any(|letter| !letter.is_ascii() && stand_ins.binary_search(&letter).is_ok());
            block.irregular_terms().filter(|(_, term)| has_stand_in(term)).for_each(|(position, _)| visit(position));
        }
        let text = block.text();
        if finders.is_empty() {
            // Should the expression not have compiled, every term is a candidate.
            let next = |from| regex.as_ref().map_or(Some(from), |regex| Some(regex.find_at(text, from)?.start()));
            return each_match(block, next, |_, _| true, visit);
        }
        LOWERED.with_borrow_mut(|lowered| {
            lowered.clear();
            lowered.extend(text.iter().map(u8::to_ascii_lowercase));
            for (needle, finder) in self.needles.iter().zip(finders) {
                // In an encoded term, one of these comes before the lexical form.
                let may_start = |at: usize| !needle.is_at_start || (at > 0 && b"\"<\0".contains(&text[at - 1]));
                let next = |mut from: usize| loop {
                    let at = from + finder.find(&lowered[from..])?;
                    if may_start(at) {
                        return Some(at);
                    }
                    from = at + 1;
                };
                let is_in_place = |at: usize, term_end: usize| !needle.is_at_end || at + needle.text.len() == term_end;
                each_match(block, next, is_in_place, visit);
            }
        });
    }
}

/// Visits the position of each term in which `next` finds a match that `is_in_place`, given where the term ends.
fn each_match(
    block: BlockText<'_>,
    next: impl Fn(usize) -> Option<usize>,
    is_in_place: impl Fn(usize, usize) -> bool,
    visit: &mut dyn FnMut(usize),
) {
    let mut from = 0;
    while let Some(at) = next(from)
        && let Some((position, end)) = block.term_at(at)
    {
        from = at + 1;
        if is_in_place(at, end) {
            visit(position);
            // One match is enough for a term.
            from = end;
        }
    }
}
