//! Says where a text goes wrong, and how.
//!
//! spargebra lists every character class that it tried, and it tries a keyword by reading as many characters as the
//! keyword has, so the place that it names can lie several tokens past the fault. The fault is found by parsing
//! shorter and shorter beginnings of the text, until one could still be continued.

use std::ops::Range;

use foldhash::HashSet;
use spargebra::SparqlSyntaxError;

use super::lexer::{Token, TokenKind, syntax_error};
use super::text::ScannedText;
use crate::error::{Error, Result};

/// Longer than any keyword.
const PADDING: &str = "                    ";

/// Parses a text, and returns only its error.
type TryParse<'a> = &'a dyn Fn(&str) -> Option<SparqlSyntaxError>;

/// What spargebra's message says.
struct Complaint {
    /// In the text that was parsed.
    offset: usize,
    /// Whether that is the text's end, so that the parser only ran out of input.
    is_at_end: bool,
    /// A rule that was broken, if one was named in words.
    rule: Option<String>,
}

impl Complaint {
    fn of(error: &SparqlSyntaxError, text: &str) -> Option<Self> {
        let message = error.to_string();
        let (line, rest) = message.strip_prefix("error at ")?.split_once(':')?;
        let (column, expected) = rest.split_once(": expected ")?;
        let start: usize =
            text.split_inclusive('\n').take(line.parse::<usize>().ok()?.checked_sub(1)?).map(str::len).sum();
        let within = text[start..].char_indices().nth(column.parse::<usize>().ok()?.checked_sub(1)?);
        // The other things that spargebra expected are tokens and character classes.
        let is_rule = |option: &&str| option.starts_with(char::is_alphabetic) && option.contains(' ');
        let rule = expected.trim_start_matches("one of ").split(", ").find(is_rule).map(|rule| match rule {
            "IRI parsing failed" => "this is not a valid IRI, or it is relative and there is no BASE".to_owned(),
            _ => rule.to_owned(),
        });
        let offset = within.map_or(text.len(), |(at, _)| start + at);
        Some(Self { offset, is_at_end: offset == text.len(), rule })
    }
}

impl ScannedText<'_> {
    /// Parses the edited text of `span`, and places any error in the text as it was written.
    pub(super) fn parse<T>(
        &self,
        span: Range<usize>,
        parse: impl Fn(&str) -> Result<T, SparqlSyntaxError>,
    ) -> Result<T> {
        parse(&self.edited(span.clone())).map_err(|error| self.diagnose(span, &error, &|text| parse(text).err()))
    }

    fn diagnose(&self, span: Range<usize>, error: &SparqlSyntaxError, attempt: TryParse<'_>) -> Error {
        let Some(complaint) = Complaint::of(error, &self.edited(span.clone())) else {
            return Error::Invalid(error.to_string());
        };
        // The offset is in the edited text, so each edit before it is undone.
        let mut offset = span.start + complaint.offset;
        for edit in self.edits_within(span.clone()) {
            if offset > edit.span.start {
                offset = (offset + edit.span.len()).saturating_sub(edit.replacement.len()).max(edit.span.start);
            }
        }
        let complain = |end: usize, padding: &str| {
            let text = self.edited(span.start..end) + padding;
            Complaint::of(&attempt(&text)?, &text)
        };
        let can_continue = |end: usize| complain(end, PADDING).is_none_or(|complaint| complaint.is_at_end);

        let tokens =
            &self.tokens[..self.tokens.partition_point(|token| token.start <= offset && token.start < span.end)];
        // The fault is the last token up to there before which the text could still be continued.
        let is_first_fault = |token: &&Token<'_>| token.start <= span.start || can_continue(token.start);
        let fault = tokens.iter().rev().take(PADDING.len()).find(is_first_fault).or(tokens.last());
        let Some(&fault) = fault.filter(|token| !can_continue(token.span().end)) else {
            let end = self.text[..span.end].trim_end().len();
            return syntax_error(self.text, end, complaint.rule.unwrap_or("the text ends too early".into()));
        };
        // A rule about a term is checked at the term's end, and a rule about a group before or after its last brace.
        let ends = if fault.is("}") { vec![fault.start, fault.span().end] } else { vec![fault.span().end] };
        let rule = || ends.iter().find_map(|end| complain(*end, "")?.rule);
        let shown = || {
            fault.text.chars().take(40).map(|letter| if letter.is_control() { ' ' } else { letter }).collect::<String>()
        };
        let message = self.undeclared(fault).or_else(rule).unwrap_or_else(|| format!("unexpected `{}`", shown()));
        syntax_error(self.text, fault.start, message)
    }

    fn undeclared(&self, token: Token<'_>) -> Option<String> {
        let (prefix, _) =
            token.text.split_once(':').filter(|(prefix, _)| token.kind == TokenKind::Name && *prefix != "_")?;
        let declarations = self.tokens.windows(2).filter(|pair| pair[0].is("PREFIX") && pair[0].start < token.start);
        let declared: HashSet<&str> = declarations.map(|pair| pair[1].text.trim_end_matches(':')).collect();
        (!declared.contains(prefix)).then(|| format!("the prefix `{prefix}:` is not declared"))
    }
}
