//! `BASE` and `PREFIX` declarations, carried from one part of an update to the next.

use foldhash::HashMap;
use oxiri::Iri;
use spargebra::SparqlParser;

use super::lexer::{self, Token};
use crate::error::{Error, Result};

/// The base and prefixes that earlier parts of an update have declared.
pub(super) struct Prologue {
    base: Option<Iri<String>>,
    prefixes: HashMap<String, String>,
}

impl Prologue {
    pub(super) fn new(base: Option<&str>) -> Result<Self> {
        let base = base.map(|base| Iri::parse(base.to_owned()).map_err(invalid_iri)).transpose()?;
        Ok(Self { base, prefixes: HashMap::default() })
    }

    pub(super) fn parser(&self) -> Result<SparqlParser> {
        let parser = self.base.iter().try_fold(SparqlParser::new(), |parser, base| parser.with_base_iri(base.as_str()));
        let declare = |parser: SparqlParser, (name, iri)| parser.with_prefix(name, iri);
        parser.and_then(|parser| self.prefixes.iter().try_fold(parser, declare)).map_err(invalid_iri)
    }

    /// `tokens` have been parsed, so their declarations are well formed.
    pub(super) fn read(&mut self, mut tokens: &[Token<'_>]) {
        loop {
            tokens = match tokens {
                [keyword, iri, rest @ ..] if keyword.is("BASE") => {
                    self.base = self.resolve(iri.text);
                    rest
                }
                [keyword, name, iri, rest @ ..] if keyword.is("PREFIX") => {
                    let name = name.text.trim_end_matches(':').to_owned();
                    self.prefixes.extend(self.resolve(iri.text).map(|iri| (name, iri.into_inner())));
                    rest
                }
                [keyword, _, rest @ ..] if keyword.is("VERSION") => rest,
                _ => return,
            };
        }
    }

    /// spargebra itself reads the reference, escapes and all, as the base of an empty update.
    fn resolve(&self, reference: &str) -> Option<Iri<String>> {
        let parser = Self { base: self.base.clone(), prefixes: HashMap::default() }.parser().ok()?;
        parser.parse_update(&format!("BASE {reference}")).ok()?.base_iri
    }
}

/// The name and the namespace of each prefix that a query declares. The query has been parsed.
pub(crate) fn declared_prefixes(query: &str, base: Option<&str>) -> Result<HashMap<String, String>> {
    let mut prologue = Prologue::new(base)?;
    prologue.read(&lexer::tokens(query.trim_start_matches('\u{feff}')));
    Ok(prologue.prefixes)
}

fn invalid_iri(error: oxiri::IriParseError) -> Error {
    Error::Invalid(format!("the base is not an IRI: {error}"))
}
