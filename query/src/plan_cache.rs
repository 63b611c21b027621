//! The plan cache: the [`PreparedQuery`] of each recent template, by its skeleton.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use crate::error::Result;
use crate::limits::Limits;
use crate::prepared::PreparedQuery;
use crate::query::Query;
use crate::syntax::lift::{LiftedText, lift_constants};

/// A longer query is parsed each time.
const LONGEST_TEXT: usize = 16 << 10;
/// The most bytes of skeletons. Their algebra takes about ten times as much.
const MAX_TEXT_BYTES: usize = 512 << 10;
/// What each is taken to have on top of its text.
const ENTRY_BYTES: usize = 256;

#[derive(PartialEq, Eq, Hash)]
struct SkeletonKey {
    skeleton: String,
    base: Option<String>,
}

impl SkeletonKey {
    fn bytes(&self) -> usize {
        ENTRY_BYTES + self.skeleton.len() + self.base.as_ref().map_or(0, String::len)
    }
}

struct RecentTemplates {
    prepared: LruCache<SkeletonKey, Arc<PreparedQuery>>,
    bytes: usize,
}

/// Parses queries, and spares those of a recent template the parser and the search for a join order.
pub struct PlanCache {
    limits: Limits,
    recent: Mutex<RecentTemplates>,
}

impl PlanCache {
    /// For queries within these limits.
    pub fn new(limits: Limits) -> Self {
        Self { limits, recent: Mutex::new(RecentTemplates { prepared: LruCache::unbounded(), bytes: 0 }) }
    }

    /// As [`Query::parse_within`].
    pub fn query(&self, text: &str, base: Option<&str>) -> Result<Query> {
        let parse_alone = || Query::parse_within(text, base, &self.limits);
        if text.len() > LONGEST_TEXT {
            return parse_alone();
        }
        let whole = || LiftedText { skeleton: text.to_owned(), constants: Vec::new() };
        let LiftedText { skeleton, constants } = lift_constants(text).unwrap_or_else(whole);
        match self.prepared(SkeletonKey { skeleton, base: base.map(str::to_owned) }) {
            Ok(prepared) => Ok(Query::of(prepared, constants, Some(text.into()))),
            Err(error) if constants.is_empty() => Err(error),
            // An error must have its place in the text as it was written.
            Err(_) => parse_alone(),
        }
    }

    fn prepared(&self, key: SkeletonKey) -> Result<Arc<PreparedQuery>> {
        if let Some(prepared) = self.recent.lock().prepared.get(&key) {
            metrics::counter!("tropism_plan_cache_hits_total").increment(1);
            return Ok(Arc::clone(prepared));
        }
        let prepared = Arc::new(PreparedQuery::parse(&key.skeleton, key.base.as_deref(), &self.limits)?);
        let mut recent = self.recent.lock();
        let bytes = key.bytes();
        // Another thread may have parsed it meanwhile.
        if recent.prepared.put(key, Arc::clone(&prepared)).is_none() {
            recent.bytes += bytes;
        }
        while recent.bytes > MAX_TEXT_BYTES
            && let Some((oldest, _)) = recent.prepared.pop_lru()
        {
            recent.bytes -= oldest.bytes();
        }
        Ok(prepared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    #[test]
    fn a_template_is_parsed_once_for_each_base() {
        let cache = PlanCache::new(Limits::default());
        let query = |object: &str, base| cache.query(&format!("ASK {{ ?a <p> {object} }}"), Some(base)).unwrap();
        let first = query("1", "http://a/");
        assert!(Arc::ptr_eq(&first.prepared, &query("2", "http://a/").prepared));
        assert!(!Arc::ptr_eq(&first.prepared, &query("1", "http://b/").prepared));
    }

    #[test]
    fn a_skeleton_means_what_its_text_does() {
        let store = crate::testing::TestStore::new();
        let cache = PlanCache::new(Limits::default());
        for expression in
            ["-(1.50)", "- 1.50", "-1.50", "-(-1.50)", "+'1.50'^^xsd:decimal", "2 -1", "(2) - 01", "t:\\$0"]
        {
            let text = format!(
                "PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> PREFIX t: <tropism-syntax:> SELECT ({expression} AS ?x) (7 AS ?y) {{}}"
            );
            let text = if expression.starts_with('t') { text } else { text.replace("tropism-syntax", "urn") };
            let plan = |query: Query| query.explain(&store.snapshot, &store.options, false).unwrap();
            assert_eq!(plan(cache.query(&text, None).unwrap()), plan(Query::parse(&text, None).unwrap()), "{text}");
        }
    }

    #[test]
    fn an_error_has_its_place_in_the_text_as_it_was_written() {
        let text = "ASK { <urn:a> <urn:p> 1 . <urn:a> 'p' 2 }";
        let column = |error| if let Error::Syntax { column, .. } = error { column } else { 0 };
        let cached = PlanCache::new(Limits::default()).query(text, None).err().map(column);
        assert!(cached > Some(0));
        assert_eq!(cached, Query::parse(text, None).err().map(column));
    }

    #[test]
    fn a_flood_of_templates_takes_bounded_memory() {
        let cache = PlanCache::new(Limits::default());
        (0..3000).for_each(|number| drop(cache.query(&format!("ASK {{ ?a ?p ?v{number} }}"), None).unwrap()));
        assert!(cache.recent.lock().prepared.len() <= MAX_TEXT_BYTES / ENTRY_BYTES);
    }
}
