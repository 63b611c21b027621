//! What the queries of one template share.
//!
//! A [`PreparedQuery`] is a parsed skeleton, and the join orders that have been found for it. A physical plan is not
//! kept whole: it holds the tables of one version, and the bitmaps of one query's constants. So each query is lowered
//! with its own constants and gets steps of its own, and what it skips is the parser and the search for an order.

use oxrdf::Variable;
use spargebra::algebra::GraphPattern;

use crate::error::Result;
use crate::limits::Limits;
use crate::lower::in_scope;
use crate::plan::JoinOrders;
use crate::syntax::stack::Stack;
use crate::syntax::{self, ParsedQuery};

pub(crate) struct PreparedQuery {
    pub algebra: spargebra::Query,
    /// The projected variables, in the order of the result's columns.
    pub variables: Vec<Variable>,
    pub stack: Stack,
    /// What it was parsed from: a skeleton, or a query with its constants in place.
    pub text: String,
    pub base: Option<String>,
    pub join_orders: JoinOrders,
}

impl PreparedQuery {
    pub(crate) fn parse(text: &str, base: Option<&str>, limits: &Limits) -> Result<Self> {
        let ParsedQuery { algebra, stack, star_order } = syntax::parse_query(text, base, limits)?;
        let mut variables = match &algebra {
            spargebra::Query::Select { pattern, .. } | spargebra::Query::Describe { pattern, .. } => in_scope(pattern),
            _ => Vec::new(),
        };
        if let Some(order) = &star_order {
            syntax::sort_as_written(&mut variables, order);
        }
        let base = base.map(str::to_owned);
        Ok(Self { algebra, variables, stack, text: text.to_owned(), base, join_orders: JoinOrders::default() })
    }

    pub(crate) fn pattern(&self) -> &GraphPattern {
        use spargebra::Query::{Ask, Construct, Describe, Select};
        let (Select { pattern, .. } | Construct { pattern, .. } | Describe { pattern, .. } | Ask { pattern, .. }) =
            &self.algebra;
        pattern
    }
}

/// Dropping the algebra recurses as deep as building it did.
impl Drop for PreparedQuery {
    fn drop(&mut self) {
        let empty = spargebra::Query::Ask { dataset: None, pattern: GraphPattern::default(), base_iri: None };
        let algebra = std::mem::replace(&mut self.algebra, empty);
        self.stack.run(|| drop(algebra));
    }
}
