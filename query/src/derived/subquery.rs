//! A subtree of a query whose solutions can be stored: a grouping, a subquery, or the query's whole pattern.
//!
//! Its *form* is its algebra with the variables renamed and the constants left out, and its *key* is those constants.
//! Subqueries with equal forms and keys have equal solutions, whatever queries they are in.

use std::sync::Arc;

use indexmap::IndexSet;
use tropism_storage::TermId;

use super::pattern::End;
use super::stamp::QuerySource;

/// The constants of a subquery, in the order of its form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SubqueryKey {
    /// Those of its patterns and `VALUES`, which the store has, and the numbers of `OFFSET` and `LIMIT`.
    pub terms: Vec<TermId>,
    /// Those of its expressions, encoded.
    pub operands: Vec<String>,
}

/// What it takes to evaluate a subquery again.
#[derive(Clone, Debug)]
pub struct SubquerySource {
    /// The query that it is in.
    pub query: QuerySource,
    /// Which of that query's operators is its root.
    pub position: usize,
}

/// A subquery that a query has had to evaluate.
#[derive(Clone, Debug)]
pub struct SubqueryRun {
    /// Its form. The bytes mean nothing to another build of the program.
    pub form: Arc<[u8]>,
    /// Its key.
    pub key: SubqueryKey,
    /// Where it came from.
    pub source: SubquerySource,
    /// The predicates that it reads, of those that the store has.
    pub predicates: Vec<TermId>,
    /// The time to plan and run it, without that of the subqueries in it that are better stored by themselves.
    pub seconds: f64,
    /// How many rows it made.
    pub rows: u64,
    /// Whether it is a grouping.
    pub is_grouping: bool,
    /// Whether another is within it.
    pub has_subqueries: bool,
    /// Whether it is a grouping with so many groups that the `LIMIT` above it is the better thing to store.
    pub is_outdone: bool,
}

/// The solutions of a subquery, in their order.
#[derive(Clone, Debug, Default)]
pub struct StoredRows {
    width: usize,
    /// Row by row. A local id is a position in `texts`.
    cells: Vec<TermId>,
    /// For each row, how many equal solutions it stands for.
    weights: Vec<u64>,
    /// The encoded terms that were computed. The store may lack them, or may not keep them.
    texts: IndexSet<String, foldhash::fast::RandomState>,
}

impl StoredRows {
    /// No rows, of so many columns.
    pub fn new(width: usize) -> Self {
        Self { width, ..Self::default() }
    }

    /// How many columns there are.
    pub fn width(&self) -> usize {
        self.width
    }

    /// How many rows there are.
    pub fn rows(&self) -> usize {
        self.weights.len()
    }

    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        8 * (self.cells.capacity() + self.weights.capacity())
            + self.texts.iter().map(|text| text.len() + 48).sum::<usize>()
    }

    /// The cells of a row. See [`Self::text`] for those with local ids.
    pub fn row(&self, index: usize) -> &[TermId] {
        &self.cells[index * self.width..][..self.width]
    }

    /// How many equal solutions a row stands for.
    pub fn weight(&self, index: usize) -> u64 {
        self.weights[index]
    }

    /// The encoded term of a cell, if it is kept as text.
    pub fn text(&self, cell: TermId) -> Option<&str> {
        self.texts.get_index(cell.as_local()?).map(String::as_str)
    }

    pub(crate) fn texts(&self) -> Vec<String> {
        self.texts.iter().cloned().collect()
    }

    /// The cell for an encoded term that is kept as text.
    pub fn cell_for(&mut self, text: &str) -> TermId {
        TermId::local(self.texts.get_index_of(text).unwrap_or_else(|| self.texts.insert_full(text.to_owned()).0))
    }

    /// Adds a row of this table's own cells.
    pub fn push(&mut self, cells: &[TermId], weight: u64) {
        self.cells.extend_from_slice(cells);
        self.weights.push(weight);
    }

    /// A row of `other`, as cells of this table.
    pub fn adopt(&mut self, other: &Self, index: usize) -> Vec<TermId> {
        other.row(index).iter().map(|cell| other.text(*cell).map_or(*cell, |text| self.cell_for(text))).collect()
    }

    /// Gives back the memory that was kept for more rows.
    pub fn shrink(&mut self) {
        self.cells.shrink_to_fit();
        self.weights.shrink_to_fit();
    }
}

/// One end of a [`Link`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LinkEnd {
    /// A variable, by its number in the form.
    Variable(usize),
    /// A constant, by its position in [`SubqueryKey::terms`].
    Constant(usize),
}

/// A pattern of a subquery, as far as it tells which solutions a write can change.
#[derive(Clone, Debug)]
pub struct Link {
    /// Its subject and its object.
    pub ends: [LinkEnd; 2],
    /// The steps that lead from the first end toward the second, each by the side that it leaves from. With none, the
    /// ends are one term, as in a `VALUES` of one row.
    pub steps: Vec<End>,
    /// Whether it is a path, which is taken to be any number of the steps in any order.
    pub is_path: bool,
    /// Its index in [`Lineage::parents`].
    pub scope: usize,
}

/// How an aggregate of some rows follows from that of others, when rows are added and taken away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupColumn {
    /// It is no aggregate, but a key of the grouping.
    Key,
    /// `COUNT` or `SUM`.
    Sum,
    /// `MIN`.
    Least,
    /// `MAX`.
    Greatest,
}

/// A column whose term decides which of a subquery's input rows go into a stored row.
#[derive(Clone, Copy, Debug)]
pub struct PartitionColumn {
    /// Its position in a row.
    pub column: usize,
    /// Its variable's number in the form.
    pub variable: usize,
}

/// How the solutions of a form depend on the data.
#[derive(Clone, Debug, Default)]
pub struct Lineage {
    /// Its patterns.
    pub links: Vec<Link>,
    /// By scope, the scope around it. A match of a link counts only together with matches of all links in its own scope
    /// and in those around it. Each branch of a `UNION`, and what is optional or negated, has a scope of its own.
    pub parents: Vec<Option<usize>>,
    /// The columns by which some of the rows can be evaluated again, apart from the others.
    pub partitions: Vec<PartitionColumn>,
    /// Whether its rows are the first few of a sequence. Then a partition has the first few of its own rows.
    pub is_top: bool,
    /// For a grouping that can take deltas, what each column is. The last one counts each group's rows.
    pub aggregates: Option<Vec<GroupColumn>>,
    /// For such a grouping, the variables that every input row binds, the subject of the most patterns first.
    pub anchors: Vec<usize>,
}
