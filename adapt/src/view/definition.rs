//! What a view is a view of.

use std::hash::{Hash, Hasher};

use oxrdf::NamedNode;
use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::{Dataset, QuerySource, SubqueryRun, SubquerySource};
use tropism_storage::TermId;

/// About what a key takes with its query, and a row of a few columns.
const KEY_BYTES: u64 = 400;
const ROW_BYTES: u64 = 32;

/// Two views are the same if their forms are. It is saved, so its fields keep their order.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct View {
    /// Another release may spell a form otherwise. Then no query finds the view, and it is dropped as unread.
    pub(super) form: Vec<u8>,
    pub(super) predicates: Vec<TermId>,
    is_grouping: bool,
    /// The queries that it was built for, whose keys it starts with.
    examples: Vec<Example>,
}

/// A [`SubquerySource`] as it is saved.
#[derive(Archive, Serialize, Deserialize)]
struct Example {
    text: String,
    base: Option<String>,
    /// The default graphs and the named ones.
    dataset: Option<[Vec<String>; 2]>,
    union_default_graph: bool,
    position: usize,
    /// How many rows it had.
    rows: u64,
}

impl Example {
    fn of(run: &SubqueryRun) -> Self {
        let QuerySource { text, base, dataset, union_default_graph } = &run.source.query;
        let names = |graphs: &[NamedNode]| graphs.iter().map(|graph| graph.as_str().to_owned()).collect();
        Self {
            text: text.to_string(),
            base: base.clone(),
            dataset: dataset.as_ref().map(|dataset| [names(&dataset.default), names(&dataset.named)]),
            union_default_graph: *union_default_graph,
            position: run.source.position,
            rows: run.rows,
        }
    }

    fn source(&self) -> SubquerySource {
        let graphs = |names: &[String]| names.iter().map(NamedNode::new_unchecked).collect();
        let query = QuerySource {
            text: self.text.as_str().into(),
            base: self.base.clone(),
            dataset: self
                .dataset
                .as_ref()
                .map(|[default, named]| Dataset { default: graphs(default), named: graphs(named) }),
            union_default_graph: self.union_default_graph,
        };
        SubquerySource { query, position: self.position }
    }
}

impl View {
    /// For some runs of one form.
    pub(super) fn of(runs: &[SubqueryRun]) -> Option<Self> {
        let SubqueryRun { form, predicates, is_grouping, .. } = runs.first()?;
        let is_new = |(index, run): &(usize, &SubqueryRun)| runs[..*index].iter().all(|other| other.key != run.key);
        let examples = runs.iter().enumerate().filter(is_new).map(|(_, run)| Example::of(run)).collect();
        Some(Self { form: form.to_vec(), predicates: predicates.clone(), is_grouping: *is_grouping, examples })
    }

    pub(super) fn examples(&self) -> Vec<SubquerySource> {
        self.examples.iter().map(Example::source).collect()
    }

    /// About what the keys of its examples take.
    pub(super) fn first_bytes(&self) -> u64 {
        self.examples.iter().map(|example| KEY_BYTES + ROW_BYTES * example.rows).sum()
    }

    /// What it keeps of its queries.
    pub(super) fn part_name(&self) -> &'static str {
        if self.is_grouping { "groups" } else { "solutions" }
    }
}

impl PartialEq for View {
    fn eq(&self, other: &Self) -> bool {
        self.form == other.form
    }
}

impl Eq for View {}

impl Hash for View {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.form.hash(hasher);
    }
}
